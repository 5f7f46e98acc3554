"""Users' text: decoding their files, and showing any string safely."""

import codecs
import re
from pathlib import Path

from cedagp_jax import limits

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# Controls, lone surrogates, and the marks that reverse whatever text follows them.
_UNSEEN = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\u202a-\u202e\u2066-\u2069]")


def read_text(path: Path, max_bytes: int, fallback: str | None = None) -> str:
    """The text of `path` with plain newlines. `fallback` decodes what is not Unicode."""
    limits.check_file_size(path, max_bytes)
    data = path.read_bytes()
    if data.startswith(_WORKBOOKS):
        raise ValueError(f"{path} is a workbook or an archive, not text: save a sheet as CSV")
    try:
        text = data.decode(encoding_of(data))
    except UnicodeDecodeError as error:
        if fallback is None:
            line = data.count(b"\n", 0, error.start) + 1
            raise ValueError(f"{path}, line {line}: not UTF-8; save the file as UTF-8") from None
        text = data.decode(fallback, errors="replace")
    # 0x1A is the end-of-file mark that some Windows tools still write.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def encoding_of(data: bytes) -> str:
    """The encoding that a byte-order mark declares or zero bytes betray, or else UTF-8."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even = data[0:200:2].count(0)
    odd = data[1:200:2].count(0)
    if max(even, odd) > len(data[:200]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def visible(text: str) -> str:
    """`text`, with an escape such as `\\x1b` for each character that cannot be shown."""
    return _UNSEEN.sub(lambda match: ascii(match[0])[1:-1], text)


def shortened(text: str, most: int) -> str:
    """Without its middle, since names that are alike differ at either end."""
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-(most // 2) :]}"

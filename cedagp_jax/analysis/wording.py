"""Users' text, made fit to show."""

import re

# Controls, lone surrogates, and the marks that reverse whatever text follows them.
_UNSEEN = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\u202a-\u202e\u2066-\u2069]")


def visible(text: str) -> str:
    """`text`, with an escape such as `\\x1b` for each character that cannot be shown."""
    return _UNSEEN.sub(lambda match: ascii(match[0])[1:-1], text)


def shortened(text: str, most: int) -> str:
    """Without its middle, since names that are alike differ at either end."""
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-(most // 2) :]}"

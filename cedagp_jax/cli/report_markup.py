"""HTML in which any plain string stays text, and the page that holds it."""

import html
from collections.abc import Iterable, Sequence

from cedagp_jax.records.text import visible

# It marks a file that a later report may replace, so it never changes.
OPENING = "<!DOCTYPE html><!-- cedagp report -->"
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_EMPTY = ("img", "meta", "source")
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2126; background: #fff;
  max-width: 62rem; margin: 0 auto; padding: 1rem 1rem 3rem; overflow-wrap: break-word }
h1 { font-size: 1.6rem; line-height: 1.25; margin-bottom: .3rem }
h2 { font-size: 1.2rem; margin: 2.2rem 0 .6rem; border-bottom: 1px solid #d5dae0 }
p { max-width: 48rem; margin: .6rem 0 }
code { font: .9em ui-monospace, monospace; white-space: pre-wrap; overflow-wrap: anywhere }
small, .aside { color: #566270; font-size: .875rem }
small { display: block }
.lead { font-size: 1.25rem }
.warning { background: #fff6e0; border-left: 4px solid #e0a100; padding: .5rem .8rem }
.table { overflow: auto; max-height: 42rem; margin: .8rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .3rem 1.4rem .3rem 0;
  border-bottom: 1px solid #e8ebee }
th { position: sticky; top: 0; z-index: 1; background: #fff; color: #566270; font-size: .875rem }
td bdi { display: inline-block; max-width: min(22rem, 34vw) }
.number { white-space: nowrap }
img { max-width: 100%; display: block }
.panels { display: grid; grid-template-columns: repeat(auto-fill, minmax(17rem, 1fr)); gap: 1rem }
figure { margin: 0; align-self: end; min-width: 0; break-inside: avoid }
figure img { width: 100% }
figcaption { text-align: center; padding-left: 18%; font-weight: 600 }
.bar { position: relative; width: min(22rem, 26vw); height: 1.5rem }
.bar div { position: absolute }
.share { top: 20%; height: 60%; background: #5b9bd0; print-color-adjust: exact }
.range { top: 50%; border-top: 2px solid #1c2126; margin-top: -1px }
@media (max-width: 40rem) { table { font-size: .85rem } th, td { padding-right: .7rem } }
@media print { .table { max-height: none } }
"""


class Markup(str):
    """HTML that is ready. Joined to a plain string it becomes plain, and so is escaped again."""


def tag(name: str, /, *children: str, **attributes: str) -> Markup:
    """An element. The attribute `kind` is written as `class`."""
    written = "".join(
        f' {"class" if key == "kind" else key.replace("_", "-")}="{_escaped(value)}"'
        for key, value in attributes.items()
    )
    return Markup(f"<{name}{written}>" + f"{joined(children)}</{name}>" * (name not in _EMPTY))


def joined(parts: Iterable[str]) -> Markup:
    return Markup("".join(part if isinstance(part, Markup) else _escaped(part) for part in parts))


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Markup:
    """Without the columns that are empty throughout."""
    rows = list(rows)
    kept = [i for i in range(len(rows[0])) if any(row[i] for row in rows)]
    head = tag("tr", *(tag("th", header[i]) for i in kept)) if header else ""
    body = (tag("tr", *(tag("td", row[i]) for i in kept)) for row in rows)
    return tag("div", tag("table", head, *body), kind="table")


def document(title: str, sections: Iterable[str]) -> str:
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", Markup(_STYLE)),
    )
    return f"{OPENING}\n{tag('html', head, tag('body', *sections), lang='en')}\n"


def _escaped(text: str) -> str:
    return html.escape(visible(text))

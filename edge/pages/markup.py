"""HTML that escapes by default: a value is text unless it is `Html`."""

import html
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib import resources
from numbers import Integral, Real

from edge.events import Tone

_VOID = frozenset({"br", "hr", "input", "link", "meta"})
_NUMBER = re.compile(r"[-+−]?\d[\d.,:]*\s?\S{0,3}|–")
_BRIEF_CHARACTERS = 22
_DISCLAIMER = "eeg-edge is a research tool, not a medical device."


@dataclass(frozen=True)
class Html:
    """Markup that is safe as it stands. Never wrap a user's text in it."""

    markup: str

    def __str__(self) -> str:
        return self.markup


def join(*parts: object) -> Html:
    """Concatenate text, `Html` and iterables of them. None is left out."""
    return Html("".join(map(_markup, parts)))


def _markup(part: object) -> str:
    if part is None:
        return ""
    if isinstance(part, Html):
        return part.markup
    if isinstance(part, Iterable) and not isinstance(part, str):
        return join(*part).markup
    # A file name that is not UTF-8 holds lone surrogates, which could not be written.
    return html.escape(str(part).encode(errors="replace").decode())


def tag(name: str, /, *children: object, **attributes: object) -> Html:
    """An element. `class_` gives `class` and `data_x` gives `data-x`; None and False drop an attribute."""
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{"" if value is True else _markup(str(value))}"'
        for key, value in attributes.items()
        if value is not None and value is not False
    )
    return Html(f"<{name}{written}>" + ("" if name in _VOID else f"{join(*children)}</{name}>"))


def section(heading: object, *children: object, **attributes: object) -> Html:
    return tag("section", tag("h2", heading), *children, **attributes)


def note(*children: object, tone: Tone = "plain") -> Html:
    return tag("p", *children, class_=f"note {tone}")


def facts(values: Mapping[str, object], **attributes: object) -> Html:
    """A row of key figures, each with its name above it."""
    items = (tag("div", tag("dt", name), tag("dd", _cell(value))) for name, value in values.items())
    return tag("dl", items, class_="facts", **attributes)


def table(header: Sequence[object], rows: Iterable[Sequence[object]], *, stacked: bool = False) -> Html:
    """Floats get three decimals, None and NaN a dash, and columns of numbers align to the right.

    On a phone, each row becomes a paragraph if the table is `stacked` or has a column of sentences.
    """
    cells = [[_cell(value) for value in row] for row in rows]
    aligned = [_column_class([str(row[column]) for row in cells]) for column in range(len(header))]
    stacked = stacked or (None in aligned and len(header) > 2)
    names = [name if stacked and isinstance(name, str) else None for name in header]

    def line(row: Sequence[object]) -> Html:
        columns = zip(row, names, aligned, strict=True)
        return tag("tr", (tag("td", value, data_name=name, class_=how) for value, name, how in columns))

    head = tag("tr", (tag("th", name, class_=how) for name, how in zip(header, aligned, strict=True)))
    content = tag("thead", head), tag("tbody", map(line, cells))
    return tag("div", tag("table", content, class_="stacked" if stacked else None), class_="scroll")


def _column_class(texts: Sequence[str]) -> str | None:
    if texts and all(map(_NUMBER.fullmatch, texts)):
        return "number"
    return "brief" if all(len(text) <= _BRIEF_CHARACTERS for text in texts) else None


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{int(value):,}"
    if isinstance(value, Real):
        return "–" if math.isnan(value) else f"{float(value):.3f}"
    return "–" if value is None else value


def asset(name: str) -> str:
    return (resources.files("edge.pages") / "assets" / name).read_text(encoding="utf-8")


def asset_names() -> list[str]:
    return [file.name for file in (resources.files("edge.pages") / "assets").iterdir()]


def page(title: str, *body: object, script: str | None = None, styles: Sequence[str] = ()) -> str:
    """A complete HTML document with the heading `title`.

    Without `script`, the styles are inline and the file stands alone. With the name of a script in `assets`,
    the page is for `PageServer` and links to both, because its security policy forbids inline code.
    `styles` names further style sheets in `assets`.
    """
    sheets = ("style.css", *styles)
    if script:
        links = [
            *(tag("link", rel="stylesheet", href=f"/assets/{name}") for name in sheets),
            tag("script", type="module", src=f"/assets/{script}"),
        ]
    else:
        links = [tag("style", Html(asset(name))) for name in sheets]
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("link", rel="icon", href="data:,"),
        tag("title", title),
        links,
    )
    content = tag("body", tag("main", tag("h1", title), *body), tag("footer", _DISCLAIMER))
    return f"<!doctype html>\n{tag('html', head, content, lang='en')}\n"

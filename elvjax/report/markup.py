"""Pieces of a self-contained HTML page. Whatever is not already `Html` is escaped."""

import base64
import html
from collections.abc import Callable, Iterable, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from elvjax.printing import Column, html_table
from elvjax.report.figures import encoded

# The page can load nothing and run nothing, whatever finds its way into it.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #22272e; background: #fff;
  max-width: 1180px; margin: 0 auto; padding: 24px 20px 60px; overflow-wrap: anywhere; }
h1 { font-size: 26px; margin: 0; }
h2 { font-size: 19px; margin: 36px 0 4px; border-bottom: 1px solid #d5d9de; }
p { margin: 6px 0; max-width: 60em; }
.quiet { color: #59636e; }
.good, .doubtful, .bad { margin: 18px 0; padding: 10px 18px; border-left: 5px solid; }
.good { background: #edf7ef; border-color: #2a7d3f; }
.doubtful { background: #fdf3e3; border-color: #b95d00; }
.bad { background: #fdecea; border-color: #b3261e; }
.good h2, .doubtful h2, .bad h2 { margin: 0; border: 0; }
.pictures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(340px, 100%), 1fr));
  gap: 10px; margin: 12px 0; }
img { width: 100%; max-width: 760px; break-inside: avoid; }
.table { overflow-x: auto; margin: 12px 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 2px 20px 2px 0; text-align: right; white-space: nowrap; }
th { border-bottom: 1px solid #8b949e; }
tbody tr { border-bottom: 1px solid #eceef1; }
.text { text-align: left; }
summary { cursor: pointer; color: #1b63b5; }
"""


class Html(str):
    """Text that is markup already."""


def tag(name: str, *children: str, **attributes: str) -> Html:
    """An element. The attribute `class` is written `class_`."""
    opening = "".join(
        f' {key.rstrip("_")}="{html.escape(value)}"' for key, value in attributes.items()
    )
    inner = "".join(child if isinstance(child, Html) else html.escape(child) for child in children)
    return Html(f"<{name}{opening}>" + ("" if name in ("img", "meta") else f"{inner}</{name}>"))


def document(title: str, body: Iterable[str]) -> str:
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", **{"http-equiv": "Content-Security-Policy"}, content=_POLICY),
        Html('<meta name="viewport" content="width=device-width, initial-scale=1">'),
        tag("title", title),
        tag("style", Html(_STYLE)),
    )
    return f"<!doctype html>\n{tag('html', head, tag('body', *body), lang='en')}\n"


def table(columns: Sequence[Column]) -> Html:
    return tag("div", Html(html_table(columns)), class_="table")


def folded(summary: str, *children: str) -> Html:
    return tag("details", tag("summary", summary), *children)


def picture(description: str, draw: Callable[[Axes], object], large: bool = False) -> Html:
    if large:
        figure = Figure(figsize=(7.6, 6.0), layout="constrained")
        draw(figure.add_subplot())
    else:
        figure = Figure(figsize=(4.6, 3.4))
        # Fixed margins line the pictures up, and take half the time of a layout engine.
        draw(figure.add_axes((0.16, 0.14, 0.79, 0.77)))
    data = base64.b64encode(encoded(figure, "svg")).decode()
    return tag("img", alt=description, src=f"data:image/svg+xml;base64,{data}")


def pictures(images: Iterable[Html]) -> Html:
    return tag("div", *images, class_="pictures")

"""Results that print as tables, show in a notebook and convert to data frames."""

import html
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from elvjax.errors import InputError
from elvjax.programs.tracing import is_traced

_MOST_ROWS = 60


class Column(NamedTuple):
    """A name, a value per row (None where there is none), and their format on screen."""

    name: str
    values: Sequence[Any] | Any
    style: str = ".6g"

    def cells(self) -> list[Any]:
        plain = isinstance(self.values, list | tuple)
        rows = self.values if plain else np.asarray(self.values)
        return [cell if cell is None else np.asarray(cell).tolist() for cell in rows]

    def is_text(self) -> bool:
        """Text stands to the left, and numbers to the right."""
        return any(isinstance(cell, str) for cell in self.cells())

    def texts(self, most_rows: int | None = None) -> list[str]:
        """The heading and the cells, without the middle of a column of more than `most_rows`."""

        def text(cell: Any) -> str:
            if isinstance(cell, bool):
                return "yes" if cell else "no"
            if isinstance(cell, int | float):
                return format(cell, self.style)
            return "" if cell is None else str(cell)

        texts = [text(cell) for cell in self.cells()]
        if most_rows is not None and len(texts) > most_rows:
            texts = [*texts[: most_rows // 2], "...", *texts[-most_rows // 2 :]]
        return [self.name, *texts]


def text_table(
    columns: Sequence[Column],
    caption: str = "",
    most_rows: int | None = None,
    *,
    ruled: bool = False,
    escape: Callable[[str], str] = str,
) -> str:
    """Lay out a table as lines of text, with a rule under the headings if it is `ruled`."""
    padded = []
    for column in columns:
        heading, *cells = map(escape, column.texts(most_rows))
        width = max(map(len, [heading, *cells]))
        align = str.ljust if column.is_text() else str.rjust
        padded.append([align(text, width) for text in (heading, *["-" * width] * ruled, *cells)])
    lines = ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]
    return "\n".join(filter(None, [caption, *lines]))


def html_table(columns: Sequence[Column], caption: str = "", most_rows: int | None = None) -> str:
    """Lay out a table as HTML, with all its text escaped. Cells of text have the class "text"."""
    classes = [' class="text"' * column.is_text() for column in columns]

    def line(tag: str, texts: Sequence[str]) -> str:
        cells = zip(classes, map(html.escape, texts), strict=True)
        return f"<tr>{''.join(f'<{tag}{class_}>{text}</{tag}>' for class_, text in cells)}</tr>"

    headings, *rows = zip(*(column.texts(most_rows) for column in columns), strict=True)
    caption = caption and f"<caption>{html.escape(caption)}</caption>".replace("\n", "<br>")
    body = "".join(line("td", row) for row in rows)
    return f"<table>{caption}<thead>{line('th', headings)}</thead><tbody>{body}</tbody></table>"


class Tabular:
    """A mixin for a record that has `columns`. Name it before any base class with a `__repr__`."""

    def columns(self) -> list[Column]:
        raise NotImplementedError

    def caption(self) -> str:
        """What stands above the table."""
        return ""

    def to_frame(self) -> Any:
        """The table as a pandas data frame, with vols and rates as decimals."""
        try:
            import pandas
        except ImportError:
            raise InputError("Data frames need pandas: pip install 'elvjax[frames]'.") from None
        return pandas.DataFrame({column.name: column.cells() for column in self.columns()})

    def __repr__(self) -> str:
        if is_traced(self):
            return f"{type(self).__name__}(traced)"
        return text_table(self.columns(), self.caption(), _MOST_ROWS)

    def _repr_html_(self) -> str:
        return html_table(self.columns(), self.caption(), _MOST_ROWS)

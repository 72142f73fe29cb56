"""Results that print as tables, show in a notebook and convert to data frames."""

import html
from collections.abc import Sequence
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

    def aligned(self, texts: Sequence[str]) -> list[str]:
        """Some lines of this column, padded to one width."""
        align, width = str.ljust if self.is_text() else str.rjust, max(map(len, texts))
        return [align(text, width) for text in texts]

    def texts(self) -> list[str]:
        def text(cell: Any) -> str:
            if isinstance(cell, bool):
                return "yes" if cell else "no"
            if isinstance(cell, int | float):
                return format(cell, self.style)
            return "" if cell is None else str(cell)

        return [text(cell) for cell in self.cells()]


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
        columns = [column.aligned(_shortened(column)) for column in self.columns()]
        lines = ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]
        return "\n".join(filter(None, [self.caption(), *lines]))

    def _repr_html_(self) -> str:
        header, *rows = zip(*map(_shortened, self.columns()), strict=True)

        def line(tag: str, cells: Sequence[str]) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        caption = html.escape(self.caption()).replace("\n", "<br>")
        body = "".join(line("td", row) for row in rows)
        return (
            f"<table><caption>{caption}</caption><thead>{line('th', header)}</thead>"
            f"<tbody>{body}</tbody></table>"
        )


def _shortened(column: Column) -> list[str]:
    """The heading and the cells, without the middle of a very long column."""
    texts = column.texts()
    if len(texts) > _MOST_ROWS:
        texts = [*texts[: _MOST_ROWS // 2], "...", *texts[-_MOST_ROWS // 2 :]]
    return [column.name, *texts]

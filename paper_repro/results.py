"""What a table or a figure hands to the page, and the printed numbers that it is held against."""

import csv
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Grid:
    """Numbers by row and column. A printed one's `rounding` is half a unit in its last digit."""

    cells: dict[tuple[str, str], float] = field(default_factory=dict)
    rounding: dict[tuple[str, str], float] = field(default_factory=dict)

    @staticmethod
    def of(rows: Iterable[str], columns: Sequence[str], values: ArrayLike) -> "Grid":
        return Grid(
            {
                (row, column): float(value)
                for row, line in zip(rows, np.asarray(values), strict=True)
                for column, value in zip(columns, line, strict=True)
            }
        )

    @property
    def rows(self) -> list[str]:
        return list(dict.fromkeys(row for row, _ in self.cells))

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(column for _, column in self.cells))

    def array(self, rows: Sequence[str] = (), columns: Sequence[str] = ()) -> np.ndarray:
        """The given rows and columns; all of them by default."""
        columns = columns or self.columns
        return np.array([[self.cells[row, col] for col in columns] for row in rows or self.rows])


def printed(table: int) -> Grid:
    """One of the paper's tables. Tables 1 and 7 are inputs; the others are only compared with."""
    text = (resources.files("paper_repro") / "printed" / f"table_{table}.csv").read_text("utf-8")
    head, *lines = csv.reader(line for line in text.splitlines() if not line.startswith("#"))
    rows, texts = [line[0] for line in lines], [line[1:] for line in lines]
    halves = [[0.5 * 10.0 ** -len(text.partition(".")[2]) for text in line] for line in texts]
    return Grid(Grid.of(rows, head[1:], texts).cells, Grid.of(rows, head[1:], halves).cells)


def gap(
    ours: Grid,
    theirs: Grid,
    rows: Sequence[str] = (),
    columns: Sequence[str] = (),
    percent: bool = False,
) -> float:
    """The largest difference from the print over these rows and columns."""
    rows, columns = rows or theirs.rows, columns or theirs.columns
    found, wanted = ours.array(rows, columns), theirs.array(rows, columns)
    return float(np.abs(100 * (found / wanted - 1) if percent else found - wanted).max())


@dataclass(frozen=True)
class Check:
    """A claim that holds when what was measured is at most the limit."""

    claim: str
    measured: float
    limit: float

    @property
    def holds(self) -> bool:
        return bool(self.measured <= self.limit)


def against_print(
    name: str,
    ours: Grid,
    theirs: Grid,
    rows: Sequence[str] = (),
    columns: Sequence[str] = (),
    noise: Grid | None = None,
) -> Check:
    """The check of some cells against the print, at the cell that is worst for its limit.

    A cell's limit is the rounding of the print, and three of any standard errors in `noise`.
    """
    places = [(row, col) for row in rows or theirs.rows for col in columns or theirs.columns]
    errors = noise.cells if noise else {}
    misses = np.array([abs(ours.cells[place] - theirs.cells[place]) for place in places])
    limits = np.array([theirs.rounding[place] + 3 * errors.get(place, 0.0) for place in places])
    worst = int(np.argmax(misses / limits))
    share = (
        f", {misses[worst] / abs(size):.2%} of it" if (size := theirs.cells[places[worst]]) else ""
    )
    claim = (
        f"{name}: {np.sum(misses <= limits)} of {len(places)} cells match the print. The worst is "
        f"{', '.join(places[worst])}{share}"
    )
    return Check(claim, misses[worst], limits[worst])


@dataclass(frozen=True, kw_only=True)
class Result:
    """A table or a figure. `kind` is the verdict that it earns if all its checks hold."""

    title: str
    notes: str
    kind: str = "reproduces"
    checks: Sequence[Check] = ()
    ours: Grid = field(default_factory=Grid)
    theirs: Grid = field(default_factory=Grid)
    figure: Figure | None = None

    @property
    def verdict(self) -> str:
        return self.kind if all(check.holds for check in self.checks) else "differs in part"

    def write(self, stem: Path) -> None:
        if self.figure:
            self.figure.savefig(stem.with_suffix(".png"), dpi=110)
            return
        with stem.with_suffix(".csv").open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(["row", "column", "printed", "ours"])
            for place, value in self.ours.cells.items():
                writer.writerow([*place, self.theirs.cells.get(place, ""), f"{value:.8g}"])

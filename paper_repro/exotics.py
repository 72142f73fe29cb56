"""Table 9 and Figure 11: what leaving out the jumps does to an Asian and a barrier option."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import elvjax as elv
from paper_repro.assumptions import Assumptions
from paper_repro.dow import Dow
from paper_repro.drawing import panels, with_legends
from paper_repro.five_stocks import BASKET
from paper_repro.results import Check, Grid, Result, printed

_STRIKE = 123.82


def _notes(dow: Dow) -> str:
    assumed = dow.assumed
    return (
        "Calls on the five-stock basket, priced on its local vol, with Table 7's parameters for "
        "the jumps. The paper gives neither the expiries, the fixings nor the correlation without "
        f"jumps. Here the Asian has {assumed.fixings} fixings in {assumed.asian_years:g} years, "
        f"the barrier {assumed.barrier_years:g} years with {assumed.monitoring} monitoring, and "
        f"that correlation is {assumed.no_jump_correlation}."
    )


def option(assumed: Assumptions, product: str, level: float) -> elv.Product:
    """The "asian" at a strike, or the "barrier" at a level."""
    if product == "asian":
        return elv.Asian(
            basket=BASKET, type="call", expiry=assumed.asian_years, strike=level,
            fixings=assumed.fixings,
        )  # fmt: skip
    return elv.Barrier(
        basket=BASKET, type="call", expiry=assumed.barrier_years, strike=_STRIKE, barrier=level,
        knock="up-and-out", monitoring=assumed.monitoring,
    )  # fmt: skip


def values(model: elv.Model, trades: Sequence[elv.Product], **options: Any) -> np.ndarray:
    """The trades' prices. As a book, those of one expiry share a local vol."""
    book = elv.price_book(model, list(trades), **options)
    if book.errors:
        raise elv.InputError(next(iter(book.errors.values())))
    return np.array([entry.price.value for entry in book if entry.price])


def _prices(dow: Dow, trades: Sequence[elv.Product]) -> np.ndarray:
    """A row for each trade, with jumps and without."""
    return np.column_stack([values(m, trades) for m in (dow.as_printed, dow.without_jumps)])


def table_9(dow: Dow) -> Result:
    theirs = printed(9)
    prices = _prices(
        dow, [option(dow.assumed, r.split()[0], float(r.split()[1])) for r in theirs.rows]
    )
    differences = prices[:, 1] - prices[:, 0]
    asian, barrier = (np.abs(part).max() for part in np.split(differences, 2))
    rows = np.column_stack([differences, prices])
    return Result(
        title="Prices without jumps less those with them",
        kind="in kind",
        notes=f"{_notes(dow)} A row gives the Asian's strike or the barrier's level. The paper "
        "finds the barrier's differences ten times the Asian's. A long Asian struck low holds a "
        "put far out of the money, which feels the skew: try --asian-years.",
        checks=[
            Check("Largest Asian difference over the largest barrier one", asian / barrier, 0.1)
        ],
        ours=Grid.of(theirs.rows, ["difference", "with jumps", "without jumps"], rows),
        theirs=theirs,
    )


def figure_11(dow: Dow) -> Result:
    figure, axes = panels(["Asian call", "Up-and-out call struck at 123.82"], "", "price (dollars)")
    sweeps = [
        ("asian", "strike (dollars)", np.linspace(100, 150, 11)),
        ("barrier", "barrier (dollars)", np.geomspace(124, 450, 21)),
    ]
    for panel, (product, axis, levels) in zip(axes, sweeps, strict=True):
        with_jumps, without = _prices(
            dow, [option(dow.assumed, product, float(x)) for x in levels]
        ).T
        panel.plot(levels, with_jumps, label="with jumps")
        panel.plot(levels, without, "-.", label="without jumps")
        panel.set_xlabel(axis)
    return Result(
        title="Asian and barrier prices with and without jumps",
        kind="in kind",
        notes=_notes(dow),
        figure=with_legends(figure),
    )

"""Table 9 and Figure 11: what leaving out the jumps does to an Asian and a barrier option."""

import functools

import numpy as np

import elvjax as elv
from paper_repro.dow import Dow
from paper_repro.drawing import panels, with_legends
from paper_repro.five_stocks import BASKET
from paper_repro.results import Check, Grid, Result, printed

_YEARS = 2.0
_STRIKE = 123.82
_ASSUMPTIONS = (
    "Calls on the five-stock basket, priced on its local vol. The paper gives neither the expiry, "
    "the fixings nor the correlation without jumps. We take two years, the last calibrated expiry; "
    "an average of 24 monthly fixings; a barrier watched continuously; Table 7's parameters with "
    "jumps, and without them the correlations that meet the index at the money."
)


@functools.cache
def _prices(dow: Dow, product: str, level: float) -> tuple[float, float]:
    """With jumps and without, at an Asian's strike or a barrier's level."""
    terms = {"basket": BASKET, "type": "call", "expiry": _YEARS}
    if product == "asian":
        option = elv.Asian(**terms, strike=level, fixings=24)
    else:
        option = elv.Barrier(**terms, strike=_STRIKE, barrier=level, knock="up-and-out")
    with_jumps, without = (elv.price(m, option).value for m in (dow.as_printed, dow.without_jumps))
    return float(with_jumps), float(without)


def table_9(dow: Dow) -> Result:
    theirs = printed(9)
    prices = np.array([_prices(dow, row.split()[0], float(row.split()[1])) for row in theirs.rows])
    differences = prices[:, 1] - prices[:, 0]
    asian, barrier = (np.abs(part).max() for part in np.split(differences, 2))
    rows = np.column_stack([differences, prices])
    return Result(
        title="Prices without jumps less those with them",
        kind="in kind",
        notes=f"{_ASSUMPTIONS} A row gives the Asian's strike or the barrier's level. The "
        "barrier's differences have the printed sign, and roughly the size. The paper finds the "
        "Asian's ten times smaller, and we do not: a two-year Asian struck low holds a put far "
        "out of the money, which feels the skew. The paper's Asian may be a shorter one.",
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
        with_jumps, without = np.transpose([_prices(dow, product, float(x)) for x in levels])
        panel.plot(levels, with_jumps, label="with jumps")
        panel.plot(levels, without, "-.", label="without jumps")
        panel.set_xlabel(axis)
    return Result(
        title="Asian and barrier prices with and without jumps",
        kind="in kind",
        notes=_ASSUMPTIONS,
        figure=with_legends(figure),
    )

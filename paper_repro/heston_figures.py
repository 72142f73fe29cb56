"""Figures 2 and 3: why neither correlated Brownian motions nor a Gaussian copula will do."""

import dataclasses

import jax
import numpy as np

import elvjax as elv
from paper_repro.drawing import MONEYNESS, VOL, panels, with_legends
from paper_repro.results import Check, Result

SPOTS = {"S1": 1.0, "S2": 2.5}
STOCKS = (elv.Heston(0.1, 1.0, 0.1, 1.0, -0.5), elv.Heston(0.05, 0.5, 0.05, 0.6, -0.7))
_IMPOSED = np.array([0.6, 0.3, -0.3, -0.6])
_TIMES = np.linspace(0, 5, 251)


def _realised(stocks: tuple[elv.Heston, ...], paths: int) -> np.ndarray:
    """corr(ln S1, ln S2) by Euler's scheme, at each time and for each imposed correlation."""
    variance, reversion, level, noise, leverage, _ = (
        np.array(values)[:, None] for values in zip(*map(jax.tree.leaves, stocks), strict=True)
    )
    # Each stock's shock is part its variance's and part free; only the free parts are correlated.
    free = np.sqrt(1 - leverage**2)
    tie = (_IMPOSED / free.prod())[:, None]
    rng, step = np.random.default_rng(0), _TIMES[1]
    first, second, history = np.zeros(paths), np.zeros((len(tie), paths)), []
    for _ in _TIMES[1:]:
        of_variance, own = np.sqrt(step) * rng.standard_normal((2, 2, paths))
        positive = np.maximum(variance, 0)
        vol = np.sqrt(positive)
        shared = vol * leverage * of_variance - positive * step / 2
        first += shared[0] + vol[0] * free[0] * own[0]
        second += shared[1] + vol[1] * free[1] * (tie * own[0] + np.sqrt(1 - tie**2) * own[1])
        variance = variance + reversion * (level - positive) * step + noise * vol * of_variance
        history.append(np.corrcoef(first, second)[0, 1:])
    return np.array(history)


def figure_2(paths: int = 50_000) -> Result:
    calm = tuple(
        dataclasses.replace(stock, vol_of_variance=value)
        for stock, value in zip(STOCKS, (0.4, 0.2), strict=True)
    )
    titles = ["Feller's condition met", "Feller's condition broken"]
    figure, axes = panels(titles, "time (years)", "correlation of ln S1 and ln S2")
    kept = []
    for panel, stocks in zip(axes, (calm, STOCKS), strict=True):
        history = _realised(stocks, paths)
        for imposed, line in zip(_IMPOSED, history.T, strict=True):
            (drawn,) = panel.plot(_TIMES[1:], line, label=f"imposed {imposed:g} (dashed)")
            panel.axhline(imposed, color=drawn.get_color(), linestyle="--", linewidth=1)
        kept.append((history[-1] / _IMPOSED).max())
    return Result(
        title="Correlation leaks between two Heston stocks",
        kind="in kind",
        notes="The right panel has the paper's parameters, which break Feller's condition. For the "
        "left we lower the vols of variance to 0.4 and 0.2. Each stock is independent of the "
        "other's variance, which allows correlations up to 0.618 between the two.",
        checks=[
            Check("Share of the correlation left after five years, condition met", kept[0], 1.0),
            Check("The same with the condition broken, against the first", kept[1], kept[0]),
        ],
        figure=with_legends(figure),
    )


def figure_3() -> Result:
    marginals = [elv.marginal_from_characteristic(stock.characteristic) for stock in STOCKS]
    members = {1.0: jax.tree.map(lambda *rows: np.stack(rows), *marginals)}
    moneyness = np.linspace(0.6, 1.4, 33)
    figure, (panel,) = panels(["S1 + S2 at one year"], MONEYNESS, VOL)
    levels, skews = [], []
    for correlation in (0.0, 0.3, 0.6, 0.9):
        model = elv.build_model(SPOTS, members, elv.Gaussian(correlation))
        smile = elv.smile(model, dict.fromkeys(SPOTS, 1.0), expiry=1.0, moneyness=moneyness)
        vols = 100 * np.asarray(smile.vols)
        panel.plot(100 * moneyness, vols, label=f"copula correlation {correlation:g}")
        low, level, high = np.interp([0.85, 1.0, 1.2], moneyness, vols)
        levels.append(level)
        skews.append(low - high)
    return Result(
        title="A Gaussian copula on Heston marginals",
        kind="in kind",
        notes="The paper gives neither the expiry nor the correlations. Ours move the level by "
        f"{np.ptp(levels):.1f} vol points, and the skew from 85% to 120% by {np.ptp(skews):.1f}: "
        "once the level is matched, nothing is left to set the skew with.",
        figure=with_legends(figure),
    )

"""Figures 4 to 7: what each Merton parameter does to one stock's smile, and to the basket's."""

import dataclasses
from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure

import elvjax as elv
from paper_repro import five_stocks as five
from paper_repro.dow import match_correlation
from paper_repro.drawing import MONEYNESS, VOL, panels, with_legends
from paper_repro.results import Check, Result

_LEVELS = np.linspace(0.6, 1.4, 33)
_SYMBOLS = {"jump_vol": "$σ_J$", "jump_mean": "$μ_J$", "intensity": "$ξ_p$", "correlation": "ρ"}


def _sweep(
    smile: Callable[..., np.ndarray], **values: tuple[float, ...]
) -> tuple[Figure, dict[str, np.ndarray]]:
    """A panel for each parameter, with a smile for each of its values."""
    figure, axes = panels([f"Effect of {name}" for name in values], MONEYNESS, VOL)
    smiles = {name: np.array([smile(**{name: x}) for x in tried]) for name, tried in values.items()}
    for panel, name in zip(axes, values, strict=True):
        for value, vols in zip(values[name], smiles[name], strict=True):
            panel.plot(100 * _LEVELS, vols, label=f"{_SYMBOLS[name]} = {value:g}")
    return with_legends(figure), smiles


def _basket_smile(**changes: float) -> np.ndarray:
    return five.basket_vols(five.kernel(**changes), _LEVELS)


def _skews(smiles: np.ndarray) -> np.ndarray:
    """The paper's measure: the vol at 85% less that at 120%."""
    return np.array([-np.diff(np.interp([0.85, 1.2], _LEVELS, vols))[0] for vols in smiles])


def _rises(claim: str, values: np.ndarray) -> Check:
    return Check(f"{claim}: steps against that", int(np.sum(np.diff(values) <= 0)), 0)


def figure_4() -> Result:
    stock = elv.Merton(vol=0.2, correlation=0.0, intensity=0.25, jump_mean=0.0, jump_vol=0.3)

    def smile(**changes: float) -> np.ndarray:
        calls = elv.cos_price(dataclasses.replace(stock, **changes), 1.0, _LEVELS)
        return 100 * np.asarray(elv.implied_vol(calls, 1.0, _LEVELS, 1.0))

    figure, smiles = _sweep(
        smile,
        jump_vol=(0.1, 0.2, 0.3, 0.4),
        intensity=(0.1, 0.25, 0.5, 1.0),
        jump_mean=(0.1, 0.0, -0.15, -0.3),
    )
    bends = smiles["jump_vol"][:, [0, 16, -1]] @ [1, -2, 1]
    return Result(
        title="Merton's parameters and one stock's smile",
        kind="in kind",
        notes="The paper gives no values. Ours are one year, vol 0.2, intensity 0.25, jump_mean 0 "
        "and jump_vol 0.3, with one changed at a time.",
        checks=[
            _rises("Curvature grows with jump_vol", bends),
            _rises("The level grows with the intensity", smiles["intensity"][:, 16]),
            _rises("Skew grows as jump_mean falls", _skews(smiles["jump_mean"])),
        ],
        figure=figure,
    )


def figure_5() -> Result:
    figure, smiles = _sweep(
        _basket_smile, jump_vol=(0.01, 0.04, 0.07, 0.1), jump_mean=(0.0, -0.1, -0.15, -0.2)
    )
    return Result(
        title="Jump sizes and the five-stock basket's smile",
        kind="in kind",
        notes="The kernel of Table 3, at one year. The paper does not list the values that it "
        "tries.",
        checks=[_rises("Skew grows as jump_mean falls", _skews(smiles["jump_mean"]))],
        figure=figure,
    )


def figure_6() -> Result:
    figure, smiles = _sweep(
        _basket_smile, intensity=(0.1, 0.5, 1.0, 2.0), correlation=(0.1, 0.3, 0.5, 0.8)
    )
    return Result(
        title="Jump intensity, correlation and the five-stock basket's smile",
        kind="in kind",
        notes="As Figure 5. More correlation raises the basket's vol, as Table 5 has it; the "
        "paper's text says that it lowers it.",
        checks=[_rises("The level grows with correlation", smiles["correlation"][:, 16])],
        figure=figure,
    )


def figure_7() -> Result:
    figure, (panel,) = panels(["The same level at the money"], MONEYNESS, VOL)
    level = _basket_smile()[16]

    def refitted(jump_mean: float) -> np.ndarray:
        rho = match_correlation(
            lambda c: _basket_smile(jump_mean=jump_mean, correlation=c)[16] - level
        )
        vols = _basket_smile(jump_mean=jump_mean, correlation=rho)
        panel.plot(100 * _LEVELS, vols, label=f"$μ_J$ = {jump_mean:g}, ρ = {rho:.2f}")
        return vols

    smiles = np.array([refitted(jump_mean) for jump_mean in (0.0, -0.1, -0.15, -0.2, -0.25)])
    return Result(
        title="Skew with the at-the-money level refitted",
        kind="in kind",
        notes="The paper's two steps: choose jump_mean for the skew, then solve for the "
        "correlation that brings back the vol at the money under Table 3's kernel.",
        checks=[_rises("Skew grows as jump_mean falls", _skews(smiles))],
        figure=with_legends(figure),
    )

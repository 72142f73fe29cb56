"""The paper's five-stock example, built from its Table 1 alone."""

import dataclasses
import functools
from typing import Any

import numpy as np

import elvjax as elv
from paper_repro.results import printed

QUOTES = printed(1)
NAMES = QUOTES.rows
LEVELS = QUOTES.columns[1:]
MONEYNESS = np.array(LEVELS, float)
SPOTS = QUOTES.array(columns=["spot"])[:, 0]
# The paper omits the weights. Its basket of 123.82 gives each stock its shares in the Dow / 100.
SHARES = 1 / 15.172752595384
PRINTED_PATHS = 50_000
BASKET = dict.fromkeys(NAMES, SHARES)
KERNEL = elv.Merton(
    vol=0.1, correlation=0.5, intensity=0.25, jump_mean=0.0, jump_vol=0.02, years=0.5
)

# The paper's collocation: seven nodes from the inverse of the COS distribution function.
collocate = functools.partial(elv.collocate, polynomial=True, cos_terms=256)
collocated = functools.partial(elv.collocated, cos_terms=256)


def kernel(**changes: float) -> elv.Merton:
    """The kernel of Table 3, with some parameters changed."""
    return dataclasses.replace(KERNEL, **changes)


@functools.cache
def market() -> elv.Market:
    vols, no_spread = QUOTES.array(columns=LEVELS) / 100, np.full(len(LEVELS), np.nan)
    slices = tuple(
        elv.Slice(name, 1.0, "1y", spot, spot * MONEYNESS, smile, no_spread, no_spread)
        for name, spot, smile in zip(NAMES, SPOTS, vols, strict=True)
    )
    return elv.Market(dict(zip(NAMES, SPOTS, strict=True)), slices)


@functools.cache
def _fits() -> elv.SmileFits:
    return elv.fit_smiles(market().slices, "sabr")


def sabr() -> elv.Sabr:
    return elv.sabr_parameters(_fits().parameters, 1.0, SPOTS)


def sabr_vols() -> np.ndarray:
    """The fitted vols in percent, a row a stock."""
    return 100 * np.asarray(sabr().vols(MONEYNESS[:, None] * SPOTS)).T


def marginals() -> elv.Marginal:
    return _fits().marginals


def basket_vols(dependence: elv.Merton, moneyness: np.ndarray) -> np.ndarray:
    """The basket's one-year smile in percent, by the paper's seven-node polynomial."""
    members = {1.0: collocated(marginals(), dependence)}
    model = elv.build_model(market().spots, members, dependence)
    return 100 * np.asarray(elv.smile(model, BASKET, expiry=1.0, moneyness=moneyness).vols)


def sampled_moments(
    dependence: elv.Merton, members: elv.Marginal, amounts: np.ndarray, paths: int, straight: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The paper's two Monte Carlo figures, sigma_B and E[B^3] / sigma_B^3, and their noise.

    That is the standard error of a difference from the print, by the delta method: the paper's own
    on its 50,000 paths, with ours as if our paths were random too.
    """
    scale, to_stock = amounts.sum(), collocate(dependence, members, straight=straight)
    found = elv.monte_carlo(
        dependence, to_stock, amounts / scale, np.arange(1.0, 7), paths=paths, sampling="sobol",
        payoff=_powers,
    )  # fmt: skip
    powers = np.asarray(found.value)
    (first, second, third), order = powers[:3], np.arange(3)
    deviation = np.sqrt(second - first**2)
    ratio, to_deviation = third / deviation**3, np.array([-first, 0.5, 0.0]) / deviation
    slopes = np.stack(
        [scale * to_deviation, ratio * ((order == 2) / third - 3 * to_deviation / deviation)]
    )
    covariance = powers[np.add.outer(order, order) + 1] - np.outer(powers[:3], powers[:3])
    variances = np.diag(slopes @ covariance @ slopes.T) * (1 / PRINTED_PATHS + 1 / paths)
    return np.array([scale * deviation, ratio]), np.sqrt(variances)


def _powers(level: Any, powers: Any) -> Any:
    return level ** powers[None, :]


def deviation_and_ratio(moments: elv.Moments) -> tuple[float, float]:
    deviation = float(moments.deviation)
    return deviation, float(moments.third) / deviation**3

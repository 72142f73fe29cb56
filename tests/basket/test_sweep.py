"""Default prices over the whole stated range, against an integral or a simulation in NumPy.

A price must be within 0.3% of the vol, or within its own standard error, and a quadrature's delta
and gamma within 1%. Standard errors count four times.
"""

import dataclasses

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import norm

import elvjax as elv
from elvjax.engines.contract import Options, resolve
from elvjax.kernels.pattern import FactorPattern
from elvjax.risk.derivatives import Derivatives
from tests.basket import lognormal

pytestmark = pytest.mark.filterwarnings("ignore::elvjax.ElvWarning")

DEVIATIONS = np.array([-2.5, -1.0, 0.2, 2.0])
SIDES = np.sign(DEVIATIONS)


def draw(seed, sizes, dependence, widest=2.0):
    """A model of lognormal stocks at 1, with their widths and correlation matrix."""
    random = np.random.default_rng([seed, *sizes])
    count = random.integers(*sizes, endpoint=True)
    top = widest if seed % 3 == 0 else np.exp(random.uniform(np.log(0.05), np.log(widest)))
    widths = top * np.exp(-random.uniform(0, 1.5) * random.uniform(0, 1, count))
    widths *= top / widths.max()
    common = random.choice([random.uniform(0, 0.3), random.uniform(0, 0.99)])
    residuals = random.uniform(0.1, 0.6) * random.normal(size=(count, 4)) * (dependence != "flat")
    residuals /= np.maximum(1, np.linalg.norm(residuals, axis=1, keepdims=True) / 0.97)
    matrix = np.where(np.eye(count), 1.0, common + (1 - common) * residuals @ residuals.T)
    spots = {f"S{number}": 1.0 for number in range(count)}
    model = elv.lognormal_model(spots, widths, matrix if dependence == "matrix" else common)
    if dependence == "pattern":
        pattern = FactorPattern(np.ones(count), residuals, np.zeros((0, 4)))
        kernels = dataclasses.replace(model.kernels, pattern=pattern)
        model = dataclasses.replace(model, kernels=kernels)
    return random, model, widths, matrix


def vol_unit(value, forward, strike, is_normal):
    """The change in an out-of-the-money value for a relative change of 1 in its implied vol."""

    def value_and_unit(width):
        if is_normal:
            d = abs(strike - forward) / width
            return width * (norm.pdf(d) - d * norm.sf(d)), width * norm.pdf(d)
        black = lognormal.black(forward, strike, width, 1 if strike >= forward else -1)
        return black[0], black[2] * width**2

    return value_and_unit(brentq(lambda width: value_and_unit(width)[0] - value, 1e-9, 1e4))[1]


def first_delta_and_gamma(model, trade):
    """Those of `elv.greeks` for the first stock, without its pass for each of the other gammas."""
    basket, contract, *_ = resolve(model, trade, Options())
    along = 1.0 * np.array([ticker == "S0" for ticker in model.holdings(trade.basket)])
    derivatives = Derivatives(basket, contract, "", False)
    gamma = derivatives.gamma(derivatives.motion(along, is_alone=False))
    return np.array([derivatives.first_order().spots @ along, gamma])


def assert_right(model, trades, truth, errors, units, greeks):
    for trade, exact, error, unit in zip(trades, truth.T, errors.T, units, strict=True):
        price = elv.price(model, trade)
        allowed = max(0.003 * unit, 4 * (price.std_error or 0))
        assert abs(price.value - exact[0]) <= np.hypot(allowed, 4 * error[0]), (trade, price, exact)
        if greeks and price.method == "quadrature":
            misses = np.abs(first_delta_and_gamma(model, trade) - exact[1:])
            allowed = np.hypot(0.01 * exact[1:], 4 * error[1:]) + 1e-6 * exact[0]
            assert np.all(misses <= allowed), (trade, misses, exact, error)


def check_basket(seed, sizes, dependence, two_sided, points=2**14, widest=2.0, greeks=True):
    random, model, widths, matrix = draw(seed, sizes, dependence, widest)
    shares = np.exp(random.uniform(0, 1.5) * random.normal(size=len(widths)))
    # The reference is smoothest if it conditions on the stock with most risk.
    shares[0] = (shares * widths).max() / widths[0]
    if two_sided:
        shares[1:] *= np.where(random.random(len(widths) - 1) < 0.4, -1, 1)
        shares[1] = -abs(shares[1])
    forward = shares.sum()

    def reference(strikes, sides, points):
        return lognormal.mean_and_error(
            lognormal.basket(shares, strikes, sides), widths, matrix, points
        )

    money = reference(np.array([forward]), -np.ones(1), 2**10)[0][0, 0]
    if two_sided:
        strikes = forward + DEVIATIONS * money * np.sqrt(2 * np.pi)
    else:
        strikes = forward * np.exp(DEVIATIONS * 2 * norm.ppf((1 + money / forward) / 2))
    truth, errors = reference(strikes, SIDES, points)
    held = dict(zip(model.members, shares.tolist(), strict=True))
    worth = np.flatnonzero(truth[0] > 1e-6 * money)
    trades = [
        elv.European(basket=held, type="put" if at < 2 else "call", strike=strikes[at], expiry=1)
        for at in worth
    ]
    units = [vol_unit(truth[0, at], forward, strikes[at], two_sided) for at in worth]
    assert_right(model, trades, truth[:, worth], errors[:, worth], units, greeks)


def check_extreme(seed, sizes, dependence, kind, points=2**14, widest=2.0, greeks=True):
    """The vol is that of one stock with the members' mean width, at the same deviation."""
    _, model, widths, matrix = draw(seed, sizes, dependence, widest)
    width = widths.mean()
    strikes = np.exp(DEVIATIONS * width)
    given = lognormal.extreme(kind is elv.BestOf, strikes, SIDES)
    truth, errors = lognormal.mean_and_error(given, widths, matrix, points)
    held = dict.fromkeys(model.members, 1.0)
    worth = np.flatnonzero(truth[0] > 1e-4 * width)
    trades = [
        kind(basket=held, type="put" if at < 2 else "call", strike=strikes[at], expiry=1)
        for at in worth
    ]
    units = width * norm.pdf(width / 2 - DEVIATIONS[worth])
    assert_right(
        model, trades, truth[:, worth], errors[:, worth], np.maximum(units, truth[0, worth]), greeks
    )


@pytest.mark.parametrize("two_sided", [False, True], ids=["basket", "spread"])
@pytest.mark.parametrize(
    ("sizes", "dependence"), [((2, 3), "matrix"), ((4, 8), "pattern")], ids=str
)
@pytest.mark.long
def test_a_few_names(sizes, dependence, two_sided):
    for seed in range(6):
        check_basket(seed, sizes, dependence, two_sided, greeks=sizes == (2, 3))


@pytest.mark.parametrize("kind", [elv.BestOf, elv.WorstOf])
def test_extremes_of_a_few_names(kind):
    for seed in range(6):
        check_extreme(seed, (2, 3), "flat", kind)


SIZES = [(2, 2), (3, 3), (4, 8), (9, 32), (65, 128), (400, 500)]


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize("two_sided", [False, True], ids=["basket", "spread"])
@pytest.mark.parametrize("dependence", ["flat", "pattern", "matrix"])
@pytest.mark.parametrize("sizes", SIZES, ids=str)
def test_baskets_and_spreads_of_any_size(sizes, dependence, two_sided):
    is_large = sizes[0] > 32
    for seed in range(6, 8 if is_large else 15):
        # The tails of a large spread need the reference's full number of points.
        points = 2**12 if is_large and not two_sided else 2**15
        check_basket(seed, sizes, dependence, two_sided, points)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize("kind", [elv.BestOf, elv.WorstOf])
@pytest.mark.parametrize("dependence", ["flat", "pattern", "matrix"])
@pytest.mark.parametrize("sizes", [(2, 3), (4, 8), (9, 32)], ids=str)
def test_extremes_of_any_size(sizes, dependence, kind):
    for seed in range(6, 12):
        check_extreme(seed, sizes, dependence, kind, 2**15)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize("sizes", [(2, 3), (4, 8)], ids=str)
def test_prices_at_the_edge_of_the_range(sizes):
    for seed in range(0, 12, 3):
        for two_sided in (False, True):
            check_basket(seed, sizes, "pattern", two_sided, 2**15, widest=3.0, greeks=False)
        for kind in (elv.BestOf, elv.WorstOf):
            check_extreme(seed, sizes, "flat", kind, 2**15, widest=3.0, greeks=False)

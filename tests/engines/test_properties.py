"""Seeded random markets and trades, and a trader's edge cases: bounds, and finite Greeks."""

import numpy as np
import pytest

import elvjax as elv
from elvjax.marginals.marginal import SLOPE_SCORES
from tests.cases import flat, pair, skewed

pytestmark = pytest.mark.filterwarnings("ignore::elvjax.ElvWarning")


def random_model(rng, names):
    """Skews and smiles of either sign, vols of 5 to 80%, and rates and yields below zero too."""
    vols = np.exp(rng.uniform(np.log(0.05), np.log(0.8), (len(names), 1)))
    skews, bends = rng.uniform(-0.6, 0.2, vols.shape), rng.uniform(0.0, 0.4, vols.shape)
    shape = np.tanh(SLOPE_SCORES / 2)
    marginals = elv.Marginal(np.log(vols) + skews * shape + bends * shape**2)
    return elv.build_model(
        {name: float(np.exp(rng.uniform(0, 8))) for name in names},
        {1.0: marginals},
        elv.Gaussian(float(rng.choice([0.0, 1.0, *rng.uniform(size=4)]))),
        rate=rng.uniform(-0.02, 0.1),
        yields={name: rng.uniform(-0.01, 0.06) for name in names},
    )


def check(model, shares, years, kind, strike, low, high, greeks=()):
    """Every inequality among the products on one basket, to the error that the engines have."""
    holdings = np.array(list(shares.values())) * np.asarray(model.spots)
    grown = holdings * np.exp(-np.asarray(model.yields)[:, 0] * years)
    discount, side = float(model.curve.discount(years)), 1 if kind == "call" else -1
    terms = {"basket": shares, "expiry": years, "type": kind, "strike": strike}
    products = {
        "european": elv.European(**terms),
        "digital": elv.Digital(**terms),
        "bermudan": elv.Bermudan(**terms, exercises=12),
        "american": elv.American(**terms),
        "asian": elv.Asian(**terms, fixings=12),
        "lookback": elv.Lookback(**terms),
    } | {
        f"{way}-{end}": elv.Barrier(**terms, barrier=level, knock=f"{way}-and-{end}")
        for way, level in [("up", high), ("down", low)]
        for end in ("in", "out")
    }
    book = elv.price_book(model, products, paths=1024)
    assert not book.errors
    value = {entry.id: entry.price.value for entry in book}
    european, slack = value["european"], 1e-4 * np.abs(holdings).sum()
    case = (model.spots, terms, low, high, value)

    assert min(value.values()) >= 0, case
    assert value["digital"] <= discount, case
    intrinsic = side * (grown.sum() - discount * strike)
    ceiling = np.maximum(side * grown, 0).sum() + discount * max(-side * strike, 0)
    assert intrinsic - slack <= european <= ceiling + slack, case
    assert european - slack <= value["bermudan"] <= value["american"] + slack, case
    assert side * (holdings.sum() - strike) <= value["american"] + 1e-9 * slack, case
    assert european - slack <= value["lookback"], case
    for way in ("up", "down"):
        assert value[f"{way}-in"] + value[f"{way}-out"] == pytest.approx(european, abs=slack), case
    for name in greeks:
        found = elv.greeks(model, products[name], paths=1024)
        by_ticker = [*found.delta.values(), *found.gamma.values(), *found.vega.values()]
        assert np.isfinite([*by_ticker, found.theta, found.rho]).all(), (name, case)


def check_at_random(rng, signs, greeks=()):
    model = random_model(rng, "AB"[: len(signs)])
    values = np.array(signs) * rng.uniform(20, 100, len(signs))
    shares = dict(zip(model.members, values / np.asarray(model.spots), strict=True))
    years = float(np.exp(rng.uniform(np.log(1 / 365), np.log(3))))
    moves = np.abs(values).sum() * 0.25 * np.sqrt(years) * rng.normal(size=3)
    levels = values.sum() + np.array([moves[0], -abs(moves[1]), abs(moves[2])])
    check(model, shares, years, rng.choice(["call", "put"]), *levels, greeks)


WITH_GREEKS = ("european", "bermudan", "asian", "down-out")


@pytest.mark.parametrize("seed", range(6))
def test_random_trades_on_one_name(seed):
    check_at_random(np.random.default_rng(seed), [-1 if seed % 4 == 3 else 1], WITH_GREEKS)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_random_trades_on_baskets_and_spreads(seed):
    signs = [(1, 1), (1, -1), (-1, -1)][seed % 3]
    check_at_random(np.random.default_rng(seed), signs)


@pytest.mark.parametrize(
    ("model", "years", "kind", "strike", "low", "high"),
    [
        pytest.param(skewed, 1e-6, "call", 100, 99.99, 130, id="half a minute"),
        pytest.param(skewed, 1 / 365, "put", 100, 99, 101, id="one day"),
        pytest.param(skewed, 10, "put", 100, 80, 130, id="ten years"),
        pytest.param(skewed, 1, "call", 90, 100 - 1e-9, 100.01, id="barriers next to the spot"),
        pytest.param(skewed, 1, "call", 90, 100, 100, id="barriers at the spot"),
        pytest.param(skewed, 1, "call", 0, 0, 1e9, id="zero strike and barriers out of reach"),
        pytest.param(skewed, 0.1, "call", 150, 80, 160, id="far from the money"),
        pytest.param(lambda: flat(rate=-0.02, dividends=0.1), 3, "call", 100, 80, 130, id="yield"),
        pytest.param(lambda: flat(vol=0.02, rate=0.08), 1, "call", 100, 99, 108, id="low vol"),
    ],
)
@pytest.mark.long
def test_edge_cases_on_one_name(model, years, kind, strike, low, high):
    check(model(), {"A": 1}, years, kind, strike, low, high, WITH_GREEKS)


@pytest.mark.parametrize(
    ("model", "years"),
    [
        pytest.param(pair, 1, id="crossing zero"),
        pytest.param(lambda: pair(1.0), 1, id="correlation 1"),
        pytest.param(lambda: pair(1.0, (0.2, 0.2), dividends=(0, 0)), 1, id="perfectly hedged"),
    ],
)
def test_edge_cases_on_a_spread(model, years):
    check(model(), {"A": 1, "B": -2}, years, "call", 0, -5, 20)


def test_pitfall_correlations_that_cannot_be_give_their_eigenvalue():
    matrix = [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]
    with pytest.raises(elv.InputError, match=r"-0\.8"):
        elv.lognormal_model(dict.fromkeys("ABC", 100.0), 0.2, matrix)

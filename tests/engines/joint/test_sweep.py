"""Barriers, Asians and notes on paths, over the stated range, against a simulation in NumPy.

The stocks are lognormal, so the reference draws them exactly on every date that matters.
"""

import dataclasses

import numpy as np
import pytest
from scipy.special import ndtri
from scipy.stats import qmc

import elvjax as elv

pytestmark = pytest.mark.filterwarnings("ignore::elvjax.ElvWarning")

RATE, REPLICATES = 0.04, 8


def simulated(payoff, spots, vols, correlation, years, dates, points=2**13):
    """The mean and standard error of `payoff(prices by path, date and name, discounts)`."""
    times, names = years * np.arange(1, dates + 1) / dates, len(spots)
    covariance = np.outer(vols, vols) * np.where(np.eye(names), 1.0, correlation)
    sizes, axes = np.linalg.eigh(np.kron(np.minimum.outer(times, times), covariance))
    root, drifts = (axes * np.sqrt(sizes.clip(0)))[:, ::-1], np.outer(times, RATE - vols**2 / 2)
    runs = []
    for seed in range(REPLICATES):
        normals = ndtri(qmc.Sobol(dates * names, rng=seed).random(points) + 2.0**-31)
        prices = spots * np.exp(drifts + (normals @ root.T).reshape(points, dates, names))
        runs.append(payoff(prices, np.exp(-RATE * times)).mean())
    return np.mean(runs), np.std(runs, ddof=1) / np.sqrt(REPLICATES)


def note_payoff(observations, coupon, coupon_barrier, knock_in, is_daily, no_call=0):
    def payoff(prices, discounts):
        worst, every = prices.min(axis=2), len(discounts) // observations
        alive, paid = np.ones(len(worst)), 0.0
        for count, date in enumerate(range(every - 1, len(discounts), every)):
            called = (worst[:, date] >= 1) * (count >= no_call)
            paid += alive * discounts[date] * (called + coupon * (worst[:, date] >= coupon_barrier))
            alive = alive * (1 - called)
        touched = (worst.min(axis=1) if is_daily else worst[:, -1]) <= knock_in
        return paid + alive * discounts[-1] * np.where(touched, worst[:, -1].clip(max=1), 1)

    return payoff


def on_performance(spots, vols, correlation):
    tickers = [f"S{number}" for number in range(len(spots))]
    model = elv.lognormal_model(
        dict(zip(tickers, spots, strict=True)), vols, correlation, rate=RATE
    )
    ones = dict.fromkeys(tickers, 1.0)
    return model, {"basket": ones, "initial": ones, "underlying": "worst-of"}


def assert_right(price, reference, bias=3e-4):
    value, error = reference
    assert abs(price.value - value) < bias + 4 * np.hypot(price.std_error, error), (price, value)


@pytest.mark.parametrize(
    ("spots", "days"),
    [
        ((0.601, 0.9), 5),
        ((0.595, 0.9), 1),
        ((0.62, 0.61), 13),
        ((0.601, 0.63), 30),
        ((0.65, 0.66), 63),
    ],
)
@pytest.mark.long
def test_pitfall_a_daily_knock_in_close_to_its_barrier_and_its_expiry(spots, days):
    spots, vols = np.array(spots), np.array([0.3, 0.25])
    model, terms = on_performance(spots, vols, 0.5)
    terms |= {"coupon": 0.02, "coupon_barrier": 0.1, "knock_in": 0.6, "monitoring": "daily"}
    note = elv.Autocallable(expiry=days / 252, observations=1, **terms)
    payoff = note_payoff(1, 0.02, 0.1, 0.6, is_daily=True)
    assert_right(elv.price(model, note), simulated(payoff, spots, vols, 0.5, days / 252, days))


def check_draw(seed, names, widest):
    random = np.random.default_rng([seed, names])
    years, correlation = random.choice([0.25, 0.5, 1.0]), random.uniform(-0.3, 0.95)
    vols = widest * random.uniform(0.5, 1, names) / np.sqrt(years)
    vols[0] = widest / np.sqrt(years)
    spots, level = np.exp(0.3 * widest * random.normal(size=names)), np.exp(-1.2 * widest)
    model, terms = on_performance(spots, vols, correlation)
    days, terms = round(252 * years), terms | {"expiry": years}
    note = elv.Autocallable(
        observations=3, coupon=0.03, coupon_barrier=level, knock_in=level, **terms
    )
    put = {"type": "put", "strike": 1.0} | terms
    cases = [
        (note, note_payoff(3, 0.03, level, level, is_daily=False), 3),
        (
            dataclasses.replace(note, monitoring="daily"),
            note_payoff(3, 0.03, level, level, is_daily=True),
            days,
        ),
        (
            elv.Barrier(barrier=level, knock="down-and-out", monitoring="daily", **put),
            lambda s, d: d[-1] * (1 - s[:, -1].min(1)).clip(0) * (s.min(axis=(1, 2)) > level),
            days,
        ),
        (elv.Asian(fixings=6, **put), lambda s, d: d[-1] * (1 - s.min(2).mean(1)).clip(0), 6),
    ]
    for trade, payoff, dates in cases:
        reference = simulated(payoff, spots, vols, correlation, years, dates)
        assert_right(elv.price(model, trade), reference)


@pytest.mark.long
def test_barriers_asians_and_notes_on_two_names():
    check_draw(0, 2, 0.4)


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize("widest", [0.1, 0.5, 1.2, 2.0])
@pytest.mark.parametrize("names", [2, 4])
def test_barriers_asians_and_notes_over_the_range(names, widest):
    for seed in range(1, 4):
        check_draw(seed, names, widest)


@pytest.mark.slow
@pytest.mark.heavy
def test_the_phoenix_notes_delta_and_gamma():
    """The terms and the delta are QuantBench's, in `phoenix_two_asset` of the reference values.

    Its cash flows are not discounted, so the rate is a negative yield. Gamma is from the stencil of
    fourth order on the simulation here, whose discounts are left out too.
    """
    vols, yields = np.array([0.2, 0.3]), {"A": -0.01, "B": -0.01}
    model = elv.lognormal_model({"A": 2095.15, "B": 97.82}, vols, 0.6, yields=yields)
    note = elv.Autocallable(
        basket="A,B", underlying="worst-of", expiry=2.0, observations=8, no_call=1, coupon=0.0255,
        coupon_barrier=0.7, knock_in=0.7, notional=1000,
    )  # fmt: skip
    found = elv.greeks(model, note, "delta,gamma", paths=2**20)
    assert found.delta["B"] == pytest.approx(3.19657, rel=0.02)
    plain = note_payoff(8, 0.0255, 0.7, 0.7, is_daily=False, no_call=1)
    growth = np.exp((0.01 - RATE) * np.arange(1, 9) / 4)[:, None]

    def curvature(prices, discounts):
        values = [plain(prices * growth * [1, 1 + 0.06 * k], discounts**0) for k in range(-2, 3)]
        return np.array([-1, 16, -30, 16, -1]) @ values / (12 * 0.06**2)

    gamma, error = simulated(curvature, np.ones(2), vols, 0.6, 2.0, 8, 2**18)
    assert error < 0.02 * abs(gamma)
    assert found.gamma["B"] * 97.82**2 / 1000 == pytest.approx(gamma, rel=0.1)

"""Joint paths under a given correlation, against closed forms and the other engines."""

import dataclasses
import json
import os
import subprocess
import sys

import numpy as np
import pytest
from scipy.special import ndtr

import elvjax as elv
from elvjax.products.exercise import EarlyExerciseOption
from elvjax.products.payoff import ExerciseRight

SPOTS, VOLS, PATHS = {"A": 100.0, "B": 40.0}, np.array([0.2, 0.3]), 16_384
# No path reaches the strike, so this pays 1 if the worst-of never touches 80%.
NO_TOUCH = elv.Barrier(
    basket="A=1,B=1", underlying="worst-of", initial=SPOTS, expiry=1.0, type="put", strike=1e-3,
    barrier=0.8, knock="down-and-in", rebate=1.0,
)  # fmt: skip


def no_touch(performance, vol):
    """The chance that a driftless lognormal stock stays above 0.8 for a year, by reflection."""
    room = np.log(performance / 0.8)
    return ndtr(room / vol - vol / 2) - np.exp(room) * ndtr(-room / vol - vol / 2)


def test_a_continuous_barrier_is_watched_on_each_member():
    apart = elv.price(elv.lognormal_model(SPOTS, VOLS, 0.0), NO_TOUCH, paths=PATHS)
    assert abs(apart.value - no_touch(1.0, VOLS).prod()) < 3.5 * apart.std_error < 0.01
    as_one = elv.price(elv.lognormal_model(SPOTS, 0.3, 1.0), NO_TOUCH, paths=PATHS)
    assert abs(as_one.value - no_touch(1.0, 0.3)) < 3.5 * as_one.std_error < 0.01


class BermudanKnockOut(elv.Barrier):
    def _payoff(self, today):
        option = super()._payoff(today)
        right = ExerciseRight(by_holder=True, allowed=np.ones(len(option.dates)))
        return EarlyExerciseOption(
            option.dates, option.strike, option.side, right=right, barrier=option.barrier
        )


@pytest.mark.slow
def test_an_exercise_policy_is_trained_with_the_barrier_on_the_stock_that_it_watches():
    """B never falls to the barrier, but A starts below it."""
    model = elv.lognormal_model({"A": 100.0, "B": 1000.0}, VOLS, 0.5, rate=0.1)
    put = {"type": "put", "strike": 110.0, "expiry": 1.0}
    option = BermudanKnockOut(
        basket="A=1,B=1", barrier_on="B", barrier=150.0, knock="down-and-out", monitoring=4, **put
    )
    found = elv.price(model, option, method="joint-mc", paths=PATHS)
    plain = elv.price(model, elv.Bermudan(basket="A", exercises=4, **put))
    assert found.value == pytest.approx(plain.value, rel=0.01)


def test_the_standard_error_is_the_scatter_between_seeds():
    model = elv.lognormal_model(SPOTS, VOLS, 0.5)
    prices = [elv.price(model, NO_TOUCH, paths=1024, seed=seed) for seed in range(24)]
    scatter = np.std([found.value for found in prices], ddof=1)
    assert 0.65 < scatter / np.mean([found.std_error for found in prices]) < 1.5


def near_the_barrier(moves, vols=VOLS):
    return no_touch(0.88 + moves, vols).prod()


def greeks_near_the_barrier(which):
    spots = {ticker: 0.88 * spot for ticker, spot in SPOTS.items()}
    return elv.greeks(elv.lognormal_model(spots, VOLS, 0.0), NO_TOUCH, which)


@pytest.mark.slow
def test_deltas_and_vegas_beside_a_continuous_barrier():
    found = greeks_near_the_barrier(["delta", "vega"])
    for h, (ticker, spot) in zip(1e-4 * np.eye(2), SPOTS.items(), strict=True):
        delta = (near_the_barrier(h) - near_the_barrier(-h)) / 2e-4
        vega = (near_the_barrier(0, VOLS + h) - near_the_barrier(0, VOLS - h)) / 2e-2
        assert found.delta[ticker] * spot == pytest.approx(delta, rel=0.05)
        assert found.vega[ticker] == pytest.approx(vega, rel=0.05)


@pytest.mark.slow
def test_gammas_beside_a_continuous_barrier():
    found = greeks_near_the_barrier(["gamma"])
    for h, (ticker, spot) in zip(1e-4 * np.eye(2), SPOTS.items(), strict=True):
        gamma = (near_the_barrier(h) - 2 * near_the_barrier(0) + near_the_barrier(-h)) / 1e-8
        assert found.gamma[ticker] * spot**2 == pytest.approx(gamma, abs=1.0)


@pytest.mark.slow
def test_an_exchange_option_at_a_negative_correlation():
    """Margrabe's formula, at the money and with no carry; theta is its slope in the expiry."""
    model, vol = elv.lognormal_model(SPOTS, VOLS, -0.6), np.sqrt(0.04 + 0.09 + 1.2 * 0.06)
    option = elv.European(basket="A=1,B=-2.5", type="call", strike=0.0, expiry=1.0)
    found = elv.greeks(model, option, ["delta", "theta"], method="joint-mc", paths=32_768)
    assert found.price.value == pytest.approx(100 * (2 * ndtr(vol / 2) - 1), rel=0.003)
    assert found.delta["A"] == pytest.approx(ndtr(vol / 2), abs=0.005)
    decay = 100 * vol / 2 * np.exp(-(vol**2) / 8) / np.sqrt(2 * np.pi)
    assert found.theta == pytest.approx(-decay / 365, rel=0.05)


OPTION = {"basket": "A", "expiry": 1.0, "strike": 100.0}
ON_ONE_STOCK = {
    "barrier": elv.Barrier(**OPTION, type="call", barrier=92.0, knock="down-and-out"),
    "american call": elv.American(**OPTION, type="call"),
    "american put": elv.American(**OPTION, type="put"),
    "lookback": elv.Lookback(**OPTION, type="put"),
    "asian": elv.Asian(**OPTION, type="call", fixings=12),
    "callable": elv.Autocallable(
        basket="A", expiry=1.0, observations=4, issuer_calls=4, autocall="none", coupon=0.03,
        coupon_barrier="80%", knock_in="75%", monitoring="continuous",
    ),
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("product", ON_ONE_STOCK.values(), ids=ON_ONE_STOCK)
def test_one_stock_with_a_dividend_agrees_with_the_other_engines(product):
    model = elv.lognormal_model({"A": 100.0}, 0.25, rate=0.05, dividends={"A": [(0.6, 5.0)]})
    found, other = elv.price(model, product, method="joint-mc"), elv.price(model, product)
    assert other.method != "joint-mc"
    assert found.value == pytest.approx(
        other.value, abs=3.5 * found.std_error + 0.002 * other.value
    )


@pytest.mark.slow
def test_members_with_smiles_keep_them(dow_fit):
    model = elv.with_kernel(dow_fit.model, elv.Gaussian(0.5))
    for strike, kind in (("60%", "put"), ("100%", "put"), ("140%", "call")):
        option = elv.European(basket="UNH", type=kind, strike=strike, expiry=2.0)
        found = elv.price(model, option, method="joint-mc")
        wanted = elv.price(model, option).value
        assert found.value == pytest.approx(wanted, abs=3.5 * found.std_error + 0.003 * wanted)


@pytest.mark.slow
def test_two_devices_give_the_same_price(tmp_path):
    model = elv.lognormal_model(SPOTS, VOLS, -0.4)
    option = elv.Bermudan(
        basket="A=1,B=1", underlying="worst-of", type="put", strike=1.0, expiry=1.0, exercises=4
    )
    elv.save(model, tmp_path / "model.json")
    terms = {key: value for key, value in dataclasses.asdict(option).items() if value is not None}
    terms |= {"id": "put", "product": "bermudan", "basket": "A=1,B=1"}
    lines = [f"{key} = {json.dumps(value)}" for key, value in terms.items()]
    (tmp_path / "trades.toml").write_text("\n".join(["[[trade]]", *lines]))
    command = [
        sys.executable,
        "-m",
        "elvjax",
        "price",
        "--json",
        "--paths",
        "4096",
        "--devices",
        "2",
    ]
    files = [str(tmp_path / name) for name in ("model.json", "trades.toml")]
    done = subprocess.run([*command, *files], capture_output=True, env=os.environ, check=True)
    (shown,) = json.loads(done.stdout)["trades"]
    assert shown["price"] == pytest.approx(elv.price(model, option, paths=4096).value, rel=1e-9)

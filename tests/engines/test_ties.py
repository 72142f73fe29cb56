"""Levels that are hit exactly, and trades that are too large."""

import dataclasses

import numpy as np
import pytest

import elvjax as elv


@pytest.mark.parametrize("underlying", ["basket", "worst-of"])
def test_pitfall_a_knock_in_that_is_hit_exactly_at_expiry(underlying):
    random = np.random.default_rng(0)
    for initial in [410.40, *np.round(random.uniform(10, 900, 20), 1)]:
        model = elv.lognormal_model({"A": round(0.6 * initial, 2)}, 0.3)
        note = elv.Autocallable(
            basket="A", underlying=underlying, initial={"A": initial}, expiry=0.0,
            observations=[0.0], knock_in="60%",
        )  # fmt: skip
        assert elv.price(model, note).value == pytest.approx(0.6)


@pytest.mark.parametrize("method", ["pde", "local-vol-mc", "joint-mc"])
def test_pitfall_a_note_observed_today_at_its_initial_level_is_called(method):
    underlying = "worst-of" if method == "joint-mc" else "basket"
    for spot in (49.0, 410.4, 97.82, 2095.15, 0.3):
        model = elv.lognormal_model({"A": spot}, 0.3)
        note = elv.Autocallable(
            basket={"A": 3.0}, underlying=underlying, initial={"A": spot}, expiry=1.0,
            observations=[0.0, 1.0], coupon=0.02, knock_in="60%",
        )  # fmt: skip
        assert elv.price(model, note, method=method, paths=256).value == pytest.approx(1.02)


def test_pitfall_a_trade_that_is_too_large_is_refused_alone():
    model = elv.lognormal_model({f"S{n}": 1.0 for n in range(30)}, 0.1, 0.3)
    note = elv.Autocallable(
        basket="S0", expiry=100, observations=4, knock_in="60%", monitoring="daily"
    )
    wide = {"basket": dict.fromkeys(model.members, 1), "underlying": "worst-of"}
    trades = {
        "daily": note,
        "worst": dataclasses.replace(note, **wide),
        "long": elv.Asian(type="call", strike=1.0, expiry=10, fixings=2500, **wide),
        "plain": elv.European(basket="S0", type="call", strike=1.0, expiry=1),
    }
    book = elv.price_book(model, trades, sampling="random")
    assert "25200 dates" in book["daily"].error and "25200 dates" in book["worst"].error
    assert "too large" in book["long"].error and book["plain"].price is not None

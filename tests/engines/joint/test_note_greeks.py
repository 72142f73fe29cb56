"""A sampled note's Greeks, under each way of watching its knock-in, against other methods."""

import dataclasses

import numpy as np
import pytest

import elvjax as elv

NOTE = elv.Autocallable(
    basket="A,B", underlying="worst-of", initial="A=100,B=100", notional=100, expiry=2,
    observations=8, coupon="2%", coupon_barrier="70%", knock_in="60%", monitoring="daily",
)  # fmt: skip
slow = pytest.mark.slow


def market(spot=100.0, shift=0.0, **terms):
    spots, vols = {"A": spot, "B": spot}, np.array([0.3, 0.25]) + shift
    return elv.lognormal_model(spots, vols, 0.5, rate=0.03, **terms)


@pytest.mark.parametrize("method", ["local-vol-mc", pytest.param("joint-mc", marks=slow)])
@pytest.mark.long
def test_a_watched_knock_in_has_the_grids_delta(method):
    one = {"basket": "A", "underlying": "basket", "initial": None, "monitoring": "continuous"}
    note = dataclasses.replace(NOTE, **one)
    found, wanted = (elv.greeks(market(), note, "delta", method=m) for m in (method, "pde"))
    assert found.delta["A"] == pytest.approx(wanted.delta["A"], rel=0.03)


QUANTO = {"quanto": {"A": {"rate": 0.01, "fx_vol": 0.12, "fx_correlation": 0.4}}}


@pytest.mark.parametrize(
    ("terms", "options", "carry"),
    [
        pytest.param({}, {}, {}, marks=pytest.mark.long, id="daily"),
        pytest.param({"monitoring": "weekly", "memory": True}, {}, {}, marks=slow, id="weekly"),
        pytest.param({"autocall": "none", "issuer_calls": 8}, {}, {}, marks=slow, id="callable"),
        pytest.param({"monitoring": "continuous"}, {"vol_factor": 0.5}, {}, marks=slow, id="vol"),
        pytest.param({"funding_spread": "1%", "payment_lag": 5}, {}, QUANTO, marks=slow, id="fx"),
    ],
)
def test_a_worst_ofs_delta_and_vega_are_those_of_bumps(terms, options, carry):
    note = dataclasses.replace(NOTE, **terms)

    def value(*moves):
        return elv.price(market(*moves, **carry), note, **options).value

    found = elv.greeks(market(90.0, **carry), note, "delta,vega", paths=32_768, **options)
    assert sum(found.delta.values()) == pytest.approx((value(92.0) - value(88.0)) / 4, rel=0.04)
    vega = (value(90.0, 0.02) - value(90.0, -0.02)) / 4
    assert sum(found.vega.values()) == pytest.approx(vega, rel=0.05)

import jax
import numpy as np
import pytest
import QuantLib as ql

import elvjax as elv


def cases(count=400):
    rng = np.random.default_rng(1)
    years, vol = rng.uniform(0.003, 10, count), rng.uniform(0.02, 1.2, count)
    return 100 * np.exp(rng.uniform(-8, 8, count) * vol * np.sqrt(years)), years, vol


def test_prices_match_quantlib():
    strikes, years, vols = cases()
    for call, kind in ((True, ql.Option.Call), (False, ql.Option.Put)):
        deviations = vols * np.sqrt(years)
        theirs = [
            ql.blackFormula(kind, k, 100, s) for k, s in zip(strikes, deviations, strict=True)
        ]
        ours = elv.black_price(100.0, strikes, years, vols, call)
        assert ours == pytest.approx(theirs, rel=1e-7, abs=1e-9)


def test_the_inverse_holds_eight_deviations_out():
    strikes, years, vols = cases()
    prices = elv.black_price(100.0, strikes, years, vols, strikes > 100)
    found = elv.implied_vol(prices, 100.0, strikes, years, strikes > 100)
    assert found == pytest.approx(vols, rel=1e-9)


def test_pitfall_a_tiny_price_has_its_vol():
    growth = np.exp(0.05 * 0.1)
    assert elv.implied_vol(3.770533645e-5 * growth, 100 * growth, 130.0, 0.1) == pytest.approx(0.2)


def test_the_inverse_differentiates_twice():
    def round_trip(vol):
        return elv.implied_vol(elv.black_price(100.0, 140.0, 2.0, vol), 100.0, 140.0, 2.0)

    assert jax.grad(round_trip)(0.3) == pytest.approx(1.0)
    assert jax.grad(jax.grad(round_trip))(0.3) == pytest.approx(0.0, abs=1e-8)


def test_a_price_out_of_bounds_harms_no_other():
    vols = elv.implied_vol(np.array([7.965567455, 101.0, -1.0]), 100.0, 100.0, 1.0)
    assert vols[0] == pytest.approx(0.2) and np.isnan(vols[1:]).all()

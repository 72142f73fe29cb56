"""An index as one leg of a basket, with its own smile."""

import dataclasses

import jax
import numpy as np
import pytest

import elvjax as elv
from elvjax.market.quanto import QuantoTerms
from elvjax.model.layout import Held
from elvjax.risk.shocks import ShockBuilder, Shocks

pytestmark = pytest.mark.filterwarnings("ignore::elvjax.ElvWarning")
PAIR = Held({"INDEX": 1.0, "S01": 1.0}, as_legs=True)


def worst_put(*names, strike=0.9):
    basket = dict.fromkeys(names, 1.0)
    return elv.European(basket=basket, underlying="worst-of", type="put", strike=strike, expiry=1.0)


def test_an_index_leg_has_its_own_smile_and_its_members_correlation(small_fit, small_market):
    model = small_fit.model
    assert model.holdings(PAIR) == ("S01", "INDEX", None)
    legs, whole = (model.selection(held).unplanned(1.0) for held in (PAIR, "INDEX"))
    assert legs.index_weights.shape == (0, 3)
    quotes = next(p for p in small_market.slices if (p.ticker, p.label) == ("INDEX", "1y"))

    @jax.jit
    def measured(legs, whole):
        smile = jax.tree.map(lambda leaf: leaf[1], legs.surface.at(1.0))
        risks = whole.index_weights[0] * whole.surface.at(0.5).width()
        members = whole.correlation(1.0)
        of_sum = members[0] @ risks / (risks @ members @ risks) ** 0.5
        return smile.vols(quotes.log_moneyness, 1.0), legs.correlation(1.0)[0, 1], of_sum

    vols, found, expected = measured(legs, whole)
    np.testing.assert_allclose(vols, quotes.vols, atol=1e-3)
    assert float(found) == pytest.approx(float(expected), abs=2e-3)


def test_a_model_without_the_indices_smiles_refuses_an_index_leg(small_fit):
    with pytest.raises(elv.InputError, match=r"smile of INDEX.*Calibrate again"):
        dataclasses.replace(small_fit.model, index_surface=None).selection(PAIR)


def test_an_index_leg_is_shocked_as_its_members_imply(small_fit):
    spots, vols = np.zeros((2, 4, 30))
    spots[1, 0], vols[2] = -0.1, 0.05
    shocks = Shocks(tuple("abcd"), spots, vols, np.array([0, 0, 0, 0.1]), np.zeros(4))
    found = ShockBuilder(small_fit.model).with_indices(shocks)
    weight = float(small_fit.model.index_weights[0, 0])
    np.testing.assert_allclose(found.spots[:, -1], [0, -0.1 * weight, 0, 0])
    none, by_spot, by_vol, by_correlation = found.vols[:, -1]
    assert none == by_spot == 0 and 0.025 < by_vol < 0.05 and 0.01 < by_correlation < 0.03


@pytest.mark.slow
def test_a_worst_of_on_the_dow_matches_a_simulation_of_all_its_members(dow_fit):
    model, stocks = dow_fit.model, ["UNH", "MSFT"]
    whole = model.basket("DJX", 1.0)
    normals = np.random.default_rng(0).standard_normal((400_000, whole.dimensions))
    draws, amounts = (
        np.asarray(whole.member_sampler(1.0)(jax.device_put(normals))[0]),
        whole.amounts(1.0),
    )
    growth, rows = np.asarray(whole.growth(1.0)), [model.members.index(name) for name in stocks]
    index = draws @ np.asarray(amounts / amounts.sum()) * growth[-1]
    worst = np.minimum(index, (draws[:, rows] * growth[rows]).min(axis=1))
    trade = worst_put("DJX", *stocks)
    for method in ("quadrature", "mc", "joint-mc"):
        value = elv.price(model, trade, method=method).value
        assert value == pytest.approx(np.maximum(0.9 - worst, 0).mean(), abs=1.5e-3)


@pytest.mark.slow
def test_an_index_legs_vega_matches_a_refit_and_a_traced_calibration(small_fit, small_market):
    trade, market = worst_put("INDEX", "S01"), small_market
    own = np.concatenate([np.full(len(p.vols), p.ticker == "INDEX") for p in market.slices])

    def value(points):
        model = elv.calibrate(market.with_vols(market.vols + 0.01 * points * own)).model
        return elv.price(model, trade).value

    vega = elv.greeks(small_fit.model, trade, "vega").vega["INDEX"]
    assert vega == pytest.approx(float(value(0.1) - value(-0.1)) / 0.2, rel=0.02)
    assert vega == pytest.approx(float(jax.grad(value)(0.0)), rel=1e-3)


@pytest.mark.slow
def test_a_foreign_index_is_fitted_as_its_members_and_held_as_one_leg(small_fit, small_market):
    terms = dict.fromkeys(small_market.spots, QuantoTerms(0.01, 0.1, -0.3))
    model = elv.calibrate(dataclasses.replace(small_market, quanto=terms)).model
    assert model.holdings("INDEX") == ("INDEX",)
    ours, domestic = (one.kernels.kernels.correlations for one in (model, small_fit.model))
    np.testing.assert_allclose(ours, domestic, atol=1e-4)
    put = elv.European(basket="INDEX", type="put", strike="100%", expiry=1.0)
    vega = elv.greeks(model, put, "vega").vega
    assert vega["INDEX"] == pytest.approx(sum(vega.values())) == pytest.approx(3.9, rel=0.05)

"""The calibration under JAX's transforms, against calibrating again."""

import dataclasses

import jax
import numpy as np
import pytest

import elvjax as elv
from elvjax.calibration.refit import refit
from tests.calibration.markets import only

pytestmark = pytest.mark.filterwarnings("ignore::elvjax.ElvWarning")

FIVE = {"basket": "UNH,HD,GS,MSFT,CRM", "strike": "100%", "expiry": "1y"}
TRADES = {
    "european": elv.European(type="call", **FIVE),
    "barrier": elv.Barrier(type="put", barrier="75%", knock="down-and-out", **FIVE),
    "asian": elv.Asian(type="call", fixings=12, **FIVE),
    "asian put": elv.Asian(type="put", fixings=12, **FIVE | {"strike": "90%"}),
}
THREE = elv.European(basket="S01,S02,S03", type="put", strike="90%", expiry="1y")


def tilt(market, ticker):
    return np.concatenate([(part.ticker == ticker) * part.log_moneyness for part in market.slices])


def read_afresh(market, vols):
    """The market at these vols as if it had been read so, which is calibrated from scratch."""
    return dataclasses.replace(market.with_vols(vols), _move=None)


def slope_by_refitting(market, trade, direction, step=0.01, **options):
    up, down = (
        elv.calibrate(read_afresh(market, market.vols + move * direction), **options).model
        for move in (step, -step)
    )
    return (elv.price(up, trade).value - elv.price(down, trade).value) / (2 * step)


def valuation(market, trade, **options):
    def value(vols):
        return elv.price(elv.calibrate(market.with_vols(vols), **options).model, trade).value

    return value


def test_other_vols_move_the_bids_and_asks_along(small_market):
    moved = small_market.with_vols(small_market.vols + 0.01).with_vols(small_market.vols + 0.02)
    before, after = small_market.slices[-1], moved.slices[-1]
    assert moved.vols == pytest.approx(small_market.vols + 0.02)
    assert after.bid_vols == pytest.approx(before.bid_vols + 0.02)
    assert after.ask_vols == pytest.approx(before.ask_vols + 0.02)
    assert only(moved, "1y").move is None
    with pytest.raises(elv.InputError, match="one vol for each"):
        small_market.with_vols(np.ones(3))


def test_pitfall_a_models_gradient_has_no_leaf_for_its_quotes(small_fit):
    (stamp,) = jax.tree.leaves(small_fit.model.source)
    assert np.ndim(stamp) == 0


def test_pitfall_other_traced_input_is_refused(small_market):
    def through_spot(spot):
        spots = {**small_market.spots, "S01": spot}
        return elv.calibrate(dataclasses.replace(small_market, spots=spots)).model.spots[0]

    with pytest.raises(elv.InputError, match="with_vols"):
        jax.grad(through_spot)(100.0)
    with pytest.raises(elv.InputError, match="traced correlation"):
        jax.jit(lambda rho: elv.calibrate(small_market, correlation=rho).model)(0.5)
    with pytest.raises(elv.InputError, match="traced kernel"):
        jax.jit(lambda rho: elv.calibrate(small_market, kernel=elv.Gaussian(rho)).model)(0.5)


def test_refitting_at_a_models_own_quotes_changes_no_bit(small_fit):
    model = small_fit.model
    again = refit(model, model.source.quoted_vols)
    jax.tree.map(np.testing.assert_array_equal, again, model)


@pytest.mark.parametrize(
    "options",
    [
        {"smile": "sabr", "kernel": "gaussian"},
        {"kernel": "stochastic-vol-no-jumps"},
        {"objective": "moments"},
        {"paper": True},
    ],
    ids=["sabr", "stochastic-vol", "moments", "paper"],
)
@pytest.mark.slow
def test_pitfall_every_method_has_the_derivative_of_a_refit(options):
    """The slices are out of order, as a user's may be."""
    market = elv.synthetic_market(expiries=["1y"])
    market = dataclasses.replace(market, slices=market.slices[::-1])
    gradient = jax.grad(valuation(market, THREE, **options))(market.vols)
    for ticker in ("INDEX", "S01"):
        direction = np.concatenate([(p.ticker == ticker) * p.vols for p in market.slices])
        again = slope_by_refitting(market, THREE, direction, **options)
        assert gradient @ direction == pytest.approx(again, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("name", TRADES)
def test_the_dows_gradient_matches_a_refit_along_a_tilt(dow_market, name):
    gradient = jax.grad(valuation(dow_market, TRADES[name]))(dow_market.vols)
    for ticker in ("DJX", "UNH"):
        direction = tilt(dow_market, ticker)
        # At the money the slope along a tilt is near zero, so a longer step shows its curvature.
        again = slope_by_refitting(dow_market, TRADES[name], direction, step=0.003)
        print(name, ticker, gradient @ direction, again)
        assert gradient @ direction == pytest.approx(again, rel=0.03)


@pytest.mark.slow
def test_a_batch_of_ten_markets_equals_ten_calls(dow_market):
    value = valuation(dow_market, TRADES["european"])
    batch = dow_market.vols[None, :] * np.linspace(0.96, 1.05, 10)[:, None]
    each = [value(vols) for vols in batch]
    assert jax.jit(jax.vmap(value))(batch) == pytest.approx(np.array(each), rel=1e-5)


@pytest.mark.slow
def test_forward_mode_and_the_risk_to_quotes_agree_with_the_gradient(dow_market, dow_fit):
    value, direction = valuation(dow_market, TRADES["european"]), tilt(dow_market, "DJX")
    gradient = jax.grad(value)(dow_market.vols)
    assert jax.jvp(value, (dow_market.vols,), (direction,))[1] == pytest.approx(
        gradient @ direction
    )
    vega = elv.greeks(dow_fit.model, TRADES["european"], "vega").vega["DJX"]
    of_index = np.concatenate([[p.ticker == "DJX"] * len(p.vols) for p in dow_market.slices])
    assert vega == pytest.approx(float(gradient @ of_index) / 100, rel=2e-3)


def test_a_traced_fit_has_a_model_and_no_scores(small_market):
    def converged(vols):
        fit = elv.calibrate(small_market.with_vols(vols))
        with pytest.raises(elv.InputError, match="under jit"):
            _ = fit.verdict
        return fit.converged

    assert jax.eval_shape(converged, small_market.vols).dtype == bool

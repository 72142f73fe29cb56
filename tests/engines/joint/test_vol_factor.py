"""The members' common vol factor: fitted to an index, or given with a correlation."""

import dataclasses

import numpy as np
import pytest

import elvjax as elv

pytestmark = pytest.mark.filterwarnings("ignore::elvjax.ElvWarning")

TERMS = {"expiry": 1.0, "observations": 4, "coupon": 0.03, "coupon_barrier": 0.8, "knock_in": 0.8}
PAIR = elv.Autocallable(basket="A,B", underlying="worst-of", **TERMS)
ROUGH = {"paths": 2**15, "resolution": 0.5}


def bumped_delta(model, note, ticker, **options):
    """Per unit of the spot's logarithm."""

    def value(move):
        spots = model.spots.at[model.tickers.index(ticker)].multiply(1 + move)
        return elv.price(dataclasses.replace(model, spots=spots), note, **options).value

    return (value(0.02) - value(-0.02)) / 0.04


def refitted_vega(market, note, ticker, points, **options):
    own = np.concatenate([np.full(len(s.vols), s.ticker == ticker) for s in market.slices])

    def value(move):
        refitted = elv.calibrate(market.with_vols(market.vols + move * own)).model
        return elv.price(refitted, note, **options).value

    return (value(points / 100) - value(-points / 100)) / (2 * points)


@pytest.mark.slow
def test_an_index_fitted_notes_delta_and_index_vega_are_a_refits(small_market, small_fit):
    model, (index,) = small_fit.model, small_market.indices
    initial = {ticker: small_market.spots[ticker] for ticker in model.members[:3]}
    note = dataclasses.replace(PAIR, basket=dict.fromkeys(initial, 1), initial=initial)
    found = elv.greeks(model, note, "delta,vega", **ROUGH)
    assert 0.1 < found.price.vol_factor < 0.9
    held, first = ROUGH | {"vol_factor": found.price.vol_factor}, model.members[0]
    assert elv.price(model, note, **held).value == pytest.approx(found.price.value, abs=1e-12)
    delta = bumped_delta(model, note, first, **held)
    assert found.delta[first] * initial[first] == pytest.approx(delta, rel=0.1)
    vega = refitted_vega(small_market, note, index, 0.5, **held)
    assert found.vega[index] == pytest.approx(vega, rel=0.2)


@pytest.fixture(scope="module")
def model():
    return elv.lognormal_model({"A": 100.0, "B": 40.0}, [0.2, 0.3], 0.6)


def test_with_a_given_correlation_it_keeps_every_smile(model):
    fit = elv.path_fit(model, "A,B", 1.0, underlying="worst-of", vol_factor=0.5, **ROUGH)
    assert fit.vol_factor == 0.5
    assert np.abs(list(fit.member_errors.values())).max() < 0.006


def test_paths_that_miss_a_smile_by_two_points_are_refused(model):
    with pytest.raises(elv.InputError, match=r"miss a member's smile.*lower `vol_factor`"):
        elv.price(model, PAIR, vol_factor=1.5, **ROUGH)


def test_pitfall_no_engine_ignores_a_stochastic_vol(model):
    with pytest.raises(elv.InputError, match="`vol_factor`"):
        elv.price(model, PAIR, stochastic_vol=elv.StochasticLocalVol())
    alone = dataclasses.replace(
        PAIR, basket="A", underlying="basket", coupon_barrier=80, knock_in=80
    )
    with pytest.raises(elv.InputError, match=r"Use joint-mc.*`stochastic_vol`"):
        elv.price(model, alone, method="pde", vol_factor=0.5)
    put = elv.European(basket="A,B", underlying="worst-of", type="put", strike=0.9, expiry=1.0)
    with pytest.raises(elv.InputError, match=r"Use joint-mc.*would move this price"):
        elv.price(model, put, method="quadrature", vol_factor=0.5)
    for size in (-0.1, 50, "large"):
        with pytest.raises(elv.InputError, match="`vol_factor` is"):
            elv.price(model, PAIR, vol_factor=size)


@pytest.mark.slow
def test_pitfall_opposite_shocks_to_the_correlation_give_opposite_profits(small_fit):
    note = dataclasses.replace(PAIR, basket=dict.fromkeys(small_fit.model.members[:3], 1))
    shocks = {"up": {"correlation": 0.02}, "down": {"correlation": -0.02}}
    ((up, down),) = elv.scenarios(small_fit.model, [note], shocks).pnl
    assert up > 0 and down == pytest.approx(-up, rel=0.3)

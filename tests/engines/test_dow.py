"""The real Dow: the engines against the quadrature, and Greeks against bumping."""

import dataclasses

import numpy as np
import pytest

import elvjax as elv
from tests.cases import moved, vol_errors

pytestmark = pytest.mark.filterwarnings("ignore::elvjax.ElvWarning")

FIVE = "UNH,HD,GS,MSFT,CRM"
TERMS = {"basket": FIVE, "type": "call", "strike": "100%", "expiry": "1y"}
PRODUCTS = [
    elv.European(**TERMS),
    elv.Barrier(**TERMS, barrier="130%", knock="up-and-out"),
    elv.Asian(**TERMS, fixings=12),
]
QUOTED = [1 / 12, 1 / 6, 0.25, 0.5, 1.0, 1.5, 2.0]
BETWEEN = [0.1, 0.2, 0.4, 0.75, 1.25, 1.75]
BUMP = 0.001


@pytest.mark.parametrize("basket", ["DJX", FIVE, *FIVE.split(",")])
def test_the_grid_reprices_vanillas_within_2_bp(dow_fit, basket):
    errors = np.array([vol_errors(dow_fit.model, basket, years, 5) for years in QUOTED + BETWEEN])
    assert np.abs(errors).max() < 2, errors.round(1)


@pytest.mark.parametrize("basket", ["DJX", pytest.param(FIVE, marks=pytest.mark.slow)])
def test_the_grid_reprices_vanillas_within_5_bp_under_stochastic_vol(dow_fit, basket):
    factor = elv.StochasticLocalVol()
    errors = [vol_errors(dow_fit.model, basket, t, 3, stochastic_vol=factor) for t in (0.1, 2)]
    assert np.abs(errors).max() < 5, np.round(errors, 1)


@pytest.mark.parametrize("basket", ["DJX", pytest.param(FIVE, marks=pytest.mark.slow)])
def test_paths_reprice_vanillas_within_three_standard_errors(dow_fit, basket):
    trades = [
        elv.European(basket=basket, type=kind, strike=strike, expiry=expiry)
        for expiry, low, high in [("1m", "90%", "106%"), (0.75, "75%", "120%"), (2, "60%", "140%")]
        for kind, strike in [("put", low), ("call", "100%"), ("call", high)]
    ]
    exact, sampled = (
        elv.price_book(dow_fit.model, trades, method=name)
        for name in ("quadrature", "local-vol-mc")
    )
    scores = [
        (one.price.value - other.price.value) / one.price.std_error
        for one, other in zip(sampled, exact, strict=True)
    ]
    assert np.abs(scores).max() < 3, np.round(scores, 1)


def bumped(market, ticker, by):
    def shift(part):
        vols = {key: getattr(part, key) + by for key in ("vols", "bid_vols", "ask_vols")}
        return dataclasses.replace(part, **vols) if part.ticker == ticker else part

    return dataclasses.replace(market, slices=tuple(map(shift, market.slices)))


SLOW_BUT_THE_FIRST = [PRODUCTS[0], *(pytest.param(p, marks=pytest.mark.slow) for p in PRODUCTS[1:])]


@pytest.fixture(scope="module")
def refitted(dow_market):
    """For two tickers, the models with its quotes bumped up and down."""
    return {
        ticker: [elv.calibrate(bumped(dow_market, ticker, by)).model for by in (BUMP, -BUMP)]
        for ticker in ("DJX", "UNH")
    }


@pytest.mark.parametrize("product", SLOW_BUT_THE_FIRST, ids=lambda product: product.product)
def test_vega_matches_calibrating_again(dow_fit, refitted, product):
    vega = elv.greeks(dow_fit.model, product, "vega").vega
    for ticker, both in refitted.items():
        up, down = (elv.price(one, product).value for one in both)
        assert vega[ticker] == pytest.approx(0.01 * (up - down) / (2 * BUMP), rel=0.02)


@pytest.mark.parametrize("product", SLOW_BUT_THE_FIRST[:2], ids=lambda product: product.product)
def test_delta_gamma_and_cross_gamma_match_moving_the_spots(dow_fit, product):
    model, step = dow_fit.model, 10.0
    spot = float(elv.smile(model, FIVE, 1, moneyness=1).spot)
    levels = {"strike": spot} | ({"barrier": 1.3 * spot} if product.product == "barrier" else {})
    product = dataclasses.replace(product, **levels)
    greeks = elv.greeks(model, product, "delta,gamma,cross_gamma,kernel")
    steps = (-step, 0, step)
    values = np.array(
        [[elv.price(moved(model, UNH=a, CRM=b), product).value for b in steps] for a in steps]
    )
    slope, bend = np.array([-1, 0, 1]) / (2 * step), np.array([1, -2, 1]) / step**2
    assert greeks.delta["UNH"] == pytest.approx(slope @ values[:, 1], abs=5e-4)
    assert greeks.gamma["CRM"] == pytest.approx(bend @ values[1], rel=0.01)
    assert greeks.cross_gamma["UNH"]["CRM"] == pytest.approx(slope @ values @ slope, rel=0.01)

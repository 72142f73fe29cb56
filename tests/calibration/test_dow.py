"""The fit to the Dow of 8 December 2021. Bounds are in vol, as decimals."""

import dataclasses

import numpy as np
import pytest

import elvjax as elv
from tests.calibration.markets import changed, only

pytestmark = pytest.mark.filterwarnings("ignore::elvjax.ElvWarning")


def test_the_members_fit(dow_fit):
    errors = np.concatenate([fit.errors for fit in dow_fit.members])
    assert len(errors) == 2310
    assert np.sqrt(np.mean(errors**2)) <= 5e-4 and np.abs(errors).max() <= 25e-4


def test_the_index_fits_inside_every_spread(dow_fit):
    assert dow_fit.converged and not dow_fit.warnings
    assert len(dow_fit.indices) == 7 and max(fit.rms for fit in dow_fit.indices) <= 20e-4
    assert np.concatenate([fit.inside for fit in dow_fit.indices]).tolist() == [True] * 55


def test_strikes_that_the_fit_has_not_seen(dow_market, dow_fit):
    def every_other(part):
        keys = ("strikes", "vols", "bid_vols", "ask_vols")
        return dataclasses.replace(part, **{key: getattr(part, key)[::2] for key in keys})

    model = elv.calibrate(changed(dow_market, "DJX", every_other)).model
    for part in (fit.quotes for fit in dow_fit.indices):
        errors = elv.smile(model, "DJX", part.years, strikes=part.strikes).vols - part.vols
        assert np.sqrt(np.mean(errors[1::2] ** 2)) <= (50e-4 if part.years < 0.2 else 20e-4)


def test_the_density_is_positive_and_has_no_spike(dow_fit):
    """Over a twentieth of a standard deviation, a smooth density is close to straight."""
    for part in (fit.quotes for fit in dow_fit.indices):
        deviation = np.interp(part.forward, part.strikes, part.vols) * np.sqrt(part.years)
        strikes = part.forward * (1 + deviation * np.arange(-2.4, 2.35, 0.05))
        vols = elv.smile(dow_fit.model, "DJX", part.years, strikes=strikes).vols
        density = np.diff(elv.black_price(part.forward, strikes, part.years, vols), 2)
        assert density.min() > 0
        assert np.abs(np.diff(density, 2)).max() < 0.02 * density.max(), part.label


def test_parity_holds_to_1e_10_of_the_forward(dow_fit):
    terms = {"basket": "DJX", "strike": 330.0, "expiry": 0.8}
    call, put = (elv.price(dow_fit.model, elv.European(type=t, **terms)).value for t in "cp")
    forward = dow_fit.model.basket("DJX").forward(0.8)
    assert abs(call - put - (forward - 330)) < 1e-10 * forward


@pytest.mark.parametrize("kernel", ["merton", "stochastic-vol"])
@pytest.mark.slow
def test_other_kernels_fit_from_one_year_on(dow_market, kernel):
    fit = elv.calibrate(only(dow_market, "1y", "18m", "2y"), kernel=kernel)
    assert fit.converged and max(part.rms for part in fit.indices) <= 10e-4


@pytest.mark.slow
def test_risk_by_quote_adds_up_by_expiry_and_by_ticker(dow_fit):
    five = elv.European(basket="UNH,HD,GS,MSFT,CRM", type="call", strike="100%", expiry="1y")
    risk = elv.greeks(dow_fit.model, five, ["vega", "quotes", "fixed_kernel_vega"])
    assert len(risk.quotes.vega) == 2387
    # A European at a quoted expiry feels the others only through the surface's ties.
    by_expiry = {key[1]: vega for key, vega in risk.quotes.by_expiry().items() if key[0] == "DJX"}
    assert sum(by_expiry.values()) == pytest.approx(risk.vega["DJX"])
    assert by_expiry["1y"] == pytest.approx(risk.vega["DJX"], rel=0.05)
    assert risk.fixed_kernel_vega["DJX"] == risk.fixed_kernel_vega["M10"] == 0 > risk.vega["M10"]

import jax
import numpy as np
import pandas as pd
import pytest

import elvjax as elv
from tests.cases import flat, pair, skewed, vol_errors


def two_expiries(early, late):
    marginals = {t: elv.Marginal.lognormal(vol * t**0.5) for t, vol in [(0.5, early), (1.0, late)]}
    return elv.build_model({"A": 100.0}, marginals, elv.Gaussian(0.0))


def test_a_flat_smile_has_its_own_vol_at_every_time_and_level():
    surface = elv.local_vol(flat(rate=0.05, dividends=0.02), "A", "2y")
    vols = surface.vols([0.0, 0.01, 1.0, 2.0], [1.0, 70.0, 100.0, 140.0, 1e4])
    assert vols.shape == (4, 5)
    np.testing.assert_allclose(vols, 0.2, atol=2e-5)
    assert surface.forward(2.0) == pytest.approx(100 * np.exp(0.06))
    assert "relative" in repr(surface)
    with pytest.raises(elv.InputError, match="runs from 0 to 2 years"):
        surface.vols(3.0, 100.0)


def test_the_local_vol_is_dupires_from_differences_of_prices():
    model, years, strikes = skewed(), 0.7, np.array([70.0, 90.0, 100.0, 115.0])

    def calls(years, strikes):
        terms = {"basket": "A", "type": "call", "expiry": years}
        return np.array([elv.price(model, elv.European(**terms, strike=k)).value for k in strikes])

    low, middle, high = (calls(years, strikes + step) for step in (-0.5, 0.0, 0.5))
    rise = (calls(years + 1e-3, strikes) - calls(years - 1e-3, strikes)) / 2e-3
    drift = 0.02 * strikes * (high - low) + 0.01 * middle
    dupire = np.sqrt(2 * (rise + drift) / (strikes**2 * (high - 2 * middle + low) / 0.25))
    np.testing.assert_allclose(elv.local_vol(model, "A", 1).vols(years, strikes), dupire, rtol=3e-3)


def test_the_surface_is_differentiable_in_the_model():
    def vol(vol):
        return elv.local_vol(flat(vol=vol), "A", 1).vols(0.5, 90.0)

    assert jax.jvp(vol, (0.2,), (1.0,))[1] == pytest.approx(1, abs=1e-3)


def test_between_two_flat_smiles_the_vol_is_the_forward_vol():
    vols = elv.local_vol(two_expiries(0.2, 0.25), "A", 1).vols([0.3, 0.75], 95.0)
    np.testing.assert_allclose(vols, [0.2, np.sqrt(2 * 0.25**2 - 0.2**2)], atol=1e-4)


def test_pitfall_a_calendar_arbitrage_is_repaired_reported_and_paid_back_later():
    model = two_expiries(0.3, 0.2)
    with pytest.warns(elv.ElvWarning, match=r"basket of A .* arbitrage .* 0\.5 to 1 years"):
        surface = elv.local_vol(model, "A", 2)
    assert surface.repairs[np.asarray(surface.knots) == 1] > 0
    assert 0 < surface.vols(0.75, 100.0) < 0.03
    with pytest.warns(elv.ElvWarning):
        assert np.abs(vol_errors(model, "A", 2.0)).max() < 10


def test_pitfall_there_is_no_kink_where_the_quotes_end():
    smile = list(zip([80, 90, 100, 110, 120], [0.28, 0.24, 0.21, 0.19, 0.18], strict=True))
    rows = [("A", expiry, strike, vol, 100.0) for expiry in ("6m", "1y") for strike, vol in smile]
    quotes = pd.DataFrame(rows, columns=["ticker", "expiry", "strike", "vol", "spot"])
    surface = elv.local_vol(
        elv.calibrate(elv.read_market(quotes, rate=0), correlation=0).model, "A", 1
    )
    vols = np.asarray(surface.vols(0.75, np.arange(70.0, 90.5, 0.5)))
    assert np.all((vols > 0.2) & (vols < 0.7))
    assert np.abs(np.diff(vols, 2)).max() < 0.1 * np.abs(np.diff(vols)).mean()


def test_a_spread_has_an_absolute_vol_that_starts_as_that_of_its_legs():
    surface = elv.local_vol(pair(), "A=1,B=-2", 1)
    assert surface.absolute
    assert surface.vols(0.0, 0.0) == pytest.approx(np.sqrt(20**2 + 30**2 - 20 * 30), rel=5e-3)


def test_merton_parameters_can_be_linear_between_expiries():
    def merton(share):
        return elv.Merton(0.1, 0.2 + 0.4 * share, 0.25, -0.1 - 0.2 * share, 0.05)

    model = elv.with_kernel(pair(), {0.5: merton(0), 1.5: merton(1)})
    linear = elv.with_interpolation(model, "parameters")
    halfway = elv.with_kernel(pair(), {1.0: merton(0.5), 2.0: merton(0)})
    halfway = elv.with_interpolation(halfway, "parameters")
    vols = [elv.smile(one, "A,B", 1, moneyness=[0.8, 1.2]).vols for one in (linear, halfway)]
    np.testing.assert_allclose(*vols, atol=1e-10)
    assert np.abs(vol_errors(linear, "A,B", 1.0)).max() < 2
    with pytest.raises(elv.InputError, match="kernel is Gaussian"):
        elv.with_interpolation(pair(), "parameters")

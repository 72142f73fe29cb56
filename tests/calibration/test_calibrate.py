import dataclasses

import jax
import numpy as np
import optax
import pytest

import elvjax as elv
from tests.calibration.markets import changed, only, scaled


def test_a_market_made_by_another_model_is_fitted_inside_its_spreads(small_fit):
    assert small_fit.converged and not small_fit.warnings
    assert all(fit.inside.all() and fit.rms < 1e-3 for fit in small_fit.indices)
    assert "INDEX" in repr(small_fit) and len(small_fit.to_frame()) == 8


def test_the_model_gives_the_indexs_own_forward_and_the_fits_vols(small_fit):
    fit = small_fit.indices[3]
    smile = elv.smile(small_fit.model, "INDEX", fit.quotes.years, strikes=fit.quotes.strikes)
    assert smile.forward == pytest.approx(fit.quotes.forward, rel=1e-12)
    assert smile.vols == pytest.approx(fit.vols, abs=1e-10)


def test_yesterdays_model_saves_steps_and_changes_nothing(small_market, small_fit):
    market = changed(small_market, "INDEX", scaled(1.01))
    cold, warm = elv.calibrate(market), elv.calibrate(market, start=small_fit.model)
    assert sum(fit.steps for fit in warm.indices) < sum(fit.steps for fit in cold.indices)
    for one, other in zip(cold.indices, warm.indices, strict=True):
        assert one.vols == pytest.approx(other.vols, abs=1e-6)


def test_an_index_beyond_its_members_gets_the_best_fit_and_a_warning(small_market):
    market = changed(only(small_market, "1y"), "INDEX", scaled(2.0))
    with pytest.warns(elv.ElvWarning, match=r"cannot produce INDEX.*1y.*too low"):
        fit = elv.calibrate(market, accept_bad_fit=True)
    implied = elv.smile(fit.model, "INDEX", 1.0, moneyness=1.0, correlations=True).correlations
    assert implied[0] > 0.9


def test_a_search_cut_short_says_so(small_market):
    with pytest.warns(elv.ElvWarning) as caught:
        assert not elv.calibrate(only(small_market, "1y"), most_steps=2).converged
    assert any("did not converge at INDEX 1y" in str(warning.message) for warning in caught)


@pytest.mark.filterwarnings("ignore::elvjax.ElvWarning")
@pytest.mark.slow
def test_any_optax_optimiser_finds_the_correlation_behind_a_smile(small_market, small_fit):
    truth = elv.with_kernel(small_fit.model, elv.Gaussian(0.37))

    def own_smile(part):
        vols = elv.smile(truth, "INDEX", part.years, strikes=part.strikes).vols
        return dataclasses.replace(part, vols=vols, bid_vols=vols - 1e-3, ask_vols=vols + 1e-3)

    market = changed(only(small_market, "1y"), "INDEX", own_smile)
    fit = elv.calibrate(market, kernel="gaussian", optimizer=optax.adam(0.05), most_steps=400)
    assert fit.model.kernels.kernels.correlation[0] == pytest.approx(0.37, abs=1e-3)


def flat_market(*smiles):
    strikes, none = np.linspace(80, 120, 5), np.full(5, np.nan)
    slices = (
        elv.Slice("ACME", years, label, 100.0, strikes, np.full(5, vol), none, none)
        for years, label, vol in smiles
    )
    return elv.Market({"ACME": 100.0}, tuple(slices))


def test_pitfall_a_calendar_arbitrage_names_the_ticker_and_both_expiries():
    with pytest.warns(elv.ElvWarning, match=r"ACME 1y at .* \(against 6m\)"):
        elv.calibrate(flat_market((0.5, "6m", 0.3), (1.0, "1y", 0.2)))


@pytest.mark.parametrize(
    ("smiles", "options", "message"),
    [
        ([(1.0, "1y", -0.2)], {}, "ACME 1y.*positive vol"),
        ([(1.0, "1y", np.nan)], {}, "ACME 1y.*positive vol"),
        ([(1.0, "1y", 0.2)] * 2, {}, "twice"),
        ([], {}, "no quotes for ACME"),
        ([(1.0, "1y", 0.2)], {"smile": "sabre"}, "sabr"),
        ([(1.0, "1y", 0.2)], {"kernel": "merton"}, "--index"),
    ],
)
def test_bad_input_is_refused_with_its_place(smiles, options, message):
    with pytest.raises(elv.InputError, match=message):
        elv.calibrate(flat_market(*smiles), **options)


@pytest.mark.parametrize(("basket", "message"), [({"S1": 1}, "S1"), ({"S01": 0}, "empty")])
def test_bad_baskets_are_refused(small_fit, basket, message):
    with pytest.raises(elv.InputError, match=message):
        small_fit.model.basket(basket)


@pytest.mark.slow
def test_a_calibrated_model_works_under_a_callers_grad(small_fit):
    option = elv.European(basket="INDEX", type="put", strike=950.0, expiry=0.7)
    gradient = jax.jit(jax.grad(lambda model: elv.price(model, option).value))(small_fit.model)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    delta = elv.greeks(small_fit.model, option, "delta").delta["INDEX"]
    assert gradient.spots[-1] == pytest.approx(delta)


@pytest.mark.parametrize(
    "build",
    [
        lambda: elv.lognormal_model({"A": 1.0}, 0.2, yields={"B": 0.01}),
        lambda: elv.lognormal_model({"A": 1.0, "B": 1.0}, [0.2, 0.2, 0.2]),
        lambda: elv.with_kernel(
            elv.lognormal_model({"A": 1.0}, 0.2), elv.MatrixGaussian(np.eye(2))
        ),
        lambda: elv.with_interpolation(elv.lognormal_model({"A": 1.0}, 0.2), "linear"),
    ],
)
def test_a_model_built_from_parts_that_do_not_match_is_refused(build):
    with pytest.raises(elv.InputError):
        build()

"""Calibration by optax, and what it reports of its own search."""

import dataclasses

import jax
import numpy as np
import optax
import pytest

import elvjax as elv
from elvjax.numerics.least_squares import optimizer_name
from tests.calibration.markets import only

pytestmark = pytest.mark.filterwarnings("ignore::elvjax.ElvWarning")

ADAM = optax.adam(optax.warmup_cosine_decay_schedule(0.0, 0.1, 20, 200))
PUT = elv.European(basket="S01,S02,S03", type="put", strike="90%", expiry="1y")


def test_pitfall_adam_with_a_warm_up_fits_the_dow_and_admits_being_cut_short(dow_market):
    market = only(dow_market, "1y")
    fit = elv.calibrate(market, optimizer=ADAM)
    losses = fit.losses["DJX 1y"]
    assert fit.indices[0].rms <= 15e-4
    assert losses[1] == losses[0] > 10 * losses.min() and len(losses) == fit.indices[0].steps

    with pytest.warns(elv.ElvWarning, match=r"did not converge at DJX 1y under .*adam") as caught:
        short = elv.calibrate(market, optimizer=ADAM, most_steps=3)
    assert not short.converged and not short.model.source.converged
    assert not any("cannot produce" in str(warning.message) for warning in caught)


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer", [optax.rprop(0.01), optax.MultiSteps(optax.adam(0.1), 2)], ids=["rprop", "multi"]
)
def test_pitfall_wrappers_and_rprop_leave_their_start(dow_market, optimizer):
    fit = elv.calibrate(only(dow_market, "1y"), optimizer=optimizer, most_steps=256)
    assert fit.indices[0].rms <= 15e-4


@pytest.mark.slow
@pytest.mark.parametrize("smile", ["spline", "sabr"])
def test_optax_fits_the_smiles_too(smile):
    market = elv.synthetic_market(3, expiries=["6m", "1y"])
    members = {name: market.spots[name] for name in market.members}
    slices = tuple(part for part in market.slices if part.ticker in members)
    market = elv.Market(members, slices, curve=market.curve)
    options = {"smile": smile, "correlation": 0.3}
    fit = elv.calibrate(market, smile_optimizer=optax.lbfgs(), most_steps=2000, **options)
    for ours, usual in zip(fit.members, elv.calibrate(market, **options).members, strict=True):
        assert ours.vols == pytest.approx(usual.vols, abs=5e-4)
    with pytest.warns(elv.ElvWarning, match="smiles did not converge under .*adam"):
        assert not elv.calibrate(market, smile_optimizer=ADAM, most_steps=3, **options).converged


@pytest.mark.long
def test_pitfall_a_fit_cut_short_has_no_vega_even_from_its_file(small_market, tmp_path):
    elv.save(elv.calibrate(small_market, most_steps=2).model, tmp_path / "model.json")
    with pytest.raises(elv.InputError, match="did not converge at S01 1m"):
        elv.greeks(elv.load(tmp_path / "model.json"), PUT, "vega")


def test_a_search_that_stopped_early_spoils_only_the_vegas_that_touch_it(small_fit):
    model, record = small_fit.model, small_fit.model.source.record
    stopped = dataclasses.replace(record, kernels_converged=np.unique(model.kernels.years) != 2.0)
    spoilt = dataclasses.replace(model, source=type(model.source)(stopped))
    assert elv.greeks(spoilt, PUT, "vega").vega == elv.greeks(model, PUT, "vega").vega
    with pytest.raises(elv.InputError, match="did not converge at INDEX 2y"):
        elv.greeks(spoilt, dataclasses.replace(PUT, expiry=1.8), "vega")


def test_pitfall_float64_may_be_switched_on_for_one_block(small_market, small_fit):
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            fit = elv.calibrate(dataclasses.replace(small_market))
    finally:
        jax.config.update("jax_enable_x64", True)
    np.testing.assert_allclose(fit.indices[0].vols, small_fit.indices[0].vols, atol=1e-12)


def test_an_optimiser_is_named_by_its_parts():
    assert optimizer_name(ADAM) == "the optax optimiser (adam, schedule)"
    assert "multisteps" in optimizer_name(optax.MultiSteps(optax.rprop(0.1), 2))


@pytest.mark.parametrize("options", [{"optimizer": "adam"}, {"most_steps": 0}, {"most_steps": 2.5}])
def test_bad_search_options_are_refused(small_market, options):
    with pytest.raises(elv.InputError, match="Give"):
        elv.calibrate(small_market, **options)

"""Greeks of a calibrated model: through the calibration, and against calibrating again."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import elvjax as elv
from elvjax.risk.quotes import price_uncertainty


def put(strike="95%", basket="INDEX"):
    return elv.European(basket=basket, type="put", strike=strike, expiry=1.0)


def quotes_of(market, ticker):
    return np.concatenate([np.full(len(p.vols), 1.0 * (p.ticker == ticker)) for p in market.slices])


def test_the_uncertainty_takes_each_quote_to_its_worse_side():
    vols, bids, asks = np.array([[0.2, 0.3, 0.4], [0.19, 0.28, np.nan], [0.23, 0.31, np.nan]])
    quotes = elv.Slice("A", 1.0, "1y", 100.0, np.array([90.0, 100, 110]), vols, bids, asks)
    found = price_uncertainty([quotes], np.array([2.0, -1.0, 1.0]))
    assert [found.down, found.up, found.covered] == pytest.approx([-2 - 1, 6 + 2, 0.75])
    draws = np.random.default_rng(0).uniform(bids[:2], asks[:2], (100_000, 2))
    assert found.std == pytest.approx(np.std(100 * draws @ [2.0, -1.0]), rel=0.01)
    bare = dataclasses.replace(quotes, bid_vols=np.full(3, np.nan))
    assert price_uncertainty([bare], np.ones(3)) is None


@pytest.mark.slow
def test_the_uncertainty_is_what_a_refit_at_those_sides_gives(small_market, small_fit):
    greeks = elv.greeks(small_fit.model, put(), "quotes,uncertainty")
    quotes = small_fit.model.source.quotes()
    vols, bids, asks = np.hstack([(p.vols, p.bid_vols, p.ask_vols) for p in quotes])
    np.testing.assert_array_equal(vols, small_market.vols)
    dearest = np.where(np.isnan(bids), vols, np.where(greeks.quotes.vega > 0, asks, bids))
    moved = elv.price(elv.calibrate(small_market.with_vols(dearest)).model, put()).value
    assert moved - greeks.price.value == pytest.approx(greeks.uncertainty.up, rel=0.1)
    assert "inside the quotes' spreads" in repr(greeks)


@pytest.mark.slow
def test_vegas_taken_together_are_those_taken_alone_and_scatter_as_their_errors_say(small_fit):
    def greeks(which, seed=0):
        options = {"method": "mc", "sampling": "random", "paths": 3000, "seed": seed}
        return elv.greeks(small_fit.model, put(basket="S01,S02"), which, **options)

    runs = [greeks("vega,fixed_kernel_vega,std_errors", seed) for seed in range(40)]
    for name in ("vega", "fixed_kernel_vega"):
        # The normals are drawn in float32, and two programs may round them differently.
        assert getattr(runs[0], name) == pytest.approx(getattr(greeks(name), name), abs=1e-8)
        values = [getattr(run, name)["S01"] for run in runs]
        errors = [run.std_errors[name]["S01"] for run in runs]
        # The scatter of 40 draws is itself uncertain by 11%.
        assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(np.std(values, ddof=1), rel=0.3)


def test_pitfall_the_vega_of_a_smile_that_did_not_converge_is_refused(small_fit):
    source = small_fit.model.source
    is_other = np.array([ticker != "S01" for ticker, _, _ in source.record.slices])
    record = dataclasses.replace(source.record, smiles_converged=is_other)
    model = dataclasses.replace(small_fit.model, source=type(source)(record))
    with pytest.raises(elv.InputError, match="did not converge at S01"):
        elv.greeks(model, put(basket="S01,S02,S03"), "vega")


@pytest.mark.slow
def test_vega_works_under_jit_and_vmap(small_fit):
    model, which = small_fit.model, "delta,vega,quotes,uncertainty"
    strikes = float(model.spots[-1]) * jnp.array([0.8, 1.0])
    batch = jax.jit(jax.vmap(lambda strike: elv.greeks(model, put(strike), which)))(strikes)
    alone = elv.greeks(model, put(float(strikes[1])), which)
    for found, wanted in zip(*map(jax.tree.leaves, (batch, alone)), strict=True):
        np.testing.assert_allclose(found[1], wanted, rtol=1e-6, atol=1e-9)
    assert batch.quotes.by_ticker()["INDEX"][1] == pytest.approx(alone.vega["INDEX"])


@pytest.mark.slow
def test_vanna_and_volga_are_what_a_refit_gives(small_market, small_fit):
    option, step = put("80%"), 0.25
    greeks = elv.greeks(small_fit.model, option, "vanna,volga")

    def refitted(points):
        vols = small_market.vols + 0.01 * points * quotes_of(small_market, "INDEX")
        model = elv.calibrate(small_market.with_vols(vols)).model
        found = elv.greeks(model, option, "delta,vega")
        return np.array([found.delta["INDEX"], found.vega["INDEX"]])

    bumped = (refitted(step) - refitted(-step)) / (2 * step)
    np.testing.assert_allclose([greeks.vanna["INDEX"], greeks.volga["INDEX"]], bumped, rtol=0.1)


@pytest.mark.slow
def test_a_model_out_of_a_compiled_calibration_has_the_vega_of_its_own_quotes(small_market):
    def model(vols):
        return elv.calibrate(small_market.with_vols(vols)).model

    vols = 1.1 * small_market.vols
    compiled, plain = (elv.greeks(f(vols), put(), "vega").vega for f in (jax.jit(model), model))
    assert compiled["INDEX"] == pytest.approx(plain["INDEX"], rel=0.01)

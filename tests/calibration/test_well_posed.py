"""The kernels' fit has one optimum and a sound derivative, in a calm and far from one."""

import dataclasses

import jax
import numpy as np
import pytest

import elvjax as elv
from experiments.index_vega import bumped
from tests.calibration.markets import changed

pytestmark = pytest.mark.filterwarnings("ignore::elvjax.ElvWarning")

OWN_PUT = elv.European(basket="DJX", type="put", strike="100%", expiry="1y")


def at_vols(part, vols):
    move = vols - part.vols
    return dataclasses.replace(
        part, vols=vols, bid_vols=part.bid_vols + move, ask_vols=part.ask_vols + move
    )


def at_correlation(market, correlation):
    """The market with its index's vols set to this implied correlation at every strike."""
    ((index, held),) = market.indices.items()
    values = np.array([held[name] * market.spots[name] for name in market.members])

    def implied(part):
        members = {p.ticker: p for p in market.slices if p.years == part.years}
        smiles = [members[name] for name in market.members]
        vols = [np.interp(part.log_moneyness, p.log_moneyness, p.vols) for p in smiles]
        risks = values[:, None] / values.sum() * vols
        variance = (1 - correlation) * np.sum(risks**2, 0) + correlation * risks.sum(0) ** 2
        return at_vols(part, np.sqrt(variance))

    return changed(market, index, implied)


def crashed(market):
    """Members at 80 to 120% at one month and half that by two years, with their smiles' shapes."""
    levels = dict(zip(market.members, np.linspace(0.8, 1.2, len(market.members)), strict=True))

    def stretched(part):
        level = levels.get(part.ticker, 1.0) * (12 * part.years) ** (-np.log(2) / np.log(24))
        factor = level / np.interp(0.0, part.log_moneyness, part.vols)
        strikes = part.forward * np.exp(factor * part.log_moneyness)
        return dataclasses.replace(at_vols(part, factor * part.vols), strikes=strikes)

    return dataclasses.replace(market, slices=tuple(map(stretched, market.slices)))


def test_pitfall_the_risk_to_the_indexs_quotes_is_a_hump_near_the_strike(dow_fit):
    put = elv.European(basket="UNH,HD,GS,MSFT,CRM", type="put", strike="95%", expiry="1y")
    risk = elv.greeks(dow_fit.model, put, "quotes").quotes
    of_index = np.array(risk.tickers) == "DJX"
    assert np.abs(risk.vega[of_index]).sum() <= 1.5 * risk.vega[of_index].sum()
    peak = np.argmax(risk.vega * of_index)
    assert risk.expiries[peak] == "1y"
    assert risk.strikes[peak] / dow_fit.market.spots["DJX"] == pytest.approx(0.95, abs=0.051)


def test_searches_from_far_apart_end_at_one_optimum_in_few_steps(dow_market, dow_fit):
    far = elv.calibrate(at_correlation(dow_market, 0.95)).model
    again = elv.calibrate(dow_market, start=far)
    assert max(part.steps for part in dow_fit.indices + again.indices) <= 60
    found = (fit.model.source.solution.kernel_parameters for fit in (again, dow_fit))
    np.testing.assert_allclose(*found, atol=0.01)


@pytest.mark.parametrize("correlation", [0.93, 0.97])
def test_pitfall_a_crash_converges(dow_market, correlation):
    fit = elv.calibrate(at_correlation(crashed(dow_market), correlation))
    assert all(part.converged and part.steps <= 60 for part in fit.indices)
    assert all(part.rms <= 0.01 * part.vols.mean() for part in fit.indices)


def test_pitfall_the_index_keeps_blacks_vega_near_a_correlation_of_1(dow_market):
    model = elv.calibrate(at_correlation(dow_market, 0.995)).model
    smile = elv.smile(model, "DJX", "1y", moneyness=1.0)
    black = jax.grad(elv.black_price, 3)(smile.forward, smile.spot, 1.0, smile.vols[0]) / 100
    assert elv.greeks(model, OWN_PUT, "vega").vega["DJX"] == pytest.approx(float(black), rel=0.05)


def test_pitfall_an_index_that_no_correlation_reaches_is_a_bad_fit(dow_market):
    with pytest.raises(elv.InputError, match="accept-bad-fit") as refusal:
        elv.calibrate(at_correlation(dow_market, 1.02))
    fit = refusal.value.fit
    assert fit.verdict == "bad" and fit.reasons[0].startswith("No correlation reaches DJX")


@pytest.mark.slow
def test_pitfall_an_index_of_two_names_has_the_vega_of_a_refit():
    market = elv.synthetic_market(2, expiries=["1m"])
    put = elv.European(basket="INDEX", type="put", strike="90%", expiry="1m")
    up, down = (elv.calibrate(bumped(market, "INDEX", move)).model for move in (0.05, -0.05))
    refitted = (elv.price(up, put).value - elv.price(down, put).value) / 0.1
    vega = elv.greeks(elv.calibrate(market).model, put, "vega").vega["INDEX"]
    assert vega == pytest.approx(refitted, rel=0.05)


@pytest.mark.slow
def test_pitfall_an_index_with_one_wild_member_is_fitted(dow_market, dow_fit):
    """The quotes are the model's own, under the Dow's kernels and with CRM flat at 180%."""
    wild = changed(dow_market, "CRM", lambda part: at_vols(part, np.full_like(part.vols, 1.8)))
    truth = dataclasses.replace(elv.calibrate(wild).model, kernels=dow_fit.model.kernels)

    def quoted(part):
        return at_vols(part, elv.smile(truth, "DJX", part.years, strikes=part.strikes).vols)

    fit = elv.calibrate(changed(wild, "DJX", quoted))
    assert fit.verdict == "good" and max(part.rms for part in fit.indices) <= 10e-4

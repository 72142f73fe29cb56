import dataclasses

import numpy as np
import pytest

import elvjax as elv
from elvjax.calibration.arbitrage import index_arbitrage, member_arbitrage, wing_grid
from elvjax.calibration.diagnostics import judged
from elvjax.calibration.verdict import index_shares, ranked
from elvjax.errors import Notice, collected
from elvjax.marginals.surface import MarginalSurface


def with_faults(fit, tickers, expiries=None, shift=0.0, **changes):
    def change(part):
        hit = part.quotes.ticker in tickers and (not expiries or part.quotes.label in expiries)
        return dataclasses.replace(part, vols=part.vols + shift, **changes) if hit else part

    groups = {name: tuple(map(change, getattr(fit, name))) for name in ("indices", "members")}
    return judged(dataclasses.replace(fit, **groups))


def test_a_clean_market_is_good_and_the_table_leads_with_it(small_fit):
    assert (small_fit.verdict, small_fit.reasons) == ("good", ())
    assert repr(small_fit).startswith("Verdict: good\n")


@pytest.mark.parametrize(
    ("tickers", "fault", "verdict", "reason"),
    [
        (["S02"], {"shift": 0.05}, "doubtful", "S02 1y (5.0)"),
        (["S02"], {"shift": np.nan}, "doubtful", "S02 1y (nan)"),
        (["S02"], {"calendar_arbitrage": 0.001}, "doubtful", "S02 1y (0.10)"),
        (["S02"], {"converged": False}, "doubtful", "did not converge"),
        (["INDEX"], {"shift": 0.015}, "doubtful", "(too high)"),
        (["INDEX"], {"shift": -0.04}, "bad", "(too low)"),
        (["INDEX"], {"calendar_arbitrage": 0.001}, "doubtful", "Calendar arbitrage"),
        (["INDEX"], {"calendar_arbitrage": 0.02}, "bad", "INDEX 1y (2.00)"),
        (["INDEX"], {"basis": 0.03}, "doubtful", "+3.0%"),
    ],
)
def test_each_fault_gives_its_verdict_and_reason(small_fit, tickers, fault, verdict, reason):
    fit = with_faults(small_fit, tickers, ["1y"], **fault)
    assert fit.verdict == verdict
    assert len(fit.reasons) == 1
    assert reason in fit.reasons[0]


def test_faults_in_much_of_the_index_are_bad_and_come_first(small_fit):
    fit = with_faults(small_fit, small_fit.model.members[:20], shift=0.05)
    fit = with_faults(fit, ["INDEX"], converged=False)
    assert fit.verdict == "bad"
    assert ["miss their quotes" in reason for reason in fit.reasons] == [True, False]


def test_a_saved_model_remembers_its_findings_and_a_price_names_those_that_touch_it(
    small_fit, tmp_path
):
    fit = with_faults(
        with_faults(small_fit, ["S02"], ["1y"], shift=0.05), ["INDEX"], converged=False
    )
    elv.save(fit.model, tmp_path / "model.json")
    model = elv.load(tmp_path / "model.json")
    assert (model.verdict, model.findings) == ("doubtful", fit.model.findings)

    def named(basket, expiry):
        with collected() as notices:
            elv.smile(model, basket, expiry, moneyness=[1.0])
        return {ticker for notice in notices if "fit of" in notice for ticker in notice.tickers}

    assert named("S02", "1y") == {"S02"}
    assert named("S02", "1w") == named("S01", "1y") == set()
    assert named({"S01": 1, "S03": 1}, "1y") == {"INDEX"}
    assert elv.lognormal_model({"A": 1.0}, 0.2).verdict is None


def test_warnings_are_ranked_by_the_share_of_the_index(small_fit):
    shares = index_shares(small_fit.market)
    light, *_, heavy = sorted(small_fit.model.members, key=shares.get)
    given = [Notice("light", [light]), Notice("heavy", [heavy]), "all"]
    assert ranked(given, small_fit.market) == ("all", "heavy", "light")
    assert sum(shares[name] for name in small_fit.model.members) == pytest.approx(1)


def test_the_arbitrage_between_flat_smiles_is_the_vol_that_the_later_lacks(small_market):
    """30% for a year needs 30% / sqrt(2) for two, and 20% is quoted."""
    years, vols = np.array([1.0, 2.0, 3.0]), np.array([0.3, 0.2, 0.2])
    lacking = [0.0, 0.3 / np.sqrt(2) - 0.2, 0.0]
    marginals = elv.Marginal.lognormal((vols * np.sqrt(years))[None, :])
    found = member_arbitrage(MarginalSurface(years[None, :], marginals))
    np.testing.assert_allclose(found, [lacking], atol=1e-6)

    parts = [dataclasses.replace(small_market.slices[0], years=time) for time in years]
    on_grid = np.broadcast_to(vols[:, None], wing_grid(parts).shape)
    np.testing.assert_allclose(index_arbitrage(parts, on_grid), lacking)

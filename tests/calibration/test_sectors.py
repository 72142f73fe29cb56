import dataclasses
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest

import elvjax as elv
from tests.basket.sampled import vol_gaps
from tests.basket.test_pattern import patterned
from tests.calibration.markets import changed, only

pytestmark = pytest.mark.filterwarnings("ignore::elvjax.ElvWarning")

BANKS = ["HDFCBANK", "ICICIBANK", "AXISBANK", "KOTAKBANK", "SBIN", "INDUSINDBK"]
APRIL = "2022-04-28"


@pytest.fixture(scope="module")
def truth(small_fit):
    """Skewed stocks under a full matrix with three blocks, which only Monte Carlo can price."""
    blocks = np.repeat([1, 2, 3, 0], [6, 8, 10, 6])
    within = np.array([0.3, 0.75, 0.6, 0.5])[blocks]
    matrix = np.where(np.eye(30), 1.0, np.where(blocks[:, None] == blocks, within, 0.3))
    return elv.with_kernel(small_fit.model, elv.MatrixGaussian(matrix)), matrix, blocks


def true_vols(model, *args, **kwargs):
    """On the usual number of paths, sampling alone moves these tests' errors by 0.05 points."""
    with mock.patch("elvjax.api.smile._PATHS", 2**21):
        return elv.smile(model, *args, **kwargs).vols


@pytest.fixture(scope="module")
def sector_market(small_market, truth):
    def sampled(part):
        vols = true_vols(truth[0], "INDEX", part.years, strikes=part.strikes)
        return dataclasses.replace(part, vols=vols, bid_vols=vols - 1e-3, ask_vols=vols + 1e-3)

    return changed(only(small_market, "1y"), "INDEX", sampled)


@pytest.fixture(scope="module")
def sector_model(sector_market, truth):
    return elv.calibrate(sector_market, correlation=truth[1]).model


def test_sector_baskets_come_back_within_0_3_points(truth, sector_model):
    model, _, blocks = truth
    for block in range(4):
        shares = dict.fromkeys(np.array(model.members)[blocks == block].tolist(), 1.0)
        moneyness = [0.8, 0.9, 1.0, 1.1, 1.2]
        true = true_vols(model, shares, "1y", moneyness=moneyness)
        ours = elv.smile(sector_model, shares, "1y", moneyness=moneyness).vols
        assert ours == pytest.approx(true, abs=3e-3), block


@pytest.mark.parametrize("names", [["S01"], ["S01", "S02"], ["S01", "S02", "S12", "S30"], "INDEX"])
def test_the_quadrature_with_a_pattern_agrees_with_sobol_within_3_bp(sector_model, names):
    shares = names if names == "INDEX" else dict.fromkeys(names, 1.0)
    gaps, errors = vol_gaps(sector_model, shares, 1.0, np.linspace(0.7, 1.3, 7), 2**19)
    assert np.abs(gaps).max() < 3 and errors.max() < 1.5, (gaps, errors)


def test_a_worst_of_honours_the_pattern(sector_model):
    option = elv.WorstOf(basket="S01,S02,S30", type="put", strike=0.9, expiry=1, on="performance")
    exact, sampled = (elv.price(sector_model, option, method=m) for m in ("quadrature", "mc"))
    assert abs(exact.value - sampled.value) < 3.5 * sampled.std_error
    plain = elv.price(patterned(sector_model, None), option)
    assert plain.value - exact.value > 20 * sampled.std_error


def test_labels_alone_bind_a_sector_and_state_their_strengths(sector_market, truth):
    labels = {
        name: f"block {block}" for name, block in zip(sector_market.members, truth[2], strict=True)
    }
    fit = elv.calibrate(dataclasses.replace(sector_market, sector_labels=labels))
    matrix = np.asarray(fit.model.basket("INDEX").correlation(1.0))
    assert matrix[0, 1:6].min() > matrix[0, 6:30].max() + 0.05
    assert any("0.28 within a sector" in warning for warning in fit.warnings)
    assert fit.indices[0].rms < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["gaussian", "merton", "stochastic-vol", "own"])
def test_every_kernel_takes_the_pattern(sector_market, truth, kernel):
    class Own(elv.Kernel):
        logit: float

        def states(self):
            return elv.Gaussian(jax.nn.sigmoid(self.logit)).states()

    kernel = Own(0.0) if kernel == "own" else kernel
    model = elv.calibrate(sector_market, correlation=truth[1], kernel=kernel).model
    shares = dict.fromkeys(model.members[:6], 1.0)
    true, ours = (elv.smile(each, shares, "1y", moneyness=1.0).vols for each in (truth[0], model))
    assert ours == pytest.approx(true, abs=3e-3)


@pytest.mark.slow
def test_risk_to_the_indexs_quotes_matches_a_refit(sector_market, truth):
    option = elv.European(basket="S01,S02,S03", type="put", strike="95%", expiry=1.0)

    def value(vols):
        model = elv.calibrate(sector_market.with_vols(vols), correlation=truth[1]).model
        return elv.price(model, option).value

    vols = sector_market.vols
    bump = np.concatenate([np.full(len(s.vols), s.ticker == "INDEX") for s in sector_market.slices])
    refitted = (value(vols + 1e-3 * bump) - value(vols - 1e-3 * bump)) / 2e-3
    assert float(jax.grad(value)(vols) @ bump) == pytest.approx(float(refitted), rel=0.03)


@pytest.mark.parametrize(
    ("choices", "cure"),
    [({"half_life": 60}, "--history"), ({"half_life": 0.25, "history": "closes"}, "trading days")],
)
def test_a_half_life_needs_a_history_and_a_number_of_days(small_market, choices, cure):
    if "history" in choices:
        choices = choices | {"history": small_market.history()}
    with pytest.raises(elv.InputError, match=cure):
        elv.calibrate(small_market, **choices)


@pytest.fixture(scope="module")
def nifty(data):
    """NIFTY and BANKNIFTY at the one expiry that is liquid in every member."""
    folder = data / "nifty_2022-04-01"
    weights = pd.read_csv(folder / "weights.csv")
    held = {"NIFTY": weights, "BANKNIFTY": weights[weights.ticker.isin(BANKS)]}
    market = elv.read_market(folder / "fo01APR2022bhav.csv", held, list(held), rate=0.04)
    return only(market, APRIL), folder / "closes.csv"


def rms_near_the_money(fit):
    moneyness = fit.quotes.strikes / fit.quotes.forward
    errors = (fit.vols - fit.quotes.vols)[(moneyness > 0.88) & (moneyness < 1.08)]
    return np.sqrt(np.mean(errors**2))


@pytest.mark.slow
@pytest.mark.xfail(strict=True, reason="the three lowest strikes are 2.01 to 2.08 points too low")
def test_history_prices_the_banks_within_2_points_of_quotes_never_seen(nifty):
    market, closes = nifty
    (banks,) = (part for part in market.slices if part.ticker == "BANKNIFTY")
    alone = dataclasses.replace(
        market,
        spots={name: spot for name, spot in market.spots.items() if name != "BANKNIFTY"},
        slices=tuple(part for part in market.slices if part is not banks),
        indices={"NIFTY": market.indices["NIFTY"]},
    )
    fit, shares = elv.calibrate(alone, history=closes), market.indices["BANKNIFTY"]
    ratios = banks.strikes / banks.forward
    near = abs(ratios - 1) <= 0.05
    strikes = ratios[near] * fit.model.basket(shares).forward(banks.years)
    vols = elv.smile(fit.model, shares, APRIL, strikes=strikes).vols
    assert vols == pytest.approx(banks.vols[near], abs=0.02)
    assert rms_near_the_money(fit.indices[0]) <= 2e-3


@pytest.mark.slow
@pytest.mark.xfail(strict=True, reason="Bank Nifty, on stand-in weights, is missed by 0.32 points")
def test_two_indices_are_fitted_together(nifty):
    broad, banks = elv.calibrate(nifty[0]).indices
    assert rms_near_the_money(broad) <= 3e-3 and rms_near_the_money(banks) <= 3e-3

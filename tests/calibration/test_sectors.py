import dataclasses

import numpy as np
import pandas as pd
import pytest

import elvjax as elv
from elvjax.calibration.returns import return_correlations
from elvjax.calibration.sectors import find_sectors
from tests.basket.sampled import vol_gaps
from tests.calibration.markets import changed, only

pytestmark = pytest.mark.filterwarnings("ignore::elvjax.ElvWarning")

BANKS = ["HDFCBANK", "ICICIBANK", "AXISBANK", "KOTAKBANK", "SBIN", "INDUSINDBK"]
APRIL = "2022-04-28"


def block_closes(blocks, size, days, seed):
    """Synthetic closes whose returns have the correlation 0.3, and 0.58 within a block."""
    rng = np.random.default_rng(seed)
    labels = np.repeat(np.arange(blocks), size)
    own = 0.4**0.5 * rng.normal(size=(days, blocks))[:, labels]
    own += 0.6**0.5 * rng.normal(size=(days, blocks * size))
    returns = 0.015 * (0.3**0.5 * rng.normal(size=(days, 1)) + 0.7**0.5 * own)
    return labels, 100 * np.exp(returns.cumsum(axis=0))


def estimated(closes, notes):
    names = [f"S{number}" for number in range(closes.shape[1])]
    return find_sectors(return_correlations(closes, names, range(len(closes)), notes))


@pytest.mark.parametrize(("blocks", "size", "days"), [(5, 6, 250), (10, 30, 200)])
def test_blocks_are_found_despite_gaps_splits_and_more_names_than_days(blocks, size, days):
    labels, closes = block_closes(blocks, size, days, seed=blocks)
    closes[101:, 2] /= 2
    closes[np.random.default_rng(0).random(closes.shape) < 0.03] = np.nan
    closes[:100, 1] = np.nan
    notes = []
    found = estimated(closes, notes)
    agree = (found.labels[:, None] == found.labels) == (labels[:, None] == labels)
    assert agree.mean() > 0.99 and "S2" in notes[0]
    assert found.cohesions[1:].mean() == pytest.approx(0.4, abs=0.05)
    assert np.linalg.eigvalsh(found.matrix())[0] > 0


def test_without_sectors_half_of_the_sampling_noise_is_removed():
    returns = 0.01 * np.random.default_rng(3).normal(size=(250, 41))
    returns = returns[:, 1:] + returns[:, :1]
    truth, found = 0.5 + 0.5 * np.eye(40), estimated(np.exp(returns.cumsum(axis=0)), []).matrix()
    assert np.var(found - truth) < np.var(np.corrcoef(returns.T) - truth) / 2


@pytest.fixture(scope="module")
def truth(small_fit):
    """Skewed stocks under a full matrix with three blocks, which only Monte Carlo can price."""
    blocks = np.repeat([1, 2, 3, 0], [6, 8, 10, 6])
    within = np.array([0.3, 0.75, 0.6, 0.5])[blocks]
    matrix = np.where(np.eye(30), 1.0, np.where(blocks[:, None] == blocks, within, 0.3))
    return elv.with_kernel(small_fit.model, elv.MatrixGaussian(matrix)), matrix, blocks


@pytest.fixture(scope="module")
def sector_model(small_market, truth):
    def sampled(part):
        vols = elv.smile(truth[0], "INDEX", part.years, strikes=part.strikes).vols
        return dataclasses.replace(part, vols=vols, bid_vols=vols - 1e-3, ask_vols=vols + 1e-3)

    market = changed(only(small_market, "1y"), "INDEX", sampled)
    return elv.calibrate(market, correlation=truth[1]).model


def test_sector_baskets_come_back_within_0_3_points(truth, sector_model):
    model, _, blocks = truth
    for block in range(4):
        shares = dict.fromkeys(np.array(model.members)[blocks == block].tolist(), 1.0)
        true, ours = (
            elv.smile(each, shares, "1y", moneyness=[0.8, 0.9, 1.0, 1.1, 1.2]).vols
            for each in (model, sector_model)
        )
        assert ours == pytest.approx(true, abs=3e-3), block


@pytest.mark.parametrize("names", [["S01"], ["S01", "S02"], ["S01", "S02", "S12", "S30"], "INDEX"])
def test_the_quadrature_with_a_pattern_agrees_with_sobol_within_3_bp(sector_model, names):
    shares = names if names == "INDEX" else dict.fromkeys(names, 1.0)
    gaps, errors = vol_gaps(sector_model, shares, 1.0, np.linspace(0.7, 1.3, 7), 2**19)
    assert np.abs(gaps).max() < 3 and errors.max() < 1.5, (gaps, errors)


@pytest.mark.slow
def test_the_quadrature_with_a_pattern_holds_at_500_names():
    rng = np.random.default_rng(0)
    spots = {f"S{number}": spot for number, spot in enumerate(rng.lognormal(0, 1, 500))}
    kernel = elv.Regimes(*np.array([[0.8, 0.2], [0, -1.5], [1, 1.5], [0.2, 0.7]]))
    model = elv.with_kernel(elv.lognormal_model(spots, rng.uniform(0.2, 0.5, 500)), kernel)
    cohesions = np.broadcast_to(np.linspace(0, 0.5, 12), (1, 2, 12))
    model = dataclasses.replace(
        model,
        sectors=tuple(number % 12 for number in range(500)),
        kernels=dataclasses.replace(model.kernels, cohesions=cohesions),
    )
    gaps, errors = vol_gaps(model, dict.fromkeys(spots, 1.0), 1.0, np.linspace(0.7, 1.3, 7), 2**18)
    assert np.abs(gaps).max() < 3 and errors.max() < 1.5, (gaps, errors)


def test_a_worst_of_honours_the_pattern(sector_model):
    option = elv.WorstOf(basket="S01,S02,S30", type="put", strike=0.9, expiry=1, on="performance")
    exact, sampled = (elv.price(sector_model, option, method=m) for m in ("quadrature", "mc"))
    assert abs(exact.value - sampled.value) < 3.5 * sampled.std_error
    plain = elv.price(dataclasses.replace(sector_model, sectors=()), option)
    assert plain.value - exact.value > 20 * sampled.std_error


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


def test_two_indices_are_fitted_together(nifty):
    broad, banks = elv.calibrate(nifty[0]).indices
    assert rms_near_the_money(broad) <= 3e-3 and rms_near_the_money(banks) <= 3e-3

"""From synthetic closes, matrices and labels to a pattern, with no option priced."""

import datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose

import elvjax as elv
from elvjax.calibration.pattern import common_factors, factor_pattern
from elvjax.calibration.returns import Correlations, return_correlations
from elvjax.calibration.sectors import completed, group_correlations, label_groups
from elvjax.errors import collected
from elvjax.io.reference.history import read_history
from elvjax.market.history import History


def block_returns(blocks, size, days, seed):
    """Returns with the correlation 0.3, and 0.58 within a block; and that matrix."""
    rng = np.random.default_rng(seed)
    labels = np.repeat(np.arange(blocks), size)
    own = 0.4**0.5 * rng.normal(size=(days, blocks))[:, labels]
    own += 0.6**0.5 * rng.normal(size=(days, blocks * size))
    matrix = np.where(np.eye(len(labels)), 1.0, np.where(labels[:, None] == labels, 0.58, 0.3))
    return 0.015 * (0.3**0.5 * rng.normal(size=(days, 1)) + 0.7**0.5 * own), matrix


def estimated(closes, half_life=np.inf):
    days = np.busday_offset("2025-01-01", np.arange(len(closes))).astype(datetime.date)
    names = tuple(f"S{number}" for number in range(closes.shape[1]))
    history = History(names, tuple(days), closes)
    return return_correlations(history, half_life)


def closes_of(returns):
    return 100 * np.exp(np.vstack([0 * returns[:1], returns]).cumsum(axis=0))


def test_without_outliers_or_ageing_the_estimate_is_numpys():
    returns = block_returns(2, 3, 100, 0)[0].clip(-0.04, 0.04)
    assert_allclose(estimated(closes_of(returns)).values, np.corrcoef(returns.T), atol=1e-12)


def test_a_day_counts_half_as_much_for_each_half_life():
    returns = block_returns(2, 3, 100, 0)[0].clip(-0.04, 0.04)
    covariance = np.cov(returns.T, aweights=0.5 ** (np.arange(100)[::-1] / 30))
    scales = np.sqrt(np.diag(covariance))
    assert_allclose(estimated(closes_of(returns), 30).values, covariance / np.outer(scales, scales))


def test_only_a_splits_ratio_is_dropped_and_other_moves_are_capped():
    returns = block_returns(2, 5, 250, 1)[0]
    clean = estimated(closes_of(returns))
    returns[[100, 120, 140], [0, 1, 2]] += np.log([1 / 2, 10, 0.61])
    with collected() as notes:
        found = estimated(closes_of(returns))
    dropped, capped = notes
    assert "S0" in dropped and "S1" in dropped and "S2" not in dropped and "S2" in capped
    assert_allclose(np.diag(found.days)[:3], [249, 249, 250])
    assert_allclose(found.values, clean.values, atol=0.06)


def test_real_splits_are_told_from_real_earnings(data):
    history = read_history(data / "sp500_2026-07-10" / "closes.csv.gz")
    with collected() as notes:
        days = np.diag(return_correlations(history, np.inf).days).round()
    counted = dict(zip(history.tickers, days, strict=True))
    assert counted["NFLX"] == counted["BKNG"] == counted["AAPL"] - 1
    assert counted["ALGN"] == counted["FISV"] == counted["AAPL"] and "ALGN" in notes[1]


@pytest.mark.parametrize(("blocks", "size", "days"), [(5, 6, 250), (10, 30, 200)])
def test_blocks_are_found_despite_gaps_late_listings_and_more_names_than_days(blocks, size, days):
    returns, truth = block_returns(blocks, size, days, seed=blocks)
    closes, names = closes_of(returns), blocks * size
    closes[np.random.default_rng(0).random(closes.shape) < 0.03] = np.nan
    closes[:100, 1] = closes[:-5, 2] = np.nan
    loadings = common_factors(
        completed(estimated(closes), label_groups([None] * names)), np.ones(names)
    )
    matrix, apart = loadings @ loadings.T, ~np.eye(names, dtype=bool)
    for level in (0.3, 0.58):
        assert matrix[apart & (truth == level)].mean() == pytest.approx(level, abs=0.05)
    assert np.sqrt(np.mean((matrix - truth)[apart] ** 2)) < 0.08
    assert np.all(np.diag(matrix) < 1)


def test_a_name_without_a_history_moves_like_its_sector():
    truth = block_returns(3, 4, 1, 0)[1]
    days = np.full((12, 12), 1e9)
    days[0] = days[:, 0] = 0
    matrix = completed(Correlations(truth * (days > 0), days), label_groups(list("aaaabbbbcccc")))
    assert_allclose(matrix, truth, atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_matrix_of_few_signed_factors_is_kept_at_its_own_strength(seed):
    rng = np.random.default_rng(seed)
    loadings = np.column_stack([rng.uniform(0, 0.7, 40), rng.uniform(-0.35, 0.35, (40, 4))])
    truth, risks = np.where(np.eye(40), 1.0, loadings @ loadings.T), rng.lognormal(size=40)
    found = common_factors(truth, risks)
    pattern = factor_pattern(found, risks, np.zeros((0, 40)))
    on_market = found @ (risks @ found) / np.linalg.norm(risks @ found)
    typical = np.tanh(np.average(np.arctanh(on_market), weights=risks))
    (ours,) = np.asarray(pattern.loadings(elv.Gaussian(typical**2).states()))
    assert_allclose(np.where(np.eye(40), 1.0, ours @ ours.T), truth, atol=2e-3)
    assert_allclose(risks @ ours[:, 1:], 0, atol=1e-9)


def test_labels_give_the_stated_correlations_and_overlapping_groups_a_valid_matrix():
    groups = label_groups(["a", "a", "b", "b", None, "alone"])
    assert_allclose(group_correlations(groups)[0], [1, 0.28, 0.12, 0.12, 0.12, 0.12])
    overlapping = np.random.default_rng(0).random((12, 20)) < 0.7
    assert np.linalg.eigvalsh(group_correlations(overlapping))[0] > 0

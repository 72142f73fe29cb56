"""The quadratures and the sampler under a factor pattern, on synthetic stocks."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import elvjax as elv
from elvjax.basket.accuracy import Plan
from elvjax.basket.orthants import all_below
from elvjax.kernels.pattern import FactorPattern
from elvjax.marginals.marginal import SLOPE_SCORES
from tests.basket.sampled import sampled_values, time_values, vol_gaps
from tests.basket.test_quadrature import two_lognormal_calls

pytestmark = pytest.mark.filterwarnings("ignore::elvjax.ElvWarning")

REGIMES = np.array([[0.8, 0.2], [0, -1.5], [1, 1.5], [0.2, 0.7]])
MONEYNESS = np.exp(0.22 * np.linspace(-3, 1.5, 7))


correlations = jax.jit(lambda basket: basket.correlation(1.0))


def patterned(model, pattern):
    return dataclasses.replace(model, kernels=dataclasses.replace(model.kernels, pattern=pattern))


def skewed_model(names):
    """Skewed stocks worth 1 each, under two regimes and six signed factors."""
    rng = np.random.default_rng(0)
    residuals = 0.3 * rng.normal(size=(names, 6))
    residuals /= np.maximum(1, np.linalg.norm(residuals, axis=1, keepdims=True) / 0.9)
    pattern = FactorPattern(rng.uniform(-0.2, 1.6, names), residuals, np.zeros((0, 6)))
    levels, skews = np.log(rng.uniform(0.2, 0.5, (names, 1))), rng.uniform(0, 0.6, (names, 1))
    slopes = levels - skews * np.tanh(SLOPE_SCORES / 1.5) + 0.02 * np.minimum(SLOPE_SCORES**2, 16)
    marginals = {1.0: elv.Marginal(jnp.asarray(slopes))}
    return patterned(elv.build_model(first(names), marginals, elv.Regimes(*REGIMES)), pattern)


def first(names):
    return {f"S{number}": 1.0 for number in range(names)}


@pytest.fixture(scope="module")
def model():
    return skewed_model(40)


def brute_force(model, names, paths=2**17):
    """Each state's chance, and prices and scores drawn in NumPy from the pattern's definition."""
    pattern, (chances, shifts, widths, _) = model.kernels.pattern, REGIMES
    betas, residuals = pattern.betas[:names], pattern.residuals[:names]
    normals = stats.norm.ppf(stats.qmc.Sobol(7 + names, rng=1).random(paths))
    rest = normals[:, 1:7] @ residuals.T + np.sqrt(1 - (residuals**2).sum(1)) * normals[:, 7:]
    knots = np.linspace(-8, 8, 3201)
    logs = np.asarray(jax.jit(lambda surface: surface.at(1.0).quantile(knots))(model.surface)).T[
        :names
    ]
    for chance, shift, width, correlation in REGIMES.T:
        market = np.tanh(betas * np.arctanh(correlation**0.5))
        x = shift + width * (market * normals[:, :1] + np.sqrt(1 - market**2) * rest)
        scores = stats.norm.ppf(stats.norm.cdf((x[..., None] - shifts) / widths) @ chances).T
        prices = [np.exp(np.interp(z, knots, q)) for z, q in zip(scores, logs, strict=True)]
        yield chance, np.array(prices), scores


@pytest.mark.parametrize("names", [3, 5])
def test_baskets_spreads_and_extremes_agree_with_brute_force(model, names):
    draws = list(brute_force(model, names))

    def mean(payoff):
        return sum(chance * payoff(prices).mean(axis=-1) for chance, prices, _ in draws)

    for signs in (np.ones(names), (-1.0) ** np.arange(names)):
        basket = model.basket(dict(zip(first(names), signs.tolist(), strict=True)))
        gaps = names * (MONEYNESS - 1) / 2
        expected = mean(lambda s: np.maximum(gaps[:, None] - signs @ (s - 1), 0))  # noqa: B023
        puts = time_values(basket, 1.0, signs.sum() + gaps) + np.maximum(gaps, 0)
        assert puts == pytest.approx(expected, abs=1e-4 * names)
    worst = elv.WorstOf(basket=first(names), type="put", strike=0.8, expiry=1.0)
    best = elv.BestOf(basket=first(names), type="put", strike=1.3, expiry=1.0)
    for option, payoff in ((worst, lambda s: 0.8 - s.min(0)), (best, lambda s: 1.3 - s.max(0))):
        expected = mean(lambda s: np.maximum(payoff(s), 0))  # noqa: B023
        assert elv.price(model, option).value == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("vols", [(0.02, 0.03), (0.2, 0.2), (0.3, 0.5), (0.1, 1.0)])
def test_two_lognormal_names_are_exact_at_either_sign_of_correlation(sign, vols):
    moves = np.linspace(-1.5, 1.5, 7) * max(vols)
    strikes = np.exp(moves) if sign > 0 else moves / 3
    plain = elv.lognormal_model(first(2), vols, 0.0)
    for correlation in (-0.8, -0.3, 0.0, 0.5, 0.9, 0.99, 1.0):
        residuals = np.sqrt(abs(correlation)) * np.array([[1.0], [np.sign(correlation)]])
        model = patterned(plain, FactorPattern(np.ones(2), residuals, np.zeros((0, 1))))
        basket = model.basket({"S0": 0.5, "S1": 0.5 * sign})
        calls = time_values(basket, 1.0, strikes) + np.maximum((sign > 0) - strikes, 0)
        exact = two_lognormal_calls((0.5, 0.5 * sign), vols, correlation, strikes)
        assert calls == pytest.approx(exact, abs=1e-4 if correlation == 1 else 1e-5), correlation


@pytest.mark.parametrize(("names", "tolerance"), [(3, 2e-6), (6, 5e-4)])
def test_orthant_probabilities_match_scipy(names, tolerance):
    rng = np.random.default_rng(names)
    loadings = rng.normal(size=(names, 3))
    loadings *= rng.uniform(0.6, 0.97, (names, 1)) / np.linalg.norm(loadings, axis=1, keepdims=True)
    matrix = np.where(np.eye(names), 1.0, loadings @ loadings.T)
    bounds = rng.normal(0.8, 0.7, (4, names))
    exact = stats.multivariate_normal.cdf(bounds, cov=matrix, abseps=tolerance / 5, releps=0, rng=0)
    found = jax.jit(all_below)(bounds, loadings, np.ones(names)).mean(axis=0)
    assert found == pytest.approx(exact, abs=tolerance)


@pytest.mark.parametrize(
    ("names", "scheme"), [(20, "preintegration"), (40, "preintegration"), (40, "cumulants")]
)
def test_both_quadratures_agree_with_the_sampler(model, names, scheme):
    basket = dataclasses.replace(model.basket(first(names)), scheme=scheme, plan=Plan.of(2))
    sampled = sampled_values(basket, 1.0, names * MONEYNESS, 2**17)
    gaps = np.abs(time_values(basket, 1.0, names * MONEYNESS) - sampled.value)
    assert np.all(gaps < 3.5 * sampled.std_error + 2e-5 * names)
    assert sampled.std_error.max() < 4e-5 * names


@pytest.mark.slow
@pytest.mark.heavy
def test_the_quadrature_holds_within_3_bp_of_vol_at_500_names():
    gaps, errors = vol_gaps(skewed_model(500), first(500), 1.0, MONEYNESS[:-1], 2**19)
    assert np.abs(gaps).max() < 3 and errors.max() < 1.5, (gaps, errors)


def test_equal_betas_and_no_residuals_are_no_pattern(model):
    flat = patterned(model, FactorPattern(np.ones(40), np.zeros((40, 6)), np.zeros((0, 6))))
    ours, theirs = (each.basket(first(3)) for each in (flat, patterned(model, None)))
    strikes = 3 * MONEYNESS
    assert_allclose(*(time_values(each, 1.0, strikes) for each in (ours, theirs)), atol=3e-5)
    assert_allclose(correlations(ours), correlations(theirs)[:3, :3], atol=1e-9)


def test_the_correlation_matrix_is_that_of_the_sampled_scores(model):
    expected = sum(chance * z @ z.T / z.shape[1] for chance, _, z in brute_force(model, 3, 2**13))
    assert_allclose(correlations(model.basket(first(3))), expected, atol=0.01)


def test_a_correlation_shock_is_added_to_the_patterns_correlation():
    """The spread's value is Margrabe's, at the pattern's correlation plus the shock."""
    residuals = np.sqrt(0.3) * np.array([[1.0], [-1.0]])
    pattern = FactorPattern(np.ones(2), residuals, np.zeros((0, 1)))
    model = patterned(elv.lognormal_model(first(2), (0.2, 0.3), 0.6), pattern)
    changes = np.array([-0.2, 0.0, 0.25, 0.5])
    option = elv.European(basket="S0=1,S1=-1", type="call", strike=0.0, expiry=1.0)
    found = elv.scenarios(model, option, [{"correlation": change} for change in changes])
    deviations = np.sqrt(0.13 - 0.12 * (0.6 - 0.4 * 0.3 + changes))
    assert_allclose(found.book.value + found.total, 2 * stats.norm.cdf(deviations / 2) - 1, 2e-4)


def test_first_and_second_derivatives_match_differences(model):
    basket = model.basket(first(5))

    @jax.jit
    def value(x):
        pattern = basket.kernels.pattern
        moved = dataclasses.replace(basket, spots=basket.spots.at[0].mul(1 + x))
        moved = patterned(moved, dataclasses.replace(pattern, betas=pattern.betas * (1 + x)))
        return moved.vanillas(1.0, jnp.array([4.5]), False)[0]

    slope, bend = jax.jit(lambda x: jax.jvp(jax.grad(value), (x,), (1.0,)))(0.0)
    down, here, up = (float(value(x)) for x in (-1e-3, 0.0, 1e-3))
    assert slope == pytest.approx((up - down) / 2e-3, rel=1e-4)
    assert bend == pytest.approx((up - 2 * here + down) / 1e-6, rel=1e-2)


def test_a_saved_pattern_comes_back_and_a_broken_one_is_refused(model, tmp_path):
    path = tmp_path / "model.json"
    elv.save(model, path)
    loaded = elv.load(path).kernels.pattern
    assert np.array_equal(loaded.residuals, model.kernels.pattern.residuals)
    assert np.array_equal(loaded.betas, model.kernels.pattern.betas) and loaded.fitted == 0
    pattern = dataclasses.replace(model.kernels.pattern, residuals=np.full((40, 6), 0.5))
    with pytest.raises(elv.InputError, match="residuals"):
        elv.save(patterned(model, pattern), path)
        elv.load(path)

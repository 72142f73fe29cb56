"""Exact moments, against closed forms and against sampling."""

import jax
import numpy as np
import pytest

import elvjax as elv

pytestmark = pytest.mark.filterwarnings("ignore::elvjax.ElvWarning")

SMILES = elv.Sabr(alpha=np.array([0.28, 0.32]), beta=0.9, rho=-0.4, nu=0.6, years=1.0)
AMOUNTS = np.array([60.0, 40.0])


def merton(jump_mean=-0.2, correlation=0.5):
    return elv.Merton(0.1, correlation, 0.25, jump_mean, 0.02, years=0.5)


@pytest.mark.parametrize("is_matrix", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_lognormal_baskets_and_spreads_have_their_closed_form(seed, is_matrix):
    random = np.random.default_rng(seed)
    vols, shares = random.uniform(0.05, 1.2, 5), random.uniform(-0.5 * (seed % 2), 1, 5)
    common = random.choice([0.0, random.uniform(), 1.0])
    matrix = np.where(np.eye(5), 1.0, common)
    if is_matrix:
        matrix = np.corrcoef(random.normal(size=(5, 4 + seed)))
    spots = dict.fromkeys("ABCDE", 1.0)
    model = elv.lognormal_model(spots, vols, matrix if is_matrix else common, rate=0.03)
    found = elv.moments(model, dict(zip(spots, shares.tolist(), strict=True)), 1.0)
    a, links = shares * np.exp(0.03), np.exp(matrix * np.outer(vols, vols))
    third = np.einsum("i,j,k,ij,ik,jk", a, a, a, links, links, links)
    scale = np.einsum("i,j,k,ij,ik,jk", *[abs(a)] * 3, *[links] * 3)
    np.testing.assert_allclose([found.first, found.second], [a.sum(), a @ links @ a], rtol=1e-6)
    assert found.third == pytest.approx(third, abs=1e-4 * scale)


@pytest.mark.parametrize("jump_mean", [-0.2, -1.0])
def test_pitfall_large_jumps_have_the_moments_of_sampling(jump_mean):
    kernel, stocks = merton(jump_mean), SMILES.marginal()
    model = elv.build_model({"A": 60.0, "B": 40.0}, {1.0: stocks}, kernel)
    found = elv.moments(model, "A,B", 1.0)
    sampled = elv.monte_carlo(
        kernel, elv.collocate(kernel, stocks), AMOUNTS, np.array([2.0, 3.0]), paths=2**19,
        sampling="sobol", payoff=central,
    )  # fmt: skip
    sampled = jax.device_get(sampled)
    assert found.deviation < 31.02  # that of perfect correlation
    assert found.deviation**2 == pytest.approx(sampled.value[0], abs=4 * sampled.std_error[0])
    third = found.skewness * found.deviation**3
    assert third == pytest.approx(sampled.value[1], abs=4 * sampled.std_error[1])


def central(level, powers):
    return (level - 100) ** powers[None]


def test_pitfall_the_closed_form_gives_no_impossible_deviation_unless_asked_as_printed():
    with pytest.raises(elv.InputError, match=r"elv\.moments"):
        elv.paper_moments(merton(-1.0), SMILES.marginal(), AMOUNTS)
    printed = elv.paper_moments(merton(-1.0), SMILES.marginal(), AMOUNTS, as_printed=True)
    assert printed.deviation == pytest.approx(32.29, abs=0.01)


def test_an_indexs_own_smile_has_about_the_moments_of_its_fitted_basket(small_fit):
    quoted, fitted = (elv.moments(of, "INDEX", "6m") for of in (small_fit.market, small_fit.model))
    assert quoted.first == pytest.approx(fitted.first, rel=1e-9)
    assert quoted.deviation == pytest.approx(fitted.deviation, rel=0.01)
    assert quoted.skewness == pytest.approx(fitted.skewness, abs=0.1)
    with pytest.raises(elv.InputError, match="Give one of 1m, 2m"):
        elv.moments(small_fit.market, "INDEX", "5m")
    with pytest.raises(elv.InputError, match=r"above 1\.6"):
        elv.moments(elv.lognormal_model({"A": 1.0}, 2.0), "A", 1.0)


@pytest.fixture(scope="module")
def by_moments(dow_market):
    return elv.calibrate(dow_market, objective="moments").model


OUT_OF_REACH = pytest.mark.xfail(strict=True, reason="no mean jump gives a skewness below -0.38")


@pytest.mark.slow
@pytest.mark.parametrize("expiry", ["1m", "6m", "1y", pytest.param("2y", marks=OUT_OF_REACH)])
def test_the_moments_objective_matches_the_indexs_exact_moments(dow_market, by_moments, expiry):
    quoted, fitted = (elv.moments(of, "DJX", expiry) for of in (dow_market, by_moments))
    assert fitted.deviation == pytest.approx(quoted.deviation, rel=2e-3)
    assert fitted.skewness == pytest.approx(quoted.skewness, abs=0.02)

"""One contract for every kernel."""

import jax
import numpy as np
import pytest
from scipy.special import ndtr

import elvjax as elv
from elvjax.kernels.copula import Copula
from elvjax.kernels.correlation import valid_correlation
from elvjax.model.building import kernel_term
from elvjax.numerics import grid

REGIMES = elv.Regimes(*np.array([[6, 3, 1], [0, -0.7, -2], [1, 0.8, 2], [0.2, 0.5, 0.9]]))
KERNELS = [
    elv.Gaussian(0.4),
    elv.Merton(0.1, 0.5, 0.25, -0.1, 0.02, 0.5),
    REGIMES,
    elv.StochasticVol(0.6, -0.5, 0.3, 0.1, -1.0, 0.8),
]


@pytest.mark.parametrize("kernel", KERNELS, ids=lambda kernel: type(kernel).__name__)
def test_samples_transform_distribution_and_copula_describe_one_law(kernel):
    @jax.jit
    def parts(kernel):
        x = kernel.sample(jax.random.key(0), 100_000, 2)
        u = 1 / x.std()
        return x, kernel.cdf(x[:20, 0]), u, kernel.characteristic(u), Copula.of(kernel)

    x, cdf, u, transform, copula = jax.device_get(parts(kernel))
    assert cdf == pytest.approx((x[:, 1, None] <= x[:20, 0]).mean(axis=0), abs=0.006)
    assert transform == pytest.approx(np.exp(1j * u * x).mean(), abs=0.01)
    # Every name's score is a standard normal, so the marginals are exact.
    moment = copula.probabilities @ ndtr(copula.scores) ** 2 @ grid.normal_weights(grid.SCORES)
    assert moment == pytest.approx(1 / 3, abs=1e-6)


def test_between_expiries_the_copulas_are_mixed_linearly_in_time():
    term = kernel_term({1.0: elv.Gaussian(0.2), 3.0: elv.Gaussian(0.6)})
    for years, correlation in ((0.5, 0.2), (1.0, 0.2), (1.5, 0.3), (3.0, 0.6), (9.0, 0.6)):
        copula = jax.jit(type(term).at)(term, years)
        assert copula.probabilities @ copula.correlations == pytest.approx(correlation)


def test_parameters_that_describe_no_law_are_refused():
    with pytest.raises(elv.InputError, match="Merton kernel is not valid"):
        kernel_term(elv.Merton(0.1, 1.5, 0.25, -0.1, 0.02))


def test_a_repair_gives_highams_nearest_matrix_and_says_so():
    """Higham (2002), Computing the nearest correlation matrix, section 4."""
    with pytest.warns(elv.ElvWarning, match="-0.414"):
        nearest = valid_correlation(np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]]), repair=True)
    assert nearest[0, 1:] == pytest.approx([0.7607, 0.1573], abs=5e-5)

import jax
import numpy as np
import pytest

import elvjax as elv
from elvjax.calibration.moments import START, moment_residuals
from elvjax.marginals.marginal import SLOPE_SCORES


def flat(deviations):
    return elv.Marginal(np.log(deviations)[..., None] + 0 * SLOPE_SCORES)


def test_lognormal_moments_are_exact():
    matrix = np.array([[1.0, 0.6, -0.3], [0.6, 1.0, 0.1], [-0.3, 0.1, 1.0]])
    s, shares, forwards = np.array([[0.2, 0.35, 0.3], [1.0, -0.5, 2.0], [100.0, 40.0, 25.0]])
    a, g = shares * forwards, np.exp(matrix * np.outer(s, s))
    exact = a.sum(), a @ g @ a, np.einsum("i,j,k,ij,ik,jk", a, a, a, g, g, g)
    found = elv.basket_moments(elv.MatrixGaussian(matrix), flat(s), shares, forwards)
    np.testing.assert_allclose(jax.tree.leaves(found), exact, rtol=1e-9)


def test_five_hundred_names_need_no_cube():
    n, g, own = 500, np.exp(0.4 * 0.09), np.exp(0.09)
    third = (own**3 + 3 * (n - 1) * own * g**2 + (n - 1) * (n - 2) * g**3) / n**2
    arguments = elv.Merton(0.2, 0.4, 0.0, -0.1, 0.02, 1.0), flat(np.full(n, 0.3)), np.ones(n) / n
    program = elv.basket_moments.lower(*arguments).compile()
    assert program.memory_analysis().temp_size_in_bytes < 150e6
    assert program(*arguments).third == pytest.approx(third, rel=1e-9)


def test_moment_residuals_vanish_at_the_answer_and_differentiate():
    """One lognormal stock is its own index; a padded name changes nothing."""
    members, index = flat(np.array([0.25, 0.4])), flat(np.array(0.25))

    @jax.jit
    def residuals(correlation, amounts):
        def at(correlation):
            return moment_residuals(elv.Gaussian(correlation), members, amounts, index, False)

        return jax.jvp(at, (correlation,), (1.0,))

    np.testing.assert_allclose(residuals(START.correlation, np.array([1.0, 0.0])), 0, atol=1e-9)
    even = np.array([0.5, 0.5])
    bumped = (residuals(0.30001, even)[0] - residuals(0.29999, even)[0]) / 2e-5
    np.testing.assert_allclose(residuals(0.3, even)[1], bumped, rtol=1e-6)

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import least_squares

from elvjax.numerics.least_squares import minimise, through_optimum

TIMES = np.linspace(0, 2, 9)
DATA = 2 * np.exp(-TIMES) + 0.2 * np.sin(7 * TIMES)


def residuals(point, data, exp=jnp.exp):
    return point[0] * exp(point[1] * TIMES) - data


def scipys(data):
    return least_squares(
        residuals, [1, 0], args=(data, np.exp), xtol=1e-15, ftol=1e-15, gtol=1e-15
    ).x


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()], ids=["default", "lbfgs"])
def test_the_optimum_is_scipys(optimizer):
    found = minimise(lambda point: residuals(point, DATA), jnp.array([1.0, 0.0]), 100, optimizer)
    assert found.converged
    assert found.parameters == pytest.approx(scipys(DATA), abs=1e-4)


def test_too_few_steps_are_reported():
    assert not minimise(lambda point: residuals(point, DATA), jnp.array([1.0, 0.0]), 2).converged


def test_the_optimums_derivative_matches_solving_again():
    """The residuals are large, so Gauss-Newton's curvature would not do."""
    slopes = through_optimum(residuals, jnp.array(scipys(DATA)), DATA, jnp.array([0.0, 1.0]))
    again = [(scipys(DATA + move) - scipys(DATA - move))[1] / 2e-3 for move in 1e-3 * np.eye(9)]
    assert slopes == pytest.approx(again, abs=2e-5)

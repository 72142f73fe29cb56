import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

from elvjax.numerics.least_squares import at_optimum, least_squares

TIMES = np.linspace(0, 2, 9)
DATA = 2 * np.exp(-TIMES) + 0.2 * np.sin(7 * TIMES)
START = np.array([1.0, 0.0])
WARM_UP = optax.warmup_cosine_decay_schedule(0.0, 0.1, 20, 600)
OPTIMISERS = {
    "default": None,
    "lbfgs": optax.lbfgs(),
    "warm-up": optax.adam(WARM_UP),
    "rprop": optax.rprop(0.01),
    "multi-steps": optax.MultiSteps(optax.adam(0.05), 3),
}


def residuals(point, data, exp=jnp.exp):
    return point[0] * exp(point[1] * TIMES) - data


def scipys(data):
    return scipy.optimize.least_squares(
        residuals, START, args=(data, np.exp), xtol=1e-15, ftol=1e-15, gtol=1e-15
    ).x


def rate(data):
    return least_squares(residuals, START, data, 100).parameters[1]


@pytest.mark.parametrize("name", OPTIMISERS)
def test_an_optimiser_finds_scipys_optimum_and_admits_when_it_is_cut_short(name):
    search = jax.jit(lambda most: least_squares(residuals, START, DATA, most, OPTIMISERS[name]))
    found = search(2000)
    assert found.converged
    assert found.parameters == pytest.approx(scipys(DATA), abs=1e-4)
    assert not search(2).converged


def test_an_optimiser_that_never_moves_has_not_converged():
    assert not least_squares(residuals, START, DATA, 30, optax.sgd(0.0)).converged


def test_an_exact_fit_converges_and_a_nan_does_not():
    search = jax.jit(lambda data: least_squares(residuals, START, data, 100))
    assert search(2 * np.exp(-TIMES)).converged
    assert not search(DATA * np.nan).converged


def test_the_loss_of_each_step_is_kept():
    found = least_squares(residuals, START, DATA, 100, history=32)
    assert found.losses[0] == pytest.approx(np.sum((1 - DATA) ** 2) / 2)
    assert found.losses[: found.steps].min() == found.loss
    assert np.isnan(found.losses[found.steps :]).all()


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_the_optimums_derivative_matches_solving_again(derivative):
    """The residuals are large, so Gauss-Newton's curvature would not do."""
    again = [(scipys(DATA + move) - scipys(DATA - move))[1] / 2e-3 for move in 1e-3 * np.eye(9)]
    assert jax.jit(derivative(rate))(DATA) == pytest.approx(again, abs=5e-5)


def test_a_known_optimum_has_second_derivatives_too():
    move, optimum = np.cos(TIMES), scipys(DATA)
    bend = jax.grad(jax.grad(lambda t: at_optimum(residuals, optimum, DATA + t * move)[1]))
    again = (scipys(DATA + 0.01 * move) - 2 * optimum + scipys(DATA - 0.01 * move))[1] / 1e-4
    assert jax.jit(bend)(0.0) == pytest.approx(again, rel=5e-3)


def test_a_batch_of_searches_equals_each_alone():
    batch = np.stack([DATA, DATA**2])
    assert jax.vmap(rate)(batch) == pytest.approx([scipys(row)[1] for row in batch], abs=1e-4)

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import elvjax as elv
from elvjax.engines.paths.brownian import normals_needed, scan_steps
from elvjax.engines.paths.step import StepTable
from elvjax.engines.paths.times import step_times
from elvjax.numerics.sampling import Sampler
from tests.cases import skewed

PUT = elv.European(basket="A", type="put", strike=90.0, expiry=0.9)


def test_the_steps_land_on_every_date_and_the_bridge_keeps_them_independent():
    dates = np.array([0.0, 0.01, 0.5, 0.5001, 1.0, 1.0])
    times, marks = jax.jit(step_times, static_argnums=1)(dates, 192)
    np.testing.assert_allclose(times[marks], dates, atol=1e-15)
    assert np.all(np.diff(times) > 0)
    block = Sampler.single(normals_needed(192, 1), 2**16, 0).block(jnp.array(0), jnp.array(0))
    shocks = scan_steps(lambda *step: (None, step[2][0]), None, times[1:], times, block, 1)[1]
    np.testing.assert_allclose(np.cov(shocks), np.eye(192), atol=0.04)
    np.testing.assert_allclose(np.sqrt(np.diff(times)) @ shocks, block.draw()[0], atol=1e-6)


def test_the_standard_error_is_honest_over_many_seeds():
    exact = elv.price(skewed(), PUT).value
    model = skewed()
    runs = [elv.price(model, PUT, method="local-vol-mc", paths=2048, seed=s) for s in range(100)]
    scores = np.array([(run.value - exact) / run.std_error for run in runs])
    assert abs(scores.mean()) < 0.4
    assert 0.8 < scores.std() < 1.3


def test_the_step_has_weak_order_two():
    """The step's own expectations, by Gauss's rule in place of sampling."""
    surface = elv.local_vol(skewed(), "A", 1.0)
    states = np.linspace(-3, 2, 401)
    shocks, weights = np.polynomial.hermite_e.hermegauss(24)

    def step(table):
        return jax.vmap(lambda z: table.at(jnp.asarray(states)[None]).of(jnp.full((1, 401), z))[0])(
            shocks
        )

    move = jax.jit(lambda *span: step(StepTable.of(surface, None, *span)))

    def mean(steps):
        values, times = np.exp(-((states / 0.25) ** 2)), np.linspace(0.6, 0.9, steps + 1)
        for start, end in zip(times[-2::-1], times[:0:-1], strict=True):
            later = np.clip(states + np.asarray(move(start, end)), -3, 2)
            values = weights @ CubicSpline(states, values)(later) / weights.sum()
        return values[np.abs(states) < 0.3]

    coarse, middle, fine = map(mean, (2, 4, 8))
    order = np.log2(np.linalg.norm(coarse - middle) / np.linalg.norm(middle - fine))
    assert order == pytest.approx(2, abs=0.35)


def test_paths_under_stochastic_vol_keep_the_vanillas():
    factor = elv.StochasticLocalVol(mixing=0.7)
    price = elv.price(skewed(), PUT, method="local-vol-mc", stochastic_vol=factor)
    assert jnp.abs(price.value - elv.price(skewed(), PUT).value) < 3 * price.std_error

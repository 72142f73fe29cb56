import json

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import stats

import elvjax as elv

JUMP_MEAN, JUMP_VOL = -0.1, 0.03


def merton(intensity):
    return elv.Merton(0.1, 0.5, intensity, JUMP_MEAN, JUMP_VOL)


def series(intensity):
    """Points across the distribution, and Merton's series for P(X <= x) summed by SciPy."""
    n = np.arange(3000)[:, None]
    drift = -0.005 - intensity * np.expm1(JUMP_MEAN + JUMP_VOL**2 / 2)
    deviation = np.sqrt(0.01 + intensity * (JUMP_MEAN**2 + JUMP_VOL**2))
    x = drift + intensity * JUMP_MEAN + deviation * np.linspace(-4, 4, 17)
    given_n = stats.norm.cdf(x, drift + n * JUMP_MEAN, np.sqrt(0.01 + n * JUMP_VOL**2))
    return x, np.sum(stats.poisson.pmf(n, intensity) * given_n, axis=0)


def mean_growth(kernel):
    states = kernel.states()
    return states.probabilities @ jax.numpy.exp(states.shifts + states.widths**2 / 2)


@pytest.mark.parametrize("intensity", [0.0, 1.0, 2.5, 10.0, 100.0, 1000.0])
def test_the_distribution_is_mertons_series_at_any_intensity(intensity):
    x, exact = series(intensity)
    cdf, mean = jax.jit(lambda kernel: (kernel.cdf(x), mean_growth(kernel)))(merton(intensity))
    np.testing.assert_allclose(cdf, exact, atol=1e-8)
    assert mean == pytest.approx(1, abs=1e-7)


def test_a_traced_intensity_gives_the_series_and_its_slope():
    (x, exact), h = series(10.0), 1e-4
    cdf = jax.jit(lambda at: jax.jvp(lambda y: merton(y).cdf(x), (at,), (1.0,)))
    np.testing.assert_allclose(cdf(10.0)[0], exact, atol=1e-8)
    np.testing.assert_allclose(cdf(10.0)[1], (cdf(10 + h)[0] - cdf(10 - h)[0]) / 2 / h, atol=1e-8)


def test_an_intensity_that_outgrows_its_states_keeps_the_moments():
    """An optimiser moves a kernel's leaves without building it again."""

    def moments(intensity):
        kernel = eqx.tree_at(lambda kernel: kernel.intensity, merton(0.25), intensity)
        states = kernel.states()
        return states.probabilities @ states.shifts - kernel.drift(), mean_growth(kernel)

    intensities = np.array([0.0, 0.5, 3.0, 10.0, 40.0])
    both = jax.jit(jax.vmap(jax.value_and_grad(moments, has_aux=True)))
    (jumps, growth), slopes = both(intensities)
    np.testing.assert_allclose(jumps, JUMP_MEAN * intensities, atol=1e-9)
    np.testing.assert_allclose(growth, 1, atol=1e-9)
    np.testing.assert_allclose(slopes, JUMP_MEAN, atol=1e-8)


def test_a_model_mixes_intensities_and_an_old_file_gains_the_states_it_lacks(tmp_path):
    stocks, path = elv.lognormal_model({"A": 100.0, "B": 50.0}, 0.2), tmp_path / "model.json"
    model = elv.with_kernel(stocks, {0.5: merton(0.25), 1.0: merton(10.0)})
    elv.save(model, path)
    assert elv.load(path).kernels.kernels.terms == merton(10.0).terms > 12

    elv.save(elv.with_kernel(stocks, merton(0.25)), path)
    document = json.loads(path.read_text())
    document |= {"version": 1, "sectors": []}
    document["kernels"]["cohesions"] = np.zeros((1, 12, 1)).tolist()
    document["kernels"]["parameters"]["intensity"] = [10.0]
    path.write_text(json.dumps(document))
    assert mean_growth(elv.load(path).kernels.kernel(0)) == pytest.approx(1, abs=1e-8)

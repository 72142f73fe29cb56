"""A kernel written outside the package."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import elvjax as elv
from elvjax.kernels.template import KernelTemplate
from tests.calibration.markets import only

pytestmark = pytest.mark.filterwarnings("ignore::elvjax.ElvWarning")


class Crash(elv.Kernel):
    odds: float
    shift: float
    log_width: float
    correlations: list[float]

    def states(self):
        p, widths = jax.nn.sigmoid(self.odds), jnp.exp(jnp.array([0.0, self.log_width]))
        correlations = jax.nn.sigmoid(jnp.asarray(self.correlations))
        return elv.States(jnp.array([1 - p, p]), jnp.array([0.0, self.shift]), widths, correlations)


class Leaky(elv.Kernel):
    weight: float

    def states(self):
        return elv.States(
            jnp.array([0.9, self.weight]), jnp.zeros(2), jnp.ones(2), jnp.full(2, 0.5)
        )


def test_two_states_fit_the_dow_at_one_year(dow_market):
    fit = elv.calibrate(only(dow_market, "1y"), kernel=Crash(-2.0, -1.0, 0.3, [-1.0, 1.0]))
    assert fit.converged and fit.indices[0].rms <= 15e-4
    assert isinstance(fit.model.kernels.kernels, Crash) and "Crash kernel" in fit.summary()
    option = elv.European(basket="DJX", type="put", strike="100%", expiry="1y")
    assert elv.price(fit.model, option).value > 0


def test_pitfall_probabilities_that_do_not_sum_to_1_are_refused(small_market):
    with pytest.raises(elv.InputError, match=r"sum to 1\.2"):
        elv.with_kernel(elv.lognormal_model({"A": 1.0}, 0.2), Leaky(0.3))
    with pytest.raises(elv.InputError, match=r"sum to 1\.2"):
        elv.calibrate(small_market, kernel=Leaky(0.3))


def test_floats_are_fitted_and_whole_numbers_are_held():
    template = KernelTemplate.of(Crash(-2.0, -1, 0.3, [-1.0, 1.0]))
    assert template.start().tolist() == [-2.0, 0.3, -1.0, 1.0]
    kernel = template.kernel(np.array([1.0, 2.0, 3.0, 4.0]))
    assert np.hstack(jax.tree.leaves(kernel)).tolist() == [1, -1, 2, 3, 4]


def test_a_kernel_that_cannot_be_fitted_is_refused(small_market):
    class Named(Leaky):
        link: str

    with pytest.raises(elv.InputError, match="static=True"):
        elv.calibrate(small_market, kernel=Named(0.1, "logit"))
    with pytest.raises(elv.InputError, match="instance"):
        elv.calibrate(small_market, kernel=Crash)


@pytest.mark.slow
def test_a_model_started_from_a_built_in_instance_is_saved_whole(small_market, tmp_path):
    model = elv.calibrate(only(small_market, "1y"), kernel=elv.Gaussian(0.3)).model
    elv.save(model, tmp_path / "model.json")
    assert eqx.tree_equal(elv.load(tmp_path / "model.json"), model)

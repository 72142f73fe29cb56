"""A model as unbounded parameters and back."""

import dataclasses
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import elvjax as elv

pytestmark = pytest.mark.filterwarnings("ignore::elvjax.ElvWarning")

SAVED = Path(__file__).parents[1] / "io" / "models" / "saved"
STOCKS = elv.lognormal_model({"A": 100.0, "B": 50.0}, [0.2, 0.3])


class Crash(elv.Kernel):
    chance: float

    ranges = {"chance": (0.0, 1.0)}  # noqa: RUF012

    def states(self):
        odds = jnp.array([1 - self.chance, self.chance])
        return elv.States(odds, jnp.array([0.0, -2.0]), jnp.ones(2), jnp.array([0.3, 0.9]))


KERNELS = {
    "gaussian": elv.Gaussian(0),
    "matrix": elv.MatrixGaussian(np.array([[1.0, -0.4], [-0.4, 1.0]])),
    "merton": {0.5: elv.Merton(0.1, 0.3, 1, -0.1, 0.05), 1.0: elv.Merton(0.1, 1, 0, 0, 0)},
    "regimes": elv.Regimes([0.8, 0.2], [0, -1], [1, 2], [0.2, 0.7]),
    "stochastic-vol": elv.StochasticVol(0.5, -0.4, 0.3),
    "own": Crash(0.1),
}
MODELS = {name: lambda k=kernel: elv.with_kernel(STOCKS, k) for name, kernel in KERNELS.items()}
MODELS |= {path.stem: lambda p=path: elv.load(p) for path in SAVED.glob("model_v*.json")}


@pytest.mark.parametrize("name", sorted(MODELS))
def test_pitfall_any_numbers_give_a_valid_model_with_the_same_dates_and_pattern(name):
    model = MODELS[name]()
    parameters, build = elv.trainable(model)
    chex.assert_trees_all_close(build(parameters).kernels, model.kernels, rtol=1e-7, atol=1e-8)
    random = np.random.default_rng(0)
    for scale in (0.0, 1.0, 1e3):
        built = build(scale * random.normal(size=parameters.shape))
        assert built.kernels.is_valid()
        chex.assert_trees_all_equal(
            (built.kernels.years, built.kernels.pattern, built.surface),
            (model.kernels.years, model.kernels.pattern, model.surface),
        )


def test_adam_finds_the_correlation_behind_a_price_from_the_end_of_its_range():
    call = elv.European(basket={"A": 1, "B": 2}, type="call", strike=200.0, expiry=1.0)
    target = elv.price(elv.with_kernel(STOCKS, elv.Gaussian(0.6)), call).value
    parameters, build = elv.trainable(STOCKS)
    slope = jax.jit(jax.grad(lambda p: (elv.price(build(p), call).value - target) ** 2))
    adam = optax.adam(0.05)
    state = adam.init(parameters)
    for _ in range(150):
        updates, state = adam.update(slope(parameters), state)
        parameters = optax.apply_updates(parameters, updates)
    assert build(parameters).kernels.kernels.correlation[0] == pytest.approx(0.6, abs=2e-3)


def test_a_calibrated_model_gives_the_searchs_own_parameters_and_loss(small_fit, tmp_path):
    model, market = small_fit.model, small_fit.market
    parameters, build = elv.trainable(model)
    np.testing.assert_array_equal(parameters, model.source.solution.kernel_parameters)
    errors = np.asarray(elv.quote_errors(build(parameters), market))
    least = sum(losses.min() for losses in small_fit.losses.values())
    # The rest of the least loss is the prior's.
    assert 0.1 * least < errors @ errors / 2 < least
    assert np.sum(elv.quote_errors(build(parameters + 0.1), market) ** 2) > 10 * least
    elv.save(build(parameters), tmp_path / "built.json")
    assert len(elv.load(tmp_path / "built.json").kernels.years) == len(parameters)


def test_overwritten_kernels_are_not_mistaken_for_the_fitted_ones(small_fit):
    kernels = small_fit.model.kernels
    calm = dataclasses.replace(kernels.kernels, correlations=kernels.kernels.correlations / 2)
    model = dataclasses.replace(small_fit.model, kernels=dataclasses.replace(kernels, kernels=calm))
    parameters, build = elv.trainable(model)
    chex.assert_trees_all_close(build(parameters).kernels, model.kernels)


def test_pitfall_with_kernel_keeps_the_pattern_and_says_that_vega_holds_the_kernel():
    model = elv.load(SAVED / "model_v3.json")
    term, put = (
        model.kernels,
        elv.European(basket=model.members[:2], type="put", strike="95%", expiry=1),
    )
    by_years = {float(years): term.kernel(at) for at, years in enumerate(term.years)}
    for own in (term, by_years):
        assert elv.price(elv.with_kernel(model, own), put).value == pytest.approx(
            elv.price(model, put).value, rel=1e-9
        )
    assert elv.with_kernel(model, elv.Gaussian(0.5)).kernels.pattern is None
    assert elv.with_kernel(model, elv.Gaussian(0.5), pattern=True).kernels.pattern is not None
    with pytest.warns(elv.ElvWarning, match="`vega` holds them"):
        elv.greeks(elv.with_kernel(model, by_years), put, "vega")


def test_mistakes_are_named(small_fit):
    parameters, build = elv.trainable(small_fit.model)
    with pytest.raises(elv.InputError, match="shape"):
        build(parameters[1:])
    with pytest.raises(elv.InputError, match="jump_mean from -5 to 5"):
        elv.trainable(elv.with_kernel(STOCKS, elv.Merton(0.1, 0.3, 1.0, -8.0, 0.1)))
    with pytest.raises(elv.InputError, match="Calibrate to this market first"):
        elv.quote_errors(STOCKS, small_fit.market)

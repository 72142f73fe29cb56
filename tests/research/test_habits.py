"""Every building block under `jit`, `grad` and `vmap`, with keys and whole numbers."""

import dataclasses
import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import elvjax as elv

pytestmark = pytest.mark.filterwarnings("ignore::elvjax.ElvWarning")

AMOUNTS, STRIKES = [60, 40], np.linspace(80.0, 120.0, 9)


def merton(x=0.0, **changes):
    terms = {"vol": 0.1, "correlation": 0.5, "intensity": 1, "jump_mean": x - 0.2, "jump_vol": 0.02}
    return elv.Merton(**terms | changes, years=1)


def sabr(x=0.0):
    return elv.Sabr(alpha=jnp.array([0.28, 0.32]) + x, beta=1, rho=-0.4, nu=0.6, years=1)


@functools.cache
def stocks():
    with jax.ensure_compile_time_eval():
        return sabr().marginal()


def model(x=0.0):
    return elv.build_model({"A": 60, "B": 40}, {1: stocks()}, merton(x))


def heston(x):
    return elv.Heston(0.04 + x, 1, 0.04, 0.5, -0.5, 1)


def smiles(x, smile):
    vols, none = (
        0.2 - 0.1 * np.log(STRIKES / 100) + 0.2 * np.log(STRIKES / 100) ** 2,
        np.nan * STRIKES,
    )
    quotes = elv.Slice("A", 1, "1y", 100, STRIKES, vols + x, none, none)
    return elv.fit_smiles([quotes], smile).vols[0][4]


def trained(x):
    parameters, build = elv.trainable(model())
    return build(parameters + x).kernels.kernels.jump_mean[0] ** 2


def sampled(x):
    to_stock = elv.collocate(merton(x), stocks())
    return elv.monte_carlo(
        merton(x), to_stock, AMOUNTS, 100, paths=4096, seed=jax.random.key(1)
    ).value


def general(x):
    kernel = elv.GeneralMerton(0.1, [[1, 0.5], [0.5, 1]], 1, x - 0.2, 0.02, years=1)
    return kernel.expectation(jnp.array([1, 1]))


def paths(x):
    lognormal = elv.lognormal_model({"A": 60, "B": 40}, 0.2 + x, 0.5, rate=0)
    return (elv.simulate(lognormal, ["A", "B"], [1], paths=256, seed=jax.random.key(1)) ** 2).mean()


BLOCKS = {
    "black_price": lambda x: elv.black_price(100, 90, 1, 0.2 + x),
    "implied_vol": lambda x: elv.implied_vol(12 + x, 100, 90, 1),
    "Marginal": lambda x: elv.Marginal.lognormal(0.2 + x).moment(2),
    "Sabr": lambda x: sabr(x).vols(1).sum(),
    "Sabr.marginal": lambda x: sabr(x).marginal().width().sum(),
    "sabr_parameters": lambda x: elv.sabr_parameters(jnp.array([-1, 0, 0]) + x, 1, 100).alpha,
    "fit_smiles sabr": lambda x: smiles(x, "sabr"),
    "fit_smiles spline": lambda x: smiles(x, "spline"),
    "marginal_from_cdf": lambda x: elv.marginal_from_cdf(
        lambda y: jax.scipy.stats.norm.cdf(y / (0.2 + x))
    ).width(),
    "marginal_from_characteristic": lambda x: elv.marginal_from_characteristic(
        heston(x).characteristic
    ).width(),
    "cos_cdf": lambda x: elv.cos_cdf(merton(x), 0),
    "cos_price": lambda x: elv.cos_price(heston(x), 100, 90),
    "StochasticVol": lambda x: elv.StochasticVol(1, x - 0.4, 0).cdf(0),
    "Regimes": lambda x: elv.Regimes([3, 1], [0, x - 1], [1, 2], [0, 1]).cdf(0),
    "GeneralMerton": general,
    "collocation_scores": lambda x: elv.collocation_scores(7, 0.02 + x)[0],
    "lagrange_basis": lambda x: elv.lagrange_basis(jnp.arange(3), 0.5 + x)[0],
    "collocate": lambda x: elv.collocate(merton(x), stocks()).nodes[0, 0],
    "collocated": lambda x: elv.collocated(stocks(), merton(x)).moment(2).sum(),
    "basket_moments": lambda x: elv.basket_moments(merton(x), stocks(), AMOUNTS).deviation,
    "paper_moments": lambda x: elv.paper_moments(merton(x), stocks(), AMOUNTS).deviation,
    "monte_carlo": sampled,
    "moments": lambda x: elv.moments(model(x), "A,B", 1).deviation,
    "trainable": trained,
    "simulate": paths,
}
# Each takes half a minute to compile three times over.
DEAR = {"fit_smiles spline", "simulate", "paper_moments", "basket_moments"}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in DEAR)) for name in BLOCKS]
)
@pytest.mark.long
def test_pitfall_every_block_has_jaxs_habits(name):
    block, step = BLOCKS[name], 1e-4
    down, here, up = plain = np.array([block(x) for x in (-step, 0.0, step)])
    chex.clear_trace_counter()
    compiled = jax.jit(jax.vmap(jax.value_and_grad(chex.assert_max_traces(block, n=1))))
    compiled(np.full(3, step))
    values, slopes = compiled(np.array([-step, 0.0, step]))
    chex.assert_trees_all_close(values, plain, rtol=1e-5)
    assert abs(up - down) > 1e-9 * abs(here)
    assert slopes[1] == pytest.approx((up - down) / (2 * step), rel=0.02)


def test_pitfall_a_kernel_or_smile_of_whole_numbers_has_a_gradient():
    assert jax.grad(lambda kernel: kernel.cdf(0.0))(merton()).intensity != 0
    assert jax.grad(lambda smile: smile.vols(0.9).sum())(sabr()).beta != 0


def test_pitfall_a_key_is_a_seed():
    lognormal = elv.lognormal_model({"A": 60.0, "B": 40.0}, 0.2, 0.5)
    call = elv.European(basket="A,B", type="call", strike=100.0, expiry=1.0)

    def value(seed):
        return elv.price(lognormal, call, method="mc", paths=1024, seed=seed).value

    assert value(jax.random.key(3)) == value(jax.random.PRNGKey(3)) == value(3) != value(4)
    keys = jax.random.split(jax.random.key(0), 2)
    np.testing.assert_allclose(jax.vmap(value)(keys), [value(key) for key in keys], rtol=1e-6)
    with pytest.raises(elv.InputError, match="one JAX key"):
        value(keys)


@pytest.mark.parametrize("name", ["paper_moments", "monte_carlo", "price"])
def test_pitfall_a_correlation_above_1_is_refused_or_nan(name):
    call = elv.European(basket="A,B", type="call", strike=100.0, expiry=1.0)

    def priced(kernel):
        term = model().kernels
        term = dataclasses.replace(term, kernels=jax.tree.map(jnp.atleast_1d, kernel))
        return elv.price(dataclasses.replace(model(), kernels=term), call).value

    block = {
        "paper_moments": lambda kernel: elv.paper_moments(kernel, stocks(), AMOUNTS).deviation,
        "monte_carlo": lambda kernel: (
            elv.monte_carlo(kernel, elv.collocate(kernel, stocks()), AMOUNTS, 100, paths=64).value
        ),
        "price": priced,
    }[name]
    with pytest.raises(elv.InputError, match="correlation"):
        block(merton(correlation=1.5))
    assert np.isnan(jax.jit(block)(merton(correlation=1.5)))


def test_pitfall_the_default_map_has_the_right_slope_in_the_mean_jump():
    """A put gains as the common jump grows more negative. The seven nodes say that it loses."""
    smiles = elv.Sabr(np.array([0.28, 0.32]), 0.9, -0.4, 0.6, 1.0).marginal()

    def put(jump_mean):
        kernel = elv.Merton(0.1, 0.5, 0.25, jump_mean, 0.02, years=0.5)
        to_stock = elv.collocate(kernel, smiles)
        return elv.monte_carlo(kernel, to_stock, AMOUNTS, 90, False, sampling="sobol").value

    assert jax.grad(put)(-0.2) < -0.5


@pytest.mark.slow
def test_quote_errors_and_a_smiles_moments_follow_traced_vols(small_fit):
    market = small_fit.market

    def block(x):
        moved = market.with_vols(market.vols + x)
        errors = elv.quote_errors(small_fit.model, moved)
        return jnp.stack([errors.sum(), elv.moments(moved, "INDEX", "1y").deviation])

    down, up = jax.jit(jax.vmap(block))(np.array([-1e-3, 1e-3]))
    np.testing.assert_allclose(up, block(1e-3), rtol=1e-3)
    np.testing.assert_allclose(jax.jacrev(block)(0.0), (up - down) / 2e-3, rtol=0.02)

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import elvjax as elv

K = np.linspace(-0.6, 0.45, 7)
smile = jax.jit(elv.Marginal.vols)


@pytest.mark.parametrize(
    "law",
    [
        elv.Heston(0.1, 1.0, 0.1, 1.0, -0.5, 1.0),
        elv.Heston(0.05, 0.5, 0.05, 0.6, -0.7, 2.0),
        elv.Merton(0.2, 0.0, 0.5, -0.2, 0.15, 1.0),
    ],
)
def test_a_marginal_from_a_characteristic_function_keeps_its_prices(law):
    expected = elv.implied_vol(elv.cos_price(law, 1.0, np.exp(K)), 1.0, np.exp(K), law.years)
    marginal = elv.marginal_from_characteristic(law.characteristic)
    np.testing.assert_allclose(smile(marginal, K, law.years), expected, atol=2e-5)


def test_a_marginal_from_a_distribution_function_differentiates():
    """Two lognormals with one forward, mixed evenly, have the mean of their Black prices."""

    def vols(wide):
        def cdf(x):
            return sum(norm.cdf(x, np.log(250) - s**2 / 2, s) for s in (0.2, wide)) / 2

        return elv.marginal_from_cdf(cdf).vols(K, 1.0)

    def exact(wide):
        prices = sum(elv.black_price(1.0, np.exp(K), 1.0, s) for s in (0.2, wide)) / 2
        return np.asarray(elv.implied_vol(prices, 1.0, np.exp(K), 1.0))

    found, rates = jax.jit(lambda wide: jax.jvp(vols, (wide,), (1.0,)))(0.4)
    np.testing.assert_allclose(found, exact(0.4), atol=2e-6)
    np.testing.assert_allclose(rates, (exact(0.40001) - exact(0.39999)) / 2e-5, atol=5e-5)


def test_functions_that_give_no_distribution_are_refused():
    with pytest.raises(elv.InputError, match="from 0 to 1"):
        elv.marginal_from_cdf(lambda x: jnp.tanh(x) / 2)
    with pytest.raises(elv.InputError, match=r"jax\.numpy"):
        elv.marginal_from_cdf(stats.norm.cdf)
    with pytest.raises(elv.InputError, match="die away"):
        elv.marginal_from_characteristic(elv.Merton(0.0, 0.0, 0.5, -0.2, 0.15, 1.0).characteristic)

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import elvjax as elv
from tests.cases import pair


def test_selecting_a_basket_leaves_no_trace_in_the_model():
    model = pair()
    before, size = jax.tree.structure(model), len(pickle.dumps(model))
    assert [float(model.basket(name).spot) for name in "ABA"] == [100, 50, 100]
    assert (jax.tree.structure(model), len(pickle.dumps(model))) == (before, size)
    assert pickle.loads(pickle.dumps(model)).basket("B").spot == 50


def test_traced_shares_have_a_derivative_even_at_zero():
    def spot(shares):
        return pair().basket({"A": shares[0], "B": shares[1]}).spot

    np.testing.assert_allclose(jax.grad(spot)(jnp.array([1.0, 0.0])), [100, 50])
    np.testing.assert_allclose(jax.vmap(spot)(jnp.array([[1.0, 2.0], [1.0, -1.0]])), [200, 50])


def test_traced_shares_are_not_taken_for_the_basket_before_them():
    model = pair()

    def spot(shares):
        return model.basket({"A": shares[0], "B": shares[1]}).spot

    assert spot([1.0, 2.0]) == 200
    np.testing.assert_allclose(jax.grad(spot)(jnp.array([1.0, 2.0])), [100, 50])
    assert spot([1.0, -1.0]) == 50
    assert jax.jit(spot)(jnp.array([3.0, 2.0])) == 400


def test_shares_may_be_a_pandas_series():
    for shares in ({"A": 1, "B": 2}, {"A": 1.0, "B": 2.0}):
        assert pair().basket(pd.Series(shares)).spot == 200


@pytest.mark.parametrize("key", ["yields", "dividends"])
def test_carry_that_is_not_by_ticker_is_refused(key):
    with pytest.raises(elv.InputError, match=f"`{key}` is 0.02. Give a dict by ticker"):
        elv.lognormal_model({"A": 100.0}, 0.2, **{key: 0.02})
    with pytest.raises(elv.InputError, match=f"ticker in {key}"):
        elv.lognormal_model({"A": 100.0}, 0.2, **{key: {"B": 0.02}})

"""Autodiff through `price`: twice in the spot, and once in any number of the terms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr

import elvjax as elv
from tests.cases import flat, pair, skewed

CALL = {"basket": "A", "type": "call", "strike": 100.0, "expiry": 1.0}


def two_slopes(function, at):
    """The first and second derivatives, both in reverse mode."""
    return np.array(jax.jit(jax.value_and_grad(jax.grad(function)))(at))


def in_spot(model, product, **options):
    def value(spot):
        moved = eqx.tree_at(lambda m: m.spots, model, spot[None])
        return elv.price(moved, product, **options).value

    return two_slopes(value, jnp.array(100.0))


def digital(spot, strike, years):
    deviation = 0.2 * years**0.5
    return ndtr(jnp.log(spot / strike) / deviation - deviation / 2)


@pytest.mark.parametrize(
    ("dates", "tolerance"), [(2, 0.02), pytest.param(6, 0.05, marks=pytest.mark.slow)]
)
@pytest.mark.long
def test_pitfall_grad_twice_through_a_path_payoff_with_a_kink_and_a_jump(dates, tolerance):
    def payoff(levels):
        return jnp.maximum(levels[-1] - 100, 0) + 10 * (levels[dates // 2 - 1] > 112)

    def exact(spot):
        return elv.black_price(spot, 100.0, 1.0, 0.2) + 10 * digital(spot, 112.0, 0.5)

    own = elv.PathPayoff(basket="A", expiry=1, dates=dates, payoff=payoff)
    np.testing.assert_allclose(in_spot(flat(), own), two_slopes(exact, 100.0), rtol=tolerance)


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [("pde", 0.01), pytest.param("local-vol-mc", 0.1, marks=pytest.mark.slow)],
)
@pytest.mark.slow
def test_grad_twice_through_a_barrier_matches_the_method_of_images(method, tolerance):
    """With no carry, a down-and-out call is C(S) - (S / B) C(B^2 / S)."""

    def exact(spot):
        call = lambda spot: elv.black_price(spot, 100.0, 1.0, 0.2)  # noqa: E731
        return call(spot) - spot / 80 * call(80**2 / spot)

    trade = elv.Barrier(**CALL, barrier=80, knock="down-and-out")
    found = in_spot(flat(), trade, method=method)
    np.testing.assert_allclose(found, two_slopes(exact, 100.0), rtol=tolerance)


def note(x):
    return elv.Autocallable(
        basket="A", expiry=x[0], observations=4, coupon=[x[1], 0.02, 0.02, 0.02], autocall=x[2],
        coupon_barrier=x[3], knock_in=x[4], monitoring="continuous", strike=x[5],
        final_coupon=x[6], notional=x[7], memory=True,
    )  # fmt: skip


def worst_of(x):
    initial = {"A": x[0], "B": 50.0}
    return elv.European(
        basket={"A": x[3], "B": 1},
        underlying="worst-of",
        initial=initial,
        type="put",
        strike=x[1],
        expiry=x[2],
    )


def basket_call(x):
    return elv.European(basket={"A": x[0], "B": x[1]}, type="call", strike="105%", expiry=1)


@pytest.mark.parametrize(
    ("model", "make", "terms"),
    [
        pytest.param(
            skewed, note, [1.7, 0.03, 104.0, 85.0, 70.0, 100.0, 0.05, 2.0], marks=pytest.mark.slow
        ),
        (pair, worst_of, [105.0, 0.9, 0.8, 2.0]),
        (pair, basket_call, [1.0, 2.0]),
    ],
)
def test_the_slope_in_each_term_matches_a_bump(model, make, terms):
    def value(x):
        return elv.price(model(), make(x)).value

    terms = np.array(terms)
    bumped = [(value(terms + h) - value(terms - h)) / 2e-3 for h in np.diag(1e-3 * terms)]
    slopes = terms * jax.grad(value)(jnp.asarray(terms))
    np.testing.assert_allclose(slopes, bumped, rtol=5e-3, atol=2e-4)


@pytest.mark.parametrize(
    "make",
    [
        worst_of,
        lambda x: elv.Barrier(**CALL, barrier=x[0], knock="up-in", rebate=x[1], monitoring=[x[2]]),
        lambda x: elv.Asian(**CALL, fixings="continuous", past_fixings=x[:2], averaged_for=x[2]),
        lambda x: elv.Lookback(
            basket={"A": x[0]}, expiry=x[1], type="put", extreme=x[2], monitoring=3
        ),
        lambda x: elv.Note(
            basket="A",
            expiry=x[0],
            participation=x[1],
            cap=x[2],
            buffer=x[3],
            calls=2,
            call_price=x[4],
        ),
        lambda x: elv.Autocallable(
            basket="A",
            expiry=x[0],
            observations=[x[1], x[0]],
            issuer_calls=3,
            memory=True,
            coupon=x[2],
            knock_in=x[3],
            monitoring=5,
        ),
        lambda x: elv.VarianceSwap(basket={"A": x[0], "B": 1}, expiry=x[1], strike=x[2]),
        lambda x: elv.WorstOf(basket={"A": x[0], "B": 1}, expiry=x[1], type="put", strike=x[2]),
    ],
)
def test_every_number_in_the_terms_can_be_hidden_by_jit(make):
    model = pair()
    shape = jax.eval_shape(lambda x: elv.price(model, make(x), paths=64).value, jnp.ones(8))
    assert (shape.shape, shape.dtype) == ((), jnp.float64)

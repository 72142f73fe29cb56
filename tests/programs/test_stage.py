"""A chain's derivatives against those that JAX takes of the same functions in one piece."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from elvjax.programs.stage import Chain, Link, Stage, sharing


def waves(x, speed):
    return {"height": jnp.sin(speed * x["level"]) * x["scale"], "count": jnp.sum(x["level"] > 0)}


def energy(x):
    return jnp.sum(x["height"] ** 3)


def level(x):
    return x["level"]


def height(x):
    return x["height"]


WAVES, ENERGY = Stage("the waves", waves, height), Stage("the energy", energy)
START = {"level": np.array([0.3, -0.8]), "scale": np.float64(2.0)}


def chain(speed=1.5):
    return Chain(START, Link(WAVES, (np.float64(speed),)), Link(ENERGY))


def whole(levels):
    return energy(waves(START | {"level": levels}, 1.5))


def test_a_chain_gives_the_gradient_and_the_second_derivative():
    at, first, second = START["level"], np.array([1.0, 2.0]), np.array([0.5, -1.0])
    gradient, hessian = jax.grad(whole)(at), jax.hessian(whole)(at)
    assert chain().backward(level, np.ones(())) == pytest.approx(gradient)
    wanted = gradient @ first, first @ hessian @ first + gradient @ second
    np.testing.assert_allclose(chain().second_order(level, (first, second)), wanted)


def test_equal_numbers_share_a_stage_only_inside_sharing():
    with sharing():
        assert chain().results[0] is chain().results[0]
        assert chain().results[-1] != chain(2.0).results[-1]
    assert chain().results[0] is not chain().results[0]

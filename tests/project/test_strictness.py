"""The suite's own guards are switched on."""

import warnings

import jax.numpy as jnp
import pytest
from jaxtyping import TypeCheckError

from elvjax.numerics.tridiagonal_blocks import BlockTridiagonal


def test_a_shape_that_breaks_its_annotation_is_an_error():
    blocks = jnp.ones((4, 3, 3))
    with pytest.raises(TypeCheckError):
        BlockTridiagonal(blocks, blocks, jnp.ones(4, bool)).solve(0.0, jnp.ones(3))


def test_silent_rank_promotion_is_an_error():
    with pytest.raises(ValueError, match="rank_promotion"):
        jnp.ones((2, 3)) + jnp.ones(3)


@pytest.mark.parametrize("kind", [DeprecationWarning, PendingDeprecationWarning, FutureWarning])
def test_a_dependencys_deprecation_is_an_error(kind):
    with pytest.raises(kind):
        warnings.warn_explicit("going soon", kind, "dependency.py", 1, module="dependency")

"""A stock's own forward variance, on term structures whose diffusion is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from elvjax.marginals.forward_variance import forward_variance

YEARS = np.array([1, 4, 8, 13, 13, 13]) / 52


def forward_vol(variances, years=YEARS):
    return jnp.sqrt(forward_variance(jnp.asarray(years), jnp.asarray(variances), years[-1]))


def test_a_flat_term_structure_is_carried_on_exactly():
    assert forward_vol(0.09 * YEARS) == pytest.approx(0.3, abs=1e-14)


@pytest.mark.parametrize("week", [0.5, 3, 6, 12])
@pytest.mark.parametrize("jump", [0.08, 0.2])
def test_an_earnings_jump_in_any_period_is_left_out(week, jump):
    """The average variance would give 34% for the smaller jump, and 50% for the larger."""
    variances = 0.09 * YEARS + jump**2 * (week / 52 < YEARS)
    assert forward_vol(variances) == pytest.approx(0.3, rel=0.08)


def test_the_later_periods_count_for_more():
    years = np.array([1.0, 2.0, 3.0, 4.0])
    assert forward_vol(np.cumsum([0.25, 0.25, 0.04, 0.04]), years) == pytest.approx(0.2, rel=0.02)


def test_a_fall_in_total_variance_leaves_a_positive_rate_and_a_finite_slope():
    years = np.array([0.1, 1.0, 1.0])
    vol, slopes = jax.value_and_grad(forward_vol)(np.array([0.02, 0.01, 0.01]), years)
    assert 0 < vol < 0.1 and np.isfinite(slopes).all()

"""Which pricer a basket needs at a date, from each one's estimate of its own error.

Both are tried at probe strikes from 2.5 standard deviations below the forward to 2 above, or 2.5
for a spread. An error in value is measured as a share of the implied vol. One in gamma is that of
the basket's density, which a narrow butterfly gives.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from elvjax.basket.cumulant_pricer import cumulant_values
from elvjax.basket.cumulants import conditional_cumulants, with_fewer_terms
from elvjax.basket.legs import FEW_LEGS, Legs
from elvjax.basket.own_factor import own_factor
from elvjax.basket.preintegration import preintegrated_values
from elvjax.basket.quadrature import unit_legs
from elvjax.basket.rules import GROUPS, groups_of, most_batches
from elvjax.kernels.copula import Copula
from elvjax.programs.tracing import array_library

_DEVIATIONS = np.array([-2.5, -1.8, -1.1, -0.5, 0.05, 0.5, 1.0, 1.5, 2.0])
PROBES = len(_DEVIATIONS)
_WING = 0.03
# Each pair is for a value and for a density. The first is how far the cumulants may move under
# `cumulant_errors`; it was set on random baskets, where it kept them within a third of the bounds.
SAFE = np.array([7e-4, 5e-3])
# Standard errors of preintegration: the most that it vouches for, and what it aims at.
VOUCHED = np.array([1e-3, 3.5e-3])
_AIM_OF_LATTICE, _AIM_OF_SOBOL = np.array([2e-6, 2e-4]), np.array([1e-4, 1e-3])
# Four Hermite terms hold a leg's own gamma within 1% up to this width of its residual.
_WIDEST_RESIDUAL = 0.6
# Past so many batches, a Sobol rule goes on only while the value at the money is rougher than this.
_USUAL_BATCHES, _AIM_AT_THE_MONEY = 16, 1.5e-4


class Plan(NamedTuple):
    """How a basket's options are priced at one date, and how well.

    Preintegration takes so many `batches` of its rule, and 0 stands for the cumulants. `errors` are
    the standard errors of the value and of the density at these rising `strikes`.
    """

    batches: Int[Any, ""]
    strikes: Float[ArrayLike, " probe"]
    errors: Float[ArrayLike, "2 probe"]

    @staticmethod
    def of(batches: int) -> "Plan":
        """A plan that claims no error: the cumulants', or one that was not measured."""
        return Plan(np.int32(batches), _DEVIATIONS, np.zeros((2, PROBES)))

    @property
    def claims_no_error(self) -> bool:
        """Whether its errors are known to be 0, so that no program need look them up."""
        return isinstance(self.errors, np.ndarray) and not self.errors.any()

    @property
    def money(self) -> Float[Any, " 1"]:
        """The probe nearest to the forward."""
        return self.strikes[PROBES // 2, None]  # pyright: ignore[reportIndexIssue]

    def errors_at(self, strikes: Float[ArrayLike, " strike"]) -> Float[Any, " 2"]:
        """The largest errors at the probes on either side of any of these strikes."""
        xp = array_library(self, strikes)
        probes, strikes = xp.asarray(self.strikes), xp.asarray(strikes)[:, None]
        below, above = xp.append(-np.inf, probes[:-1]), xp.append(probes[1:], np.inf)
        near = ((strikes > below[None, :]) & (strikes < above[None, :])).any(axis=0)
        return xp.where(near[None, :], self.errors, 0.0).max(axis=1)


def cumulant_errors(legs: Legs, copula: Copula, two_sided: bool) -> Float[Array, " 2"]:
    """How far the cumulants' values and densities move when the expansion is made rougher.

    As in an embedded Runge-Kutta pair, the change stands for the error. In turn the third cumulant
    is halved, the variance loses a tenth, the mean keeps fewer terms, and the nodes are widened
    further. A leg whose residual is too wide for the expansion makes the second result infinite.
    """
    legs, _ = unit_legs(legs, two_sided)
    nodes = conditional_cumulants(legs, copula)
    gaps = _probes(legs, copula, two_sided)
    variants = jax.tree.map(
        lambda *parts: jnp.stack(parts),
        nodes,
        nodes._replace(third=nodes.third / 2),
        nodes._replace(variance=0.9 * nodes.variance),
        nodes._replace(mean=with_fewer_terms(nodes.mean)),
        nodes,
    )
    values = jax.vmap(cumulant_values, (0, None, None, 0))(
        variants, copula, gaps.ravel(), np.array([1.0, 1.0, 1.0, 1.0, 1.25])
    )
    changes = _relative(values[1:] - values[:1], values[0], gaps, two_sided)
    errors = jnp.abs(changes).max(axis=(0, 2))

    is_narrow = jnp.all((_residual_widths(legs, copula) <= _WIDEST_RESIDUAL) | (legs.risks() == 0))
    return jnp.nan_to_num(errors, nan=np.inf).at[1].add(jnp.where(is_narrow, 0.0, np.inf))


def exact_plan(
    legs: Legs, copula: Copula, two_sided: bool, wanted: Bool[ArrayLike, ""] = True
) -> Plan:
    """The fewest batches at which preintegration meets its aim, or else the most that it takes.

    The rule is doubled until four equal groups of its batches agree. Unless it is `wanted`, nothing
    is worked out, and the plan is the cumulants'.
    """
    legs, scale = unit_legs(legs, two_sided)
    size, gaps = len(legs.amounts), _probes(legs, copula, two_sided)
    most, is_lattice = most_batches(size), size == FEW_LEGS
    aim = (_AIM_OF_LATTICE if is_lattice else _AIM_OF_SOBOL)[:, None]

    def double(run: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        done, values, _ = run
        count = jnp.maximum(2 * done, GROUPS)
        values += preintegrated_values(legs, copula, gaps.ravel(), two_sided, count, done)
        member = groups_of(size, count)[None, :] == np.arange(GROUPS)[:, None]
        groups = member @ values / (count // GROUPS)
        mean = groups.mean(axis=0)
        misses = _relative(groups - mean[None, :], mean, gaps, two_sided)
        return count, values, jnp.sqrt(jnp.sum(misses**2, axis=0) / (GROUPS - 1))

    def going(run: tuple[Array, Array, Array]) -> Array:
        done, _, errors = run
        is_worth = (
            is_lattice | (done < _USUAL_BATCHES) | (errors[0, PROBES // 2] > 2 * _AIM_AT_THE_MONEY)
        )
        is_rough = (done == 0) | ~jnp.all(errors / 2 <= aim)
        return jnp.logical_and(wanted, is_worth & is_rough & (done < most))

    start = (jnp.int32(0), jnp.zeros((most, gaps.size)), jnp.zeros((2, PROBES)))
    count, _, errors = jax.lax.while_loop(going, double, start)
    one_group = jnp.all(errors <= aim) & (is_lattice | (count == GROUPS))
    errors = jnp.nan_to_num(jnp.where(one_group, errors, errors / 2), nan=1.0)
    order = jnp.where(scale < 0, np.arange(PROBES)[::-1], np.arange(PROBES))
    batches = jnp.where(one_group, count // GROUPS, count)
    return Plan(batches, scale * (legs.amounts.sum() + gaps[1, order]), errors[:, order])


def resolves_gamma(legs: Legs, copula: Copula) -> Bool[Array, ""]:
    """Whether the short rule of a large basket can vouch for the gamma of its riskiest leg.

    That gamma weighs each point by the square of the leg's price. If the leg's residual is wide, a
    few points carry it, though the basket's density is smooth.
    """
    return _residual_widths(legs, copula)[jnp.abs(legs.risks()).argmax()] <= _WIDEST_RESIDUAL


def _residual_widths(legs: Legs, copula: Copula) -> Float[Array, " leg"]:
    """The part of each leg's width that the basket's own factor leaves."""
    risks = legs.risks()
    slopes = jax.vmap(own_factor, (None, 0))(risks, copula.factor_loadings(len(risks))).slopes
    return _widths(legs) * jnp.sqrt(jnp.maximum(copula.probabilities @ (1 - slopes**2), 0.0))


def _widths(legs: Legs) -> Float[Array, " leg"]:
    """Each leg's vol times root time: half the rise of its ln(S/F) from the score -1 to 1."""
    down, up = Legs(jnp.ones_like(legs.amounts), legs.coefficients).gains(jnp.array([-1.0, 1.0]))
    return (jnp.log1p(up) - jnp.log1p(down)) / 2


def _probes(legs: Legs, copula: Copula, two_sided: bool) -> Float[Array, "3 probe"]:
    """The probe strikes less the forward, each between the two wings of its butterfly.

    The standard deviation is that of jointly normal legs.
    """
    widths = _widths(legs)
    deviations = _DEVIATIONS[None, :] + np.array([[-_WING], [0.0], [_WING]])
    if two_sided:
        risks = legs.amounts * widths / jnp.sqrt(1 + widths**2 / 4)
        own = 1e-4 * risks @ risks
        return jnp.sqrt(copula.sum_variance(risks) + own) * ((deviations + 0.25) * 10 / 9)
    variance, mean_width = copula.sum_variance(legs.amounts * widths), legs.amounts @ widths
    # Skew spreads a sum of wide and unrelated legs further than their normal scores would.
    deviation = jnp.sqrt(variance * (1 + mean_width**2 / 4 * (1 - variance / mean_width**2)))
    centres = jnp.exp(deviation * _DEVIATIONS[None, :])
    return centres * (1 + deviation * (deviations - _DEVIATIONS[None, :])) - 1


def _relative(
    changes: Float[Array, "n strike"],
    values: Float[Array, " strike"],
    gaps: Float[Array, "3 probe"],
    two_sided: bool,
) -> Float[Array, "n 2 probe"]:
    """Changes in the options' `values`, as shares of the implied vol and of the density.

    An option's elasticity in its vol is near 1 + 1.4 ln(V0 / V), where V0 is the value at the
    money. A probe whose option is all but worthless counts for nothing.
    """
    values, changes = values.reshape(gaps.shape), changes.reshape(-1, *gaps.shape)
    value, butterfly = values[1], np.array([1.0, -2.0, 1.0])
    sizes = jnp.abs(value) / (1.0 if two_sided else jnp.minimum(1 + gaps[1], 1.0))
    elasticity = 1 + 1.4 * jnp.log(sizes.max() / (sizes + 1e-300))
    density = butterfly @ (values + jnp.maximum(-gaps, 0.0))
    shares = [changes[:, 1] / (value * elasticity)[None], butterfly @ changes / density[None]]
    return jnp.where((sizes > 1e-6 * sizes.max())[None, None], jnp.stack(shares, axis=1), 0.0)

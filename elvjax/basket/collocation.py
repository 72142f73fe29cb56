"""Stochastic collocation: the map from a kernel's variable X to a stock's ln(S/F).

The exact map is g(x) = F_Y^-1(F_X(x)), where F_X and F_Y are the distribution functions of X and of
Y = ln(S/F). So g(X) has the stock's marginal, whatever the kernel. Collocation evaluates g at some
nodes x = F_X^-1(N(z)), and interpolates. The result goes on straight beyond the nodes.

Grzelak, Jablecki and Gatarek, Efficient Pricing and Calibration of High-Dimensional Basket Options
("the paper"), section 2.2, join a few nodes with one polynomial. They take the method from Grzelak,
Witteveen, Suárez-Taboada and Oosterlee (2019), The stochastic collocation Monte Carlo sampler. Our
default departs from it, and joins many nodes with rising cubics.
"""

import math
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float

from elvjax.errors import InputError
from elvjax.kernels.distribution import AnyKernel, quantile
from elvjax.kernels.general_merton import GeneralMerton
from elvjax.kernels.kernel import Kernel
from elvjax.marginals.marginal import Marginal
from elvjax.marginals.quantiles import from_rises
from elvjax.numerics import grid
from elvjax.numerics.normal import normal_pdf
from elvjax.programs.precision import jit64

PAPER_NODES = 7
PAPER_TAIL = 0.01
PAPER_COS_TERMS = 256
_MONOTONE_NODES = 257
_MONOTONE_REACH = 6.0


class Collocation(eqx.Module):
    """The collocation map g. Call it on kernel samples x[path, name] to get ln(S/F).

    `nodes` are the x_k, `scores` their normal scores and `values` ln(S/F) there. `pieces` holds,
    for equal cells from the first node to the last, the coefficients of the powers of t, which
    runs from -1 to 1 across the cell. The map of a single marginal has no axis of names.
    """

    scores: Float[Array, "*name node"]
    nodes: Float[Array, "*name node"]
    values: Float[Array, "*name node"]
    pieces: Float[Array, "*name piece power"]
    straight: bool = eqx.field(static=True, default=True)

    def __call__(self, x: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        *names, count, powers = self.pieces.shape
        shape = jnp.broadcast_shapes(jnp.shape(x), tuple(names))
        x, first, last = (
            jnp.broadcast_to(part, shape) for part in (x, self.nodes[..., 0], self.nodes[..., -1])
        )
        position = (x - first) * (count / (last - first))
        inside = jnp.clip(position, 0, count) if self.straight else position
        if count == 1:
            cell = 0
            terms = [jnp.broadcast_to(self.pieces[..., 0, n], shape) for n in range(powers)]
        else:
            cell = jnp.minimum(grid.cell_of(inside), count - 1).astype(jnp.int32)
            name = np.arange(math.prod(names), dtype=np.int32).reshape(names)
            row = cell + jnp.broadcast_to(count * name, shape)
            flat = self.pieces.ravel()
            terms = [flat.at[row * powers + n].get(mode="promise_in_bounds") for n in range(powers)]
        t = 2 * (inside - cell) - 1
        value, slope = terms[-1], 0.0
        for term in terms[-2::-1]:
            value, slope = value * t + term, slope * t + value
        return value + 2 * slope * (position - inside)

    def monomials(self) -> Float[Array, "*name power"]:
        """The alpha_k of the one polynomial sum of alpha_k x^k, lowest power first."""
        *_, count, powers = self.pieces.shape
        if count > 1:
            raise InputError("This map is many cubics. Pass polynomial=True to get one polynomial.")
        first, last = self.nodes[..., :1], self.nodes[..., -1:]
        alphas = jnp.zeros_like(self.pieces[..., 0, :])
        for power in reversed(range(powers)):
            times_t = (2 * jnp.roll(alphas, 1, axis=-1) - (first + last) * alphas) / (last - first)
            alphas = times_t.at[..., 0].add(self.pieces[..., 0, power])
        return alphas


@partial(jit64, static=("nodes",))
def collocation_scores(
    nodes: int = PAPER_NODES, tail: float | None = None
) -> Float[Array, " node"]:
    """The Gauss-Hermite nodes of a standard normal.

    With `tail` the grid is stretched: scaled so that this probability lies beyond each end node.
    """
    if nodes < 2:
        raise InputError(f"Collocation needs at least 2 nodes, not {nodes}.")
    scores = jnp.asarray(np.polynomial.hermite_e.hermegauss(nodes)[0])
    return scores if tail is None else scores * ndtri(tail) / scores[0]


@jit64
def lagrange_basis(
    nodes: Float[Array, " node"], x: Float[ArrayLike, "*n"]
) -> Float[Array, "*n node"]:
    """The polynomials l_k(x) that are 1 at node k and 0 at the others."""
    own = np.eye(len(nodes), dtype=bool)
    gaps = jnp.where(own, 1.0, nodes[:, None] - nodes[None])

    def at(x: Array) -> Array:
        return jnp.prod(jnp.where(own, 1.0, (x - nodes)[None] / gaps), axis=-1)

    return jax.vmap(at)(jnp.ravel(x)).reshape(*jnp.shape(x), len(nodes))


@partial(jit64, static=("nodes", "polynomial", "straight", "cos_terms"))
def collocate(
    kernel: AnyKernel,
    marginals: Marginal,
    nodes: int | None = None,
    polynomial: bool = False,
    tail: float | None = PAPER_TAIL,
    straight: bool = True,
    cos_terms: int | None = None,
) -> Collocation:
    """Build the map from a kernel's X to ln(S/F), for one marginal or for one for each name.

    By default 257 nodes, even in x out to six scores, are joined by rising cubics, so that the
    marginals do not depend on the kernel. `polynomial=True` is the paper's method: one Lagrange
    polynomial through 7 Gauss-Hermite nodes, stretched to leave `tail` beyond each end (None
    leaves them be). It need not rise, and misses the forward a little; `straight=False` keeps the
    bare polynomial beyond its end nodes. With `cos_terms` the polynomial's nodes come from
    inverting `cos_cdf` with that many terms, as in the paper, and not the sum over the states.
    """
    if cos_terms is not None and not (polynomial and cos_terms >= 2):
        raise InputError("cos_terms needs polynomial=True, and must be at least 2. Try 256.")
    if nodes is None:
        nodes = PAPER_NODES if polynomial else _MONOTONE_NODES
    if nodes < (2 if polynomial else 3) or not (polynomial or straight):
        raise InputError(
            "A polynomial needs at least 2 nodes; the rising cubics need 3, and straight=True."
        )

    def one(law: Kernel, marginal: Marginal) -> Collocation:
        if polynomial:
            scores = collocation_scores(nodes, tail)
            return _polynomial(scores, quantile(law, scores, cos_terms), marginal, straight)
        return _rising_cubics(law, marginal, nodes)

    states = kernel.states()
    axes = [0 if x.ndim == 2 else None for x in (states.shifts, marginals.log_slopes)]
    if axes == [0, 0] and len(states.shifts) != len(marginals.log_slopes):
        raise InputError(
            f"The kernel has {len(states.shifts)} names and there are "
            f"{len(marginals.log_slopes)} marginals. Give one marginal a name."
        )
    laws = kernel.by_name() if isinstance(kernel, GeneralMerton) else kernel
    return (jax.vmap(one, tuple(axes)) if 0 in axes else one)(laws, marginals)


def _polynomial(scores: Array, nodes: Array, marginal: Marginal, straight: bool) -> Collocation:
    """The Lagrange polynomial that takes the kernel's nodes to the marginal's quantiles."""
    values = marginal.quantile(scores)
    # Reading it at Chebyshev points turns Lagrange's form into powers by a constant, tame matrix.
    t = np.polynomial.chebyshev.chebpts1(len(scores))
    read = lagrange_basis(nodes, nodes[0] + (nodes[-1] - nodes[0]) * (t + 1) / 2) @ values
    powers = jnp.dot(np.linalg.inv(np.vander(t, increasing=True)), read)
    return Collocation(scores, nodes, values, powers[None], straight)


def _rising_cubics(law: Kernel, marginal: Marginal, count: int) -> Collocation:
    """Monotone cubic Hermite interpolation of the exact map, on nodes that are even in x.

    The slopes at the nodes are the exact map's, capped at three times the slope of the cell's
    chord. That keeps each cubic rising: Fritsch and Carlson (1980), Monotone piecewise cubic
    interpolation.
    """
    first, last = quantile(law, np.array([-_MONOTONE_REACH, _MONOTONE_REACH]))
    nodes, step = jnp.linspace(first, last, count), (last - first) / (count - 1)
    states = law.states()
    scores = states.score(nodes)
    density = normal_pdf(states.standardised(nodes)) @ (states.probabilities / states.widths)
    values, slopes = jax.jvp(marginal.quantile, (scores,), (step * density / normal_pdf(scores),))
    # Fritsch and Carlson: a cubic rises if its end slopes are at most three times its chord's.
    rise = jnp.diff(values)
    left, right = (jnp.minimum(ends, 3 * rise) for ends in (slopes[:-1], slopes[1:]))
    square, cube = (right - left) / 8, (left + right - 2 * rise) / 8
    pieces = jnp.stack([values[:-1] + rise / 2 - square, rise / 2 - cube, square, cube], axis=-1)
    return Collocation(scores, nodes, values, pieces)


@partial(jit64, static=("nodes", "cos_terms"))
def collocated(
    marginal: Marginal, kernel: AnyKernel, nodes: int = PAPER_NODES, cos_terms: int | None = None
) -> Marginal:
    """The marginal, or one a name, that the paper's polynomial gives in place of the exact one.

    It is made to rise by at least a tenth of the marginal's mean slope, and has the exact forward.
    `cos_terms` is as in `collocate`.
    """
    to_stock = collocate(kernel, marginal, nodes, polynomial=True, cos_terms=cos_terms)
    if isinstance(kernel, GeneralMerton):
        x = jax.vmap(quantile, (0, None), 1)(kernel.by_name(), grid.COEFFICIENT_SCORES)
    else:
        x = quantile(kernel, grid.COEFFICIENT_SCORES).reshape(-1, *[1] * (to_stock.nodes.ndim - 1))
    rises = jnp.diff(to_stock(x).T)
    least = jnp.broadcast_to(0.1 * grid.STEP * marginal.width()[..., None], rises.shape)
    return from_rises(jnp.maximum(rises, least))

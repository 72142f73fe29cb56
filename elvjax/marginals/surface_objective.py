"""The least-squares objective of one ticker's volatility surface.

Each expiry has a spline smile, which cannot hold butterfly arbitrage. The residuals are:

- for each quote, its weighted miss in vol, under a loss that gives up on a gross outlier;
- for each expiry, the roughness of its spline;
- for each pair of neighbouring expiries, the change in the smile's shape and level, and any
  shortfall in the growth of variance between them, which is what rules out calendar arbitrage.

Only neighbours share a residual, so the Hessian is block tridiagonal. The weights are heuristics
that were chosen on the Dow and DIA quotes. They are in vol, like the misses of a perfect quote.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from elvjax.marginals import spline
from elvjax.marginals.marginal import SLOPE_SCORES, Marginal, spline_time_values
from elvjax.market.weighting import QuoteRows
from elvjax.numerics import grid
from elvjax.numerics.black import vol_misfit
from elvjax.numerics.curvature import Curvature, Residuals
from elvjax.numerics.tridiagonal_blocks import BlockTridiagonal

Parameters = Float[Array, "expiry parameter"]

# A smile's parameters are the spline's, and then the size and the score of a gap in the density.
GAP_SIZE, GAP_SCORE = spline.PARAMETERS, spline.PARAMETERS + 1
PARAMETERS = spline.PARAMETERS + 2
# Expiries are priced this many at a time, and their quotes likewise, so that padding is skipped.
EXPIRIES_AT_ONCE, QUOTES_AT_ONCE = 4, 64

# Each pair is the weight for clean quotes, and what is added per unit of `smoothing`.
_DIFFERENCES = {1: (1.5e-4, 2e-4), 2: (2.4e-4, 5e-4), 3: (4e-4, 9e-3)}
_SHAPE_TIE, _LEVEL_TIE, _SLOW_GROWTH = (3e-4, 2e-2), (0.0, 1e-2), (3e-3, 1e-2)
# Changes of ln q' beyond these are resisted less and less, so that an earnings step survives.
_USUAL_SHAPE_CHANGE, _USUAL_LEVEL_CHANGE = 0.5, 0.1
# Forward variance as a share of the average so far: the least, and where a gentle pull begins.
_LEAST_GROWTH, _LOW_GROWTH = 0.05, 0.2
_WIDEST_MARGIN, _LEAST_ROUNDING = 2e-3, 2e-4
_STRADDLE_WEIGHT, _STRADDLE_WIDTH = 3.0, 0.06
_GAP_WIDTH, _GAP_COST, _GAP_CENTRING = 0.06, 1e-3, 1e-4

_LEVEL = spline.BASIS @ grid.normal_weights(SLOPE_SCORES)
# The scores at which calendar arbitrage is ruled out, and the weights of the tail beyond each.
CUTS = np.union1d(np.arange(-3.0, 3.01, 0.25), np.arange(-5.0, 5.01, 0.5))
_SIDES = np.where(CUTS < 0, -1.0, 1.0)
_BEYOND = np.heaviside(_SIDES[None, :] * (grid.SCORES[:, None] - CUTS[None, :]), 0.5)
_TAILS = grid.normal_weights(grid.SCORES)[:, None] * _BEYOND
_ODDS = _TAILS.sum(axis=0) / (1 - _TAILS.sum(axis=0))


class SurfaceData(NamedTuple):
    """One ticker's quotes by rising expiry, padded with expiries that have no weight.

    `smoothing` is near 1 for noisy quotes and 0 for clean ones. `stiffness` weighs the calendar
    constraint between an expiry and the one before, at each score in `CUTS`. A weighted miss well
    beyond `outlier` is all but ignored.
    """

    quotes: QuoteRows
    smoothing: Float[ArrayLike, "*ticker expiry"]
    stiffness: Float[ArrayLike, "*ticker expiry cut"]
    outlier: Float[ArrayLike, "*ticker expiry"]


def marginal(parameters: Float[Array, "*batch parameter"]) -> Marginal:
    """The smiles with q'(z) = exp(spline(z)) (1 + a^2 exp(-(z - c)^2 / (2 w^2))).

    The narrow peak is a jump in q, which is a gap between two humps of the density. The loss is
    even in its size a, so a search that starts at a = 0 stays there.
    """
    size, score = parameters[..., GAP_SIZE, None], parameters[..., GAP_SCORE, None]
    scores = jnp.broadcast_to(SLOPE_SCORES, size.shape[:-1] + SLOPE_SCORES.shape)
    peak = size**2 * jnp.exp(-(((scores - score) / _GAP_WIDTH) ** 2) / 2)
    return Marginal(parameters[..., :GAP_SIZE] @ spline.BASIS + jnp.log1p(peak))


def residuals(parameters: Parameters, data: SurfaceData) -> Float[Array, " residual"]:
    own, features = over_expiries(_own_terms, data, parameters)
    links = _link_residuals(jnp.diff(features, axis=0), data)
    return jnp.concatenate([own.ravel(), links.ravel()])


def quoted(data: SurfaceData) -> Bool[Array, " expiry"]:
    """The expiries that are not padding."""
    return jnp.any(jnp.asarray(data.quotes.weights) > 0, axis=-1)


def over_expiries(function: Callable[..., Any], data: SurfaceData, *more: Array) -> Any:
    """Apply `function(data, *more)` to a few expiries at a time. Padding gives zeros."""
    size = len(quoted(data)) if len(quoted(data)) <= 2 * EXPIRIES_AT_ONCE else EXPIRIES_AT_ONCE
    split = lambda leaf: leaf.reshape(-1, size, *leaf.shape[1:])  # noqa: E731
    groups = jax.tree.map(split, (data, *more))
    results = _where_used(function, split(quoted(data)).any(axis=1), *groups)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), results)


def over_quotes(function: Callable[..., Array], quotes: QuoteRows) -> Float[Array, "expiry quote"]:
    """Apply `function(k, vols, weights)` to a few columns at a time. Padding gives zeros."""
    return _joined(_by_block(function, quotes))


def _by_block(function: Callable[..., Any], quotes: QuoteRows) -> Any:
    """The results of `function(k, vols, weights)` on each block of columns, stacked."""
    expiries, width = quotes.vols.shape
    size = min(width, QUOTES_AT_ONCE)
    blocks = [column.reshape(expiries, -1, size).swapaxes(0, 1) for column in quotes[:3]]
    return _where_used(function, jnp.any(blocks[2] > 0, axis=(1, 2)), *blocks)


def _joined(blocks: Float[Array, "block expiry column"]) -> Float[Array, "expiry quote"]:
    return blocks.swapaxes(0, 1).reshape(blocks.shape[1], -1)


def _where_used(function: Callable[..., Any], used: Bool[Array, " block"], *blocks: Any) -> Any:
    """`lax.map` over blocks, which leaves zeros at no cost for those that are not used."""
    first = jax.tree.map(lambda leaf: leaf[0], blocks)
    if len(used) == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(*first))
    traced_once = jax.jit(function)
    nothing = jax.tree.map(jnp.zeros_like, traced_once.eval_shape(*first))
    return jax.lax.map(
        lambda row: jax.lax.cond(row[0], traced_once, lambda *_: nothing, *row[1:]), (used, *blocks)
    )


def _own_terms(
    data: SurfaceData, parameters: Parameters
) -> tuple[Float[Array, "expiry residual"], Float[Array, "expiry feature"]]:
    """Each expiry's own residuals, and the features in which it is compared with its neighbours."""
    coefficients = marginal(parameters).coefficients()
    misses = functools.partial(_misses, data, _gapped(parameters), coefficients)
    own = jnp.hstack([over_quotes(misses, data.quotes), _roughnesses(data, parameters)])
    return own, jax.vmap(_features)(parameters, coefficients)


def _own_gradients(
    data: SurfaceData,
    parameters: Parameters,
    forces: Float[Array, "expiry feature"],
    exact: Bool[ArrayLike, ""],
) -> tuple[Parameters, Float[Array, "expiry quote"], Float[Array, "expiry feature"]]:
    """The gradients of the own residuals' `_loss` + forces . features, and the features.

    The first is in the parameters and the second in the quoted vols. Each block of quotes is
    differentiated inside the loop, since reverse mode through it would store the padding too.
    """

    def apart_from_quotes(parameters: Array) -> tuple[tuple[Array, Array], Array]:
        coefficients = marginal(parameters).coefficients()
        features = jax.vmap(_features)(parameters, coefficients)
        loss = _loss(_roughnesses(data, parameters), exact) + jnp.vdot(forces, features)
        return (coefficients, loss), features

    def of_quotes(coefficients: Array, *block: Array) -> Array:
        return _loss(_misses(data, _gapped(parameters), coefficients, *block), exact)

    (coefficients, _), pull_back, features = jax.vjp(apart_from_quotes, parameters, has_aux=True)
    gradients = functools.partial(jax.grad(of_quotes, (0, 2)), coefficients)
    to_coefficients, to_vols = _by_block(gradients, data.quotes)
    return pull_back((to_coefficients.sum(axis=0), jnp.ones(())))[0], _joined(to_vols), features


def _loss(residuals: Array, exact: Bool[ArrayLike, ""]) -> Float[Array, ""]:
    """Return |r|^2 / 2 if `exact`, and else |r - r0|^2 / 2 at r0 = r, whose Hessian is J'J."""
    return jnp.sum((residuals - jnp.where(exact, 0.0, jax.lax.stop_gradient(residuals))) ** 2) / 2


def _gapped(parameters: Parameters) -> Bool[Array, "expiry 1"]:
    return parameters[:, GAP_SIZE, None] != 0


def _misses(
    data: SurfaceData,
    gapped: Bool[Array, "expiry 1"],
    coefficients: Float[Array, "expiry coefficient"],
    k: Float[Array, "expiry column"],
    vols: Float[Array, "expiry column"],
    weights: Float[Array, "expiry column"],
) -> Float[Array, "expiry column"]:
    """The residuals of some quotes: their weighted misses in vol, with outliers' cut down."""
    values, years = jax.vmap(spline_time_values)(coefficients, k), data.quotes.years[:, None]
    # This is the change in ln vol to first order, and exp(asinh(x)) - 1 adds the second.
    x = vol_misfit(values, k, vols, years) / vols
    misfit = weights * vols * (x + jnp.sqrt(1 + x**2) - 1)
    # The grid of scores rounds a gap off, so that some sound quotes must be missed. They are no
    # outliers, and the straddle, which is the price of the event, counts most.
    near = jnp.exp(-((k / (_STRADDLE_WIDTH * jax.lax.stop_gradient(vols))) ** 2) / years)
    misfit *= 1 + _STRADDLE_WEIGHT * gapped * near
    return _redescending(misfit, (1 + 3 * gapped) * jnp.asarray(data.outlier)[:, None])


def _roughnesses(data: SurfaceData, parameters: Parameters) -> Float[Array, "expiry term"]:
    smoothing = jnp.where(_gapped(parameters)[:, 0], 0.0, data.smoothing)
    return jax.vmap(_roughness)(parameters, smoothing) * quoted(data)[:, None]


def _redescending(miss: Array, scale: Array) -> Array:
    """The residual c ln(1 + (r / c)^4)^(1/4), with the sign of the miss r.

    It is r to fourth order, and far beyond c the quote's pull on the fit fades as 1 / r.
    """
    power = (miss / scale) ** 4 + 1e-6
    return miss * jnp.sqrt(jnp.sqrt(jnp.log1p(power) / power))


def _weight(weights: tuple[float, float], smoothing: ArrayLike) -> Array:
    return weights[0] + weights[1] * jnp.asarray(smoothing)


def _roughness(parameters: Float[Array, " parameter"], smoothing: Array) -> Float[Array, " term"]:
    """Differences of the spline's coefficients, as in a P-spline. A flat smile has none."""
    logs = parameters[:GAP_SIZE]
    differences = [_weight(pair, smoothing) * jnp.diff(logs, n) for n, pair in _DIFFERENCES.items()]
    size, score = _GAP_COST * jnp.arcsinh(parameters[GAP_SIZE]), parameters[GAP_SCORE]
    gap = jnp.stack([size, _GAP_CENTRING * score])
    return jnp.concatenate([*differences, spline.steepness(logs), gap])


def _features(
    parameters: Float[Array, " parameter"], coefficients: Float[Array, " coefficient"]
) -> Float[Array, " feature"]:
    """The spline's shape, its mean level, and the log of the stock's dispersion D(z) at `CUTS`.

    With L(z) = E[S/F; Z < z], the Lorenz curve, D(z) = logit N(z) - logit L(z). Every call is worth
    more at a later expiry just if L is lower at every z, so calendar arbitrage is a fall in D. For
    a flat smile D is nearly in proportion to vol sqrt(years).
    """
    logs = parameters[:GAP_SIZE]
    level = logs @ _LEVEL
    stock = jnp.exp((coefficients[:-2] + 4 * coefficients[1:-1] + coefficients[2:]) / 6)
    tails = stock @ _TAILS
    dispersion = _SIDES * jnp.log(tails / ((1 - tails) * _ODDS))
    return jnp.concatenate([logs - level, level[None], jnp.log(dispersion)])


def _link_residuals(
    changes: Float[Array, "pair feature"], data: SurfaceData
) -> Float[Array, "2 pair feature"]:
    """Two residuals for each change of a feature from one expiry to the next."""
    shape, level, growth = jnp.split(changes, [GAP_SIZE, GAP_SIZE + 1], axis=1)
    linked, smoothing = quoted(data)[1:, None], jnp.asarray(data.smoothing)
    smoothing = jnp.maximum(smoothing[1:], smoothing[:-1])[:, None]
    # At a constant vol, the level and the dispersions all grow by half the change in ln T.
    steady = jnp.diff(jnp.log(data.quotes.years))[:, None] / 2
    # The smile wanders like a Brownian motion in ln T, with a little noise of each expiry's own.
    nearness = linked / jnp.sqrt(2 * steady + 0.01)

    def tie(weights: tuple[float, float], change: Array, usual: float) -> Array:
        return _weight(weights, smoothing) * nearness * usual * jnp.arcsinh(change / usual)

    ties = jnp.hstack(
        [
            tie(_SHAPE_TIE, shape, _USUAL_SHAPE_CHANGE),
            tie(_LEVEL_TIE, level - steady, _USUAL_LEVEL_CHANGE),
        ]
    )
    margin = jnp.minimum(_LEAST_GROWTH * steady, _WIDEST_MARGIN)
    shortfall = jnp.maximum(margin - growth, 0.0)
    # Rounding the corner keeps the search from rattling against the constraint.
    rounded = shortfall**2 / (shortfall + margin + _LEAST_ROUNDING)
    constraint = linked * jnp.asarray(data.stiffness)[1:] * rounded
    slow = jnp.maximum(_LOW_GROWTH * steady - growth, 0.0)
    pull = _weight(_SLOW_GROWTH, smoothing) * nearness * slow
    return jnp.stack([jnp.hstack([ties, constraint]), jnp.hstack([jnp.zeros_like(ties), pull])])


def _with_slopes(function: Callable[[Array], Any], parameters: Parameters) -> tuple[Any, Any]:
    """Values by expiry, and their derivatives in that expiry's parameters along a second axis."""

    def along(direction: Array) -> tuple[Any, Any]:
        return jax.jvp(function, (parameters,), (jnp.broadcast_to(direction, parameters.shape),))

    return jax.vmap(along, out_axes=(None, 1))(jnp.eye(PARAMETERS))


def _products(left: Array, right: Array) -> Float[Array, "expiry parameter parameter"]:
    return jnp.einsum("epn,eqn->epq", left, right)


def _both_sides(by_pair: Float[Array, "pair feature"]) -> tuple[Array, Array]:
    """For each expiry, the row of the pair that ends at it and of the pair that starts at it."""
    padded = jnp.pad(by_pair, ((1, 1), (0, 0)))
    return padded[:-1], padded[1:]


def _assembled(own: Array, slopes: Array, bends: Array, data: SurfaceData) -> BlockTridiagonal:
    """Add F' diag(bends) F to the expiries' own blocks, with F the Jacobian of the changes."""
    before, after = _both_sides(bends)
    diagonal = own + _products(slopes * (before + after)[:, None], slopes)
    below = -_products(slopes * before[:, None], jnp.roll(slopes, 1, axis=0))
    return BlockTridiagonal(diagonal, below, quoted(data))


@dataclass(frozen=True)
class SurfaceCurvature(Curvature):
    """The second derivatives of `residuals`, at a cost in proportion to the expiries.

    A point counts as an optimum if no expiry's gradient is above `stationary` times its quotes'
    curvature, which is about the change in ln q' that a further step would make.
    """

    tolerance: float = 1e-7
    stationary: float = 1e-4

    def gauss_newton(
        self, residuals: Residuals, point: Parameters, data: SurfaceData
    ) -> tuple[Float[Array, ""], Parameters, BlockTridiagonal]:
        def linearised(data: SurfaceData, point: Array) -> tuple[Array, ...]:
            (own, features), (jacobian, slopes) = _with_slopes(lambda p: _own_terms(data, p), point)
            gradient = jnp.einsum("epn,en->ep", jacobian, own)
            squares = jnp.sum(own**2, axis=1)
            return squares, gradient, _products(jacobian, jacobian), features, slopes

        squares, gradient, blocks, features, slopes = over_expiries(linearised, data, point)
        changes = jnp.diff(features, axis=0)
        links, rates = jax.jvp(
            lambda changes: _link_residuals(changes, data), (changes,), (jnp.ones_like(changes),)
        )
        forces = jnp.subtract(*_both_sides(jnp.sum(links * rates, axis=0)))
        gradient += jnp.einsum("epn,en->ep", slopes, forces)
        loss = (squares.sum() + jnp.sum(links**2)) / 2
        return loss, gradient, _assembled(blocks, slopes, jnp.sum(rates**2, axis=0), data)

    def optimum_change(
        self, residuals: Residuals, point: Parameters, data: SurfaceData, moves: dict[int, Array]
    ) -> Parameters:
        """The optimum's change -H^-1 dg when the quoted vols move, which is all that may."""
        ((place, move),) = moves.items()
        assert jax.tree.leaves(data)[place] is data.quotes.vols
        hessian, mixed = self.newton_system(point, data)
        return -hessian.solve(0.0, jnp.einsum("epq,eq->ep", mixed, move))

    def newton_system(
        self, point: Parameters, data: SurfaceData
    ) -> tuple[BlockTridiagonal, Float[Array, "expiry parameter quote"]]:
        """The loss's Hessian H, and the derivative of its gradient g in each expiry's vols.

        The links enter each expiry's own loss through the forces on its features. Differentiating
        that loss's gradients in the parameters and in the vols along each parameter then gives
        both the expiry's block of H and dg/d vols.

        Away from an optimum, such as at smiles saved under another objective, H can be nearly
        singular. There both are taken from Gauss-Newton's J'J, which cannot be.
        """
        features = jax.vmap(_features)(point, marginal(point).coefficients())
        changes = jnp.diff(features, axis=0)
        link_forces = jax.grad(lambda changes, exact: _loss(_link_residuals(changes, data), exact))

        def gradient(data: SurfaceData, point: Array, forces: Array) -> Array:
            return _own_gradients(data, point, forces, True)[0]

        forces = jnp.subtract(*_both_sides(link_forces(changes, True)))
        pulls = jnp.abs(over_expiries(gradient, *jax.lax.stop_gradient((data, point, forces))))
        curvatures = jnp.sum((data.quotes.weights * data.quotes.vols) ** 2, axis=1)
        exact = jnp.all((pulls.max(axis=1) <= self.stationary * curvatures) | ~quoted(data))

        def curved(data: SurfaceData, point: Array, forces: Array) -> tuple[Array, Array, Array]:
            return _with_slopes(lambda point: _own_gradients(data, point, forces, exact), point)[1]

        _, bends = jax.jvp(lambda at: link_forces(at, exact), (changes,), (jnp.ones_like(changes),))
        blocks, mixed, slopes = over_expiries(curved, data, point, exact * forces)
        return _assembled(blocks, slopes, bends, data), mixed

    def solve(
        self, matrix: BlockTridiagonal, ridge: Float[ArrayLike, ""], right: Parameters
    ) -> Parameters:
        return matrix.solve(ridge, right)

    def mean_diagonal(self, matrix: BlockTridiagonal) -> Float[Array, ""]:
        """That of a typical smile. The matrix's own would swing with the constraints in force."""
        return jnp.array(1e-2)

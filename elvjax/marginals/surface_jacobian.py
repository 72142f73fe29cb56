"""The derivative of fitted spline surfaces in their quotes, as matrices that are kept.

At an optimum the parameters move by -H^-1 M dv, where H is the loss's Hessian and M the derivative
of its gradient in the quoted vols v. Both are dear, and neither depends on what is priced. So each
ticker's are worked out when a gradient first touches it, and later gradients cost one solve.
"""

import functools
import threading
from collections.abc import Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from elvjax.marginals import surface_objective as objective
from elvjax.marginals.surface_data import padded_shape, surface_data
from elvjax.marginals.surface_fit import surface_rows, surface_slots
from elvjax.market.market import Slice
from elvjax.numerics.tridiagonal_blocks import BlockFactors
from elvjax.programs.loops import map_where
from elvjax.programs.program import light_program, prepare, program, smaller_than
from elvjax.programs.threads import side_by_side

Parameters = Float[ArrayLike, "ticker expiry parameter"]


class SurfaceJacobian:
    """The smiles of `slices` at their fitted `parameters`, and reverse mode through that fit.

    The other arguments are those of the fit. `log_slopes` has each slice's smile.
    """

    def __init__(
        self,
        slices: Sequence[Slice],
        indices: Collection[str],
        scatters: Float[np.ndarray, " slice"],
        parameters: Float[np.ndarray, "slice parameter"],
    ) -> None:
        self._slices, self._indices, self._scatters = slices, indices, scatters
        self._surfaces = surface_rows(slices)
        self._shape = padded_shape([[slices[at] for at in rows] for rows in self._surfaces])
        rows, slots = surface_slots(self._surfaces, self._shape[0])
        self._points, self._places = parameters[rows], np.divmod(slots, self._shape[0])
        self.log_slopes = np.asarray(_smiles(self._points))[self._places]

        counts = [len(part.vols) for part in slices]
        self._starts, self._slots = np.cumsum([0, *counts]), np.repeat(slots, counts)
        blocks = (*self._points.shape, objective.PARAMETERS)
        self._factors = BlockFactors(np.zeros(blocks), np.zeros(blocks))
        self._mixed = np.zeros((sum(counts), objective.PARAMETERS))
        self._is_known, self._lock = np.zeros(len(rows), bool), threading.Lock()

    def prepare(self) -> None:
        """Start to compile what `backward` needs."""
        prepare(_smile_hessians, self._points[0], self._data(0))
        prepare(_smile_adjoints, self._points, self._factors, self._no_gradient())

    def backward(self, gradient: Float[np.ndarray, "slice slope"]) -> Float[np.ndarray, " quote"]:
        """Carry a gradient in the slices' log slopes back to one in all their vols, end to end."""
        by_ticker = self._no_gradient()
        by_ticker[self._places] = gradient
        with self._lock:
            new = np.flatnonzero(by_ticker.any(axis=(1, 2)) & ~self._is_known).tolist()
            side_by_side([lambda ticker=ticker: self._factorise(ticker) for ticker in new], ())
            adjoints = np.asarray(_smile_adjoints(self._points, self._factors, by_ticker))
        return -np.vecdot(adjoints.reshape(-1, objective.PARAMETERS)[self._slots], self._mixed)

    def _factorise(self, ticker: int) -> None:
        factors, mixed = jax.device_get(_smile_hessians(self._points[ticker], self._data(ticker)))
        for kept, found in zip(self._factors, factors, strict=True):
            kept[ticker] = found
        for columns, at in zip(mixed, self._surfaces[ticker], strict=False):  # `mixed` is padded
            start, end = self._starts[at : at + 2]
            self._mixed[start:end] = columns.T[: end - start]
        self._is_known[ticker] = True

    def _data(self, ticker: int) -> objective.SurfaceData:
        rows = self._surfaces[ticker]
        parts = [self._slices[at] for at in rows]
        is_index = parts[0].ticker in self._indices
        return surface_data(parts, self._scatters[rows], self._shape, is_index)

    def _no_gradient(self) -> Float[np.ndarray, "ticker expiry slope"]:
        return np.zeros((*self._points.shape[:2], self.log_slopes.shape[1]))


@light_program
def _smiles(points: Parameters) -> Float[Array, "ticker expiry slope"]:
    return objective.marginal(jnp.asarray(points)).log_slopes


@functools.partial(program, is_light=smaller_than(2**12))
def _smile_hessians(
    point: Float[Array, "expiry parameter"], data: objective.SurfaceData
) -> tuple[BlockFactors, Float[Array, "expiry parameter quote"]]:
    hessian, mixed = objective.SurfaceCurvature().newton_system(point, data)
    return hessian.factorised(0.0), mixed


@light_program
def _smile_adjoints(
    points: Parameters, factors: Any, gradient: Float[Array, "ticker expiry slope"]
) -> Float[Array, "ticker expiry parameter"]:
    """Return H^-1 times the gradient in each ticker's parameters. H is symmetric."""

    def adjoint(row: tuple[Array, BlockFactors, Array]) -> Array:
        (to_point,) = jax.vjp(lambda point: objective.marginal(point).log_slopes, row[0])[1](row[2])
        return row[1].solve(to_point)

    is_touched, nothing = jnp.any(gradient != 0, axis=(1, 2)), jnp.zeros(jnp.shape(points)[1:])
    return map_where(adjoint, (points, factors, gradient), is_touched, nothing)

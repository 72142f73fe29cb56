"""Functions of a path's state, tabulated for one time step as quadratic splines.

A table's cells are evenly spaced in u = x / sqrt(w^2 + x^2), where x is the state and the width w
is a few of its deviations. So they are close together where the paths are, and still reach the
tails. The spline's continuous slope keeps gamma unbiased.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from elvjax.localvol.table import LocalVol

_WIDTH_IN_DEVIATIONS = 3.0
_EDGE = 0.975
CELLS = 96
# The place of the state 0, at which every path starts.
START = 0.5
# A node lies in the middle of each cell, and one more beyond each end.
NODE_PLACES = (np.arange(CELLS + 2) - 0.5) / CELLS
_POSITIONS = _EDGE * (2 * NODE_PLACES - 1)
# The nodes' states, in widths.
NODES = _POSITIONS / np.sqrt(1 - _POSITIONS**2)
UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def width(local_vol: LocalVol, years: Float[Array, ""]) -> Float[Array, ""]:
    """Return three standard deviations of the local vol's state at `years`, to scale a table."""
    return _WIDTH_IN_DEVIATIONS * local_vol.deviation(years)


def locate(
    states: Float[Array, "row path"], widths: Float[Array, " row"]
) -> Float[Array, "row path"]:
    """Return each state's place in its row's table, from 0 at one end to just below 1 at the other.

    `widths` holds each row's scale, from `width`. A state beyond the table is put at its end.
    """
    u = states * jax.lax.rsqrt(widths[:, None] ** 2 + states**2)
    return jnp.clip(0.5 + u * (0.5 / _EDGE), 0.0, 1 - 1e-12)


def following(widths: Float[Array, "step *row"]) -> Float[Array, "step *row"]:
    """Return the widths of each step's successor, so that a step can end by locating its states.

    XLA then locates them in vector code. Fused with the lookups, that takes three times as long.
    """
    return jnp.roll(widths, -1, axis=0)


def spline(values: Float[Array, "*row node"], through: bool = True) -> Float[Array, "*row cell 3"]:
    """Return each cell's coefficients of 1, t and t^2, where t runs from 0 to 1 across it.

    The spline passes `through` the `values` at the nodes, to third order. If not, it takes them as
    its control points, and so never overshoots them.
    """
    if through:
        bends = jnp.diff(values, 2)
        values -= jnp.pad(bends, [(0, 0)] * (values.ndim - 1) + [(1, 1)]) / 8
    left, middle, right = values[..., :-2], values[..., 1:-1], values[..., 2:]
    return jnp.stack([(left + middle) / 2, middle - left, (left + right) / 2 - middle], axis=-1)


def read(
    splines: Float[Array, "row cell term"], places: Float[Array, "row path"]
) -> list[Float[Array, "row path"]]:
    """Return the values at `places` of the splines whose three terms lie side by side in a cell."""
    cells, t = cells_at(places, CELLS)
    terms = splines.reshape(-1, splines.shape[-1]).at[cells].get(**UNCHECKED)
    firsts = range(0, splines.shape[-1], 3)
    return [terms[..., at] + t * (terms[..., at + 1] + t * terms[..., at + 2]) for at in firsts]


def cells_at(
    places: Float[Array, "row path"], count: int
) -> tuple[Int[Array, "row path"], Float[Array, "row path"]]:
    """Return the cell that holds each of the `places`, and the fraction of the way across it.

    Each row divides [0, 1) into `count` equal cells, and row r numbers them from r * `count`.
    """
    cells = (places * count).astype(jnp.int32)
    return cells + count * np.arange(len(places), dtype=np.int32)[:, None], places * count - cells

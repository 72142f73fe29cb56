"""Putting fitted smiles and kernels together as a model."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from elvjax.basket.collocation import PAPER_COS_TERMS, collocated
from elvjax.calibration.objective import Problem
from elvjax.calibration.slice_grid import LogSlopes
from elvjax.kernels.copula import KernelTerm, padded_expiries
from elvjax.kernels.gaussian import Gaussian
from elvjax.kernels.pattern import FactorPattern
from elvjax.marginals.marginal import Marginal
from elvjax.marginals.surface import MarginalSurface
from elvjax.market.market import Market
from elvjax.model.building import forward_fields
from elvjax.model.model import Model
from elvjax.programs.padding import pad_with_last
from elvjax.programs.program import always, program
from elvjax.programs.stage import Stage, Static
from elvjax.programs.tracing import on_host


def assemble_model(market: Market, surfaces: MarginalSurface, kernels: KernelTerm) -> Model:
    """Build a `Model` from the members' fitted smiles and these kernels. Its `source` is None.

    `surfaces` are every ticker's, members first. The forwards are the market's, and an index's
    weights are its members' shares of its value.
    """
    members, indices = market.members, tuple(market.indices)
    spots = np.array([market.spots[ticker] for ticker in members + indices], float)
    shares = [[held.get(name, 0.0) for name in members] for held in market.indices.values()]
    values = np.reshape(shares, (len(indices), len(members))) * spots[: len(members)]
    return Model(
        members=members,
        indices=indices,
        index_members=tuple(tuple(np.flatnonzero(row).tolist()) for row in values),
        index_weights=jax.device_put(values / values.sum(axis=1, keepdims=True)),
        surface=surfaces.of_names(slice(len(members))),
        kernels=kernels,
        source=None,
        index_surface=surfaces.of_names(slice(len(members), None)) if indices else None,
        outsiders=market.outsiders,
        **forward_fields(market),
    )


def unpacked_kernels(
    problem: Problem,
    years: Float[Any, " expiry"],
    parameters: Float[Any, "expiry parameter"],
    pattern: FactorPattern | None,
) -> KernelTerm:
    """Build the padded term structure of kernels from the optimiser's `parameters`.

    They have a row for each expiry, and `problem` says how to read one.
    """
    years = jax.device_put(pad_with_last(on_host(years), padded_expiries(len(years))))
    like = KernelTerm(years, Gaussian(0.0), "copula", pattern)
    return with_parameters(like, problem, parameters)


def with_parameters(
    term: KernelTerm, problem: Problem, parameters: Float[Any, "expiry parameter"]
) -> KernelTerm:
    """Return the term structure with the kernels that these rows of `parameters` stand for.

    This is the one map from an optimiser's numbers to a model: the fit's, and that of `trainable`.
    """
    rows = pad_with_last(on_host(parameters), len(term.years))
    kernels, fund_parameters = KERNELS.forward(rows, (Static(problem),))
    return dataclasses.replace(term, kernels=kernels, fund_parameters=fund_parameters)


def _kernels(parameters: Float[Array, "expiry parameter"], problem: Static[Problem]) -> Any:
    return jax.vmap(problem.value.unpack)(parameters)


KERNELS = Stage("the kernels", _kernels, is_light=always)


def _collocated(
    log_slopes: LogSlopes, years: Float[ArrayLike, " slice"], term: KernelTerm, nodes: int
) -> Float[Array, "slice slope"]:
    """Return each slice's log slopes with its smile replaced by the paper's collocation.

    The collocation polynomial maps the kernel's variable to the stock's price. It is exact only at
    `nodes` points, which come from the kernel's COS distribution function. Each slice uses the
    kernel of `term` that is nearest to its expiry in `years`.
    """

    def one(inputs: tuple[Array, Array]) -> Array:
        kernel = term.kernel(jnp.argmin(jnp.abs(term.years - inputs[1])))
        return collocated(Marginal(inputs[0]), kernel, nodes, PAPER_COS_TERMS).log_slopes

    return jax.lax.map(
        one, (log_slopes, years), batch_size=len(log_slopes) if len(log_slopes) < 512 else 256
    )


collocated_slopes = program(_collocated, "nodes")

"""The default objective's data as a function of a model and a market, for losses of one's own."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from elvjax.calibration.objective import Problem, Target, corrected
from elvjax.calibration.slice_grid import SliceGrid
from elvjax.calibration.targets import (
    IndexPlan,
    IndexSmiles,
    all_targets,
    index_amounts,
    plan_indices,
    scheme_of,
    with_pricer,
)
from elvjax.errors import InputError, listing
from elvjax.kernels.copula import KernelTerm
from elvjax.kernels.regimes import Regimes
from elvjax.marginals.fitting import SmileFits, SmileRefit, fit_smiles
from elvjax.market.checks import checked_slices, quote_order
from elvjax.market.market import Market, Slice
from elvjax.model.model import Model, require_model
from elvjax.model.source import Settings
from elvjax.numerics.sparse_map import sparse_map
from elvjax.programs.program import program
from elvjax.programs.tracing import at_once, is_traced, known_value

_MOST_STEPS = 200


def quote_errors(model: Model, market: Market) -> Float[Array, " error"]:
    """Return the indices' weighted errors in vol, which the default calibration minimises.

    For each expiry and index in turn come the model's vols less those of the index's own fitted
    smile, at 32 strikes, weighted by the spreads. The squares of an expiry's weights sum to about
    12. Under the regimes kernel 32 penalties on calendar arbitrage follow, which are mostly 0.

    The market must have the model's tickers, and the model a kernel at each of the indices'
    expiries or one for all. It works under `jit`, `grad` and `vmap`, in the model and in
    `market.with_vols`.
    """
    require_model(model)
    if not isinstance(market, Market):
        raise InputError(f"quote_errors takes a Market second, not {type(market).__name__}.")
    fixed = index_quotes(model, market)
    targets, term = fixed.targets(model, market), model.kernels
    gaps = abs(term.years[None, :] - fixed.years[:, None]) * (len(term.years) > 1)
    if (known := known_value(gaps)) is not None and (known.min(axis=1) > 1e-9).any():
        raise InputError(
            "The model's kernels are not at the expiries of this market's indices. Calibrate to "
            "this market first, or give elv.with_kernel a kernel for each of its expiries."
        )
    return _errors(fixed.problem, term, gaps, targets)


class IndexQuotes(NamedTuple):
    """Holds what `quote_errors` keeps fixed: the strikes, weights and pricers of a market as read.

    `smiles` and `refit` are the fit of the indices' own slices, which `grid` arranges. `order`
    sorts the market's vols as a calibration does, so that the indices' are the last `own_quotes`.
    """

    problem: Problem
    anchor: Model
    plans: list[IndexPlan]
    smiles: SmileFits
    refit: SmileRefit
    grid: SliceGrid
    order: Int[np.ndarray, " quote"]
    own_quotes: int
    corrections: list[Any] | None = None

    @property
    def years(self) -> Float[np.ndarray, " expiry"]:
        return self.plans[0].expiries.years

    def targets(self, model: Model, market: Market) -> tuple[Target, ...]:
        """Return each index's `Target` by expiry, for the model's members and the market's vols."""
        vols, slopes = market.vols[self.order], self.smiles.marginals.log_slopes
        # Without the kernels that are being trained, a caller's `jit` does this once.
        held = dataclasses.replace(model, kernels=self.anchor.kernels, source=None)
        with at_once((held, vols)):
            if market.move:
                own = vols[-self.own_quotes :]
                slopes = self.refit(self.smiles.parameters, own, None, _MOST_STEPS)[1]
            surfaces, inputs = self.grid.quoted(slopes), []
            for at, (index, plan) in enumerate(zip(model.indices, self.plans, strict=True)):
                members, own = (
                    held.surface.of_names(plan.leg_rows),
                    surfaces.of_names(np.array([at])),
                )
                amounts = index_amounts(held, index, self.years)
                expiries = plan.expiries._replace(amounts=amounts, vols=plan.quoted(vols))
                inputs.append((IndexSmiles(members, own, plan.pattern), expiries))
            schemes = tuple(scheme_of(plan.expiries) for plan in self.plans)
            found = _targets(self.problem, schemes, inputs)
        if self.corrections is None:
            return found
        return eqx.tree_at(lambda each: [one.corrections for one in each], found, self.corrections)


def index_quotes(model: Model, market: Market) -> IndexQuotes:
    """Return the `IndexQuotes` of a market, with the pricers that suit the model's calibration.

    A model that is being trained takes those of its origin, so that its errors are smooth.
    """
    anchor = (model.origin and model.origin.model) or model
    slices = market.move.before if market.move else market.slices
    as_read = dataclasses.replace(market, slices=slices)
    if is_traced(anchor):
        return _index_quotes(anchor, as_read)
    if anchor.memory.get("quoted", (None,))[0] is not slices:
        with jax.core.eval_context():
            anchor.memory["quoted"] = slices, _index_quotes(anchor, as_read)
    return anchor.memory["quoted"][1]


def _index_quotes(anchor: Model, market: Market) -> IndexQuotes:
    tickers = (*market.members, *market.indices)
    if not market.indices or anchor.kernels.is_matrix:
        raise InputError(
            "quote_errors needs a market with an index, and a kernel that can fit one."
        )
    if tickers != anchor.tickers:
        raise InputError(
            f"The model is of {listing(anchor.tickers[::-1])}, and the market of "
            f"{listing(tickers[::-1])}. Calibrate to this market first."
        )
    slices, problem = checked_slices(market), _problem(anchor)
    own = tuple(part for part in slices if part.ticker in market.indices)
    with jax.core.eval_context():
        smiles, refit = _own_smiles(own, problem.settings.smile)
    held = jax.lax.stop_gradient(anchor) if is_traced(anchor) else anchor
    with at_once(held):
        plans = [
            plan._replace(expiries=with_pricer(problem, held, index, plan.expiries))
            for index, plan in zip(held.indices, plan_indices(problem, held, slices), strict=True)
        ]
        grid, count = SliceGrid.of_own(own, held.indices), sum(len(part.vols) for part in own)
        order = quote_order(market, slices)
        found = IndexQuotes(problem, held, plans, smiles, refit, grid, order, count)
        targets = found.targets(held, market)
        if not any(one.is_corrected for one in targets):
            return found
        return found._replace(corrections=_corrections(held.kernels, targets))


def _problem(model: Model) -> Problem:
    """Return the fit to quotes that suits the model's kind of smile and of kernel."""
    if record := model.source.record if model.source else model.origin:
        settings = dataclasses.replace(record.settings, objective="quotes")
        return Problem(settings, template=record.template)
    is_banded = isinstance(model.kernels.kernels, Regimes)
    return Problem(Settings(kernel="regimes" if is_banded else "gaussian"))


@functools.lru_cache(maxsize=16)
def _own_smiles(slices: tuple[Slice, ...], smile: str) -> tuple[SmileFits, SmileRefit]:
    indices = {part.ticker for part in slices}
    smiles = jax.device_get(fit_smiles(slices, smile, most_steps=_MOST_STEPS, indices=indices))
    return smiles, SmileRefit.of(slices, smile, smiles.scatters, indices)


_targets = program(all_targets, ("problem", "schemes"))


def _kernel_rows(term: KernelTerm, gaps: Float[Array, "expiry row"]) -> tuple[Any, Any]:
    """Return the kernel and the funds' parameters that are nearest to each expiry."""
    rows = gaps.argmin(axis=1)
    return jax.tree.map(lambda leaf: leaf[rows], (term.kernels, term.fund_parameters))


@program
def _corrections(term: KernelTerm, targets: tuple[Target, ...]) -> list[Array]:
    gaps = jnp.abs(term.years[None, :] - targets[0].years[:, None])
    found = jax.lax.map(lambda row: corrected(*row), (*_kernel_rows(term, gaps), targets))
    return [one.corrections for one in found]


@functools.partial(program, static_argnames="problem")
def _errors(
    problem: Problem,
    term: KernelTerm,
    gaps: Float[Array, "expiry row"],
    targets: tuple[Target, ...],
) -> Float[Array, " error"]:
    errors = sparse_map(lambda row: problem.errors(*row), (*_kernel_rows(term, gaps), targets))
    is_valid = term.is_valid() & (gaps.min(axis=1).max() <= 1e-9)
    return errors.ravel() * jnp.where(is_valid, 1.0, jnp.nan)

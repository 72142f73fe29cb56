"""The steps of a calibration: fit the smiles, fit the kernels to the index, and score the fit."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Float

from elvjax.calibration.arbitrage import member_arbitrage
from elvjax.calibration.assembly import (
    assemble_model,
    collocated_slopes,
    unpacked_kernels,
)
from elvjax.calibration.dependence import Dependence, widened_kernel, widened_pattern
from elvjax.calibration.diagnostics import diagnose
from elvjax.calibration.families import FAMILIES
from elvjax.calibration.fit import Fit, TracedFit
from elvjax.calibration.kernel_fit import (
    Search,
    fit_kernels,
    prepare_kernel_fit,
    refine_kernels,
)
from elvjax.calibration.objective import Problem
from elvjax.calibration.own_objective import ObjectiveFit
from elvjax.calibration.refit import FittedKernels, recalibrate, with_own_search
from elvjax.calibration.slice_grid import SliceGrid
from elvjax.calibration.targets import IndexData, index_expiries, plan_indices, with_pricer
from elvjax.errors import InputError, Notice, collected, unknown, warn
from elvjax.kernels.copula import KernelTerm
from elvjax.kernels.kernel import Kernel
from elvjax.kernels.pattern import FactorPattern
from elvjax.kernels.template import KernelTemplate
from elvjax.marginals.fitting import SMILES, fit_smiles, marginal_vols
from elvjax.marginals.marginal import SLOPE_SCORES
from elvjax.market.checks import checked_slices, quote_order
from elvjax.market.market import Market, Slice
from elvjax.model.building import kernel_term
from elvjax.model.layout import OfMembers
from elvjax.model.model import Model
from elvjax.model.planning import planned_for_fit
from elvjax.model.source import Calibration, CalibrationRecord, OwnObjective, Settings, Solution
from elvjax.numerics.least_squares import Optimum
from elvjax.programs.cache import cache_in_use
from elvjax.programs.threads import can_thread, in_background
from elvjax.programs.tracing import is_traced

Progress = Callable[[str, int, int], None]

_PAPER = Settings(smile="sabr", kernel="merton", objective="moments", nodes=7)
_PAPER_OPTIMIZER = optax.lbfgs()
_OR_ELSE = {
    "kernel": ", or an instance of an elv.Kernel.",
    "objective": ", or a function of a model and a market.",
}


class Choices(NamedTuple):
    """The arguments of `calibrate`, once checked.

    `template` is set if the caller gave a kernel of their own, `objective` if they gave a function,
    and `earlier` if they gave a model to start the searches from.
    """

    settings: Settings
    template: KernelTemplate | None
    dependence: Dependence
    search: Search
    earlier: Model | None
    objective: Callable[[Model, Market], Any] | None = None


class _Outcome(NamedTuple):
    """A calibration before it is scored against its quotes.

    `vols` are each slice's fitted vols at its strikes, `optima` the ends of the kernels' searches
    by expiry, and `notices` the assumptions that the user should be warned of.
    """

    model: Model
    vols: Sequence[np.ndarray]
    smiles_converged: list[bool]
    optima: list[Optimum]
    notices: list[Notice]

    def scored(self, market: Market, search: Search) -> Fit:
        """Score the model against its quotes, and return the `Fit` with its verdict and warnings.

        `search` only supplies the optimisers' names for the messages.
        """
        return diagnose(market, *self[:4], search, self.notices)


def settings_of(paper: bool, **chosen: Any) -> Settings:
    """Return the `Settings` for the `smile`, `kernel` and `objective` named in `chosen`.

    A choice of None takes the default, which is the paper's if `paper`. The moments objective
    defaults to the Merton kernel. A `Kernel` instance is checked, and recorded by its class's name.
    An unknown choice is an `InputError`.
    """
    known = {"smile": SMILES, "kernel": FAMILIES, "objective": ("quotes", "moments")}
    given = {name: choice for name, choice in chosen.items() if choice is not None}
    for name, choice in given.items():
        if name == "kernel" and isinstance(choice, Kernel):
            choice.check()
            given[name] = type(choice).__name__
        elif not isinstance(choice, str):
            raise InputError(
                f"The {name} is {choice!r}. Give one of {', '.join(known[name])}"
                + _OR_ELSE.get(name, ".")
            )
        elif choice not in known[name]:
            raise unknown(name, choice, known[name])
    if given.get("objective") == "moments":
        given.setdefault("kernel", "merton")
    return dataclasses.replace(_PAPER if paper else Settings(), **given)


def fit_market(market: Market, choices: Choices, progress: Progress) -> Fit:
    """Calibrate a model to a market, and return its `Fit`, or a `TracedFit` for traced vols.

    The market as it was read is fitted first, outside any trace, because that fit makes discrete
    choices such as starting points and weights. If `market.with_vols` has changed the vols since,
    the smiles' and kernels' searches then continue from that optimum, in a step that can be
    differentiated, compiled and batched. `progress` is called with (stage, done, total).
    """
    search = choices.search
    if choices.settings.nodes and search.optimizer is None:
        search = search._replace(optimizer=_PAPER_OPTIMIZER)
    move = market.move
    as_read = dataclasses.replace(market, slices=move.before) if move else market
    with jax.core.eval_context():
        outcome = _fit_as_read(as_read, choices._replace(search=search), progress)
        if choices.objective is not None:
            progress("Fitting the objective", 0, 1)
            outcome = _with_objective(
                outcome, OwnObjective(choices.objective, as_read, outcome.model), search
            )
        if move is None:
            return outcome.scored(market, search)
        if not is_traced(move.vols):
            return _moved(market, outcome, search).scored(market, search)
        warnings = outcome.scored(as_read, search).warnings

    assert outcome.model.source is not None
    record = outcome.model.source.record
    found = recalibrate(outcome.model, move.vols[quote_order(as_read, record.quotes)], search)
    converged = jnp.all(found.smiles_converged)
    if found.searches is not None:
        converged &= jnp.all(found.searches.converged)
    model = dataclasses.replace(found.model, source=Calibration(record, found.solution))
    return TracedFit(model, market, warnings, converged)


def _fit_as_read(market: Market, choices: Choices, progress: Progress) -> _Outcome:
    """Fit the smiles, then a kernel at each index expiry, and return the unscored calibration.

    The vols must not be traced. Without an index the kernel is not fitted: it is Gaussian, from the
    user's correlation or history. `progress` is called with (stage, done, total).
    """
    settings, template, dependence, search, earlier, _ = choices
    slices = checked_slices(market)
    vols = np.concatenate([part.vols for part in slices], dtype=float)
    with collected() as notices:
        uncorrelated = dependence.uncorrelated(market)
        known = market.without(uncorrelated)
        rows = np.flatnonzero([name not in uncorrelated for name in market.members])
        pattern = _pattern(known, settings, dependence)
        pattern = pattern and widened_pattern(pattern, rows, len(market.members))
        given = None if market.indices else dependence.kernel(known)
        given = given and widened_kernel(given, rows, len(market.members))
    problem = Problem.of(settings, pattern, template)
    years = index_expiries(slices, tuple(market.indices))
    if given is None:
        parameters = np.tile(problem.start(), (len(years), 1))
        term = unpacked_kernels(problem, years, parameters, pattern)
    else:
        parameters, term = np.zeros((1, 0)), kernel_term(given)

    borrow = not settings.nodes
    grid = SliceGrid.of(slices, market.members, tuple(market.indices), borrow, market.outsiders)
    if market.indices and cache_in_use() and can_thread(()):
        in_background(partial(_compile_ahead, market, slices, grid, term, problem, search))
    progress("Fitting smiles", 0, 1)
    smiles = fit_smiles(
        slices,
        settings.smile,
        _earlier_smiles(earlier, slices, settings),
        optimizer=search.smile_optimizer,
        indices=tuple(market.indices),
        most_steps=search.most_steps,
        progress=partial(progress, "Fitting smiles"),
    )
    log_slopes, fitted = np.asarray(smiles.marginals.log_slopes), smiles.vols
    surfaces = grid.surfaces(log_slopes)
    model = assemble_model(market, surfaces, term)

    optima = []
    if market.indices:
        plans = plan_indices(problem, model, slices)
        inputs = [plan.inputs(surfaces, plan.quoted(vols)) for plan in plans]
        starts = _earlier_kernels(earlier, problem, years)
        optima = fit_kernels(problem, inputs, search, starts, partial(progress, "Fitting kernels"))
        inputs = _with_exact_pricer(problem, model, inputs, optima)
        refining = partial(progress, "Refining kernels")
        optima = refine_kernels(problem, inputs, search, optima, refining)
        parameters = np.stack([optimum.parameters for optimum in optima])
        term = unpacked_kernels(problem, years, parameters, pattern)
        for expiry in range(len(years)) if template else ():
            term.kernel(expiry).check()
    if settings.nodes:
        slice_years = np.array([part.years for part in slices])
        log_slopes = np.asarray(collocated_slopes(log_slopes, slice_years, term, settings.nodes))
        model = assemble_model(market, grid.surfaces(log_slopes), term)
        fitted = marginal_vols(slices, log_slopes)
    converged = np.asarray(smiles.converged).tolist()
    record = CalibrationRecord(
        settings=settings,
        template=template,
        **_convergence(converged, optima),
        scatters=smiles.scatters,
        solution=Solution(vols, np.asarray(smiles.parameters), parameters),
        **CalibrationRecord.quote_fields(slices),
    )
    model = dataclasses.replace(
        model, kernels=term, source=Calibration(record), uncorrelated=uncorrelated
    )
    return _Outcome(model, fitted, converged, optima, notices)


def _with_objective(default: _Outcome, own: OwnObjective, search: Search) -> _Outcome:
    """Go on from the default fit to the optimum of the user's objective, over all expiries."""
    assert default.model.source is not None
    model, record = default.model, default.model.source.record
    settings = dataclasses.replace(record.settings, objective="own")
    record = dataclasses.replace(record, settings=settings, objective=own)
    model = dataclasses.replace(model, source=Calibration(record))
    start = record.solution.kernel_parameters
    ObjectiveFit.of(model).check(start)
    fitted = FittedKernels(model.surface, model.kernels, start, None, None)
    fitted = with_own_search(model, fitted, None, search)
    optima = _by_expiry(fitted.searches)
    record = dataclasses.replace(
        record,
        **_convergence(default.smiles_converged, optima),
        solution=record.solution._replace(kernel_parameters=fitted.parameters),
    )
    model = dataclasses.replace(model, kernels=fitted.kernels, source=Calibration(record))
    notices = list(default.notices)
    if methods := ObjectiveFit.of(model).dear_methods:
        message = (
            f"The objective has a price by {' and '.join(sorted(methods))}. Such a price is not "
            "smooth in the kernels, so the search may stop at its noise, and refits to nearby "
            "quotes may scatter. A vega through this fit leaves out that price's curvature."
        )
        notices.append(Notice(message))
    return default._replace(model=model, optima=optima, notices=notices)


def _by_expiry(searches: Optimum | None) -> list[Optimum]:
    return [Optimum(*row) for row in zip(*searches, strict=True)] if searches else []


def _compile_ahead(
    market: Market,
    slices: Sequence[Slice],
    grid: SliceGrid,
    term: KernelTerm,
    problem: Problem,
    search: Search,
) -> None:
    """Compile or load the later steps' programs while the smiles are fitted, on flat smiles."""
    surfaces = grid.surfaces(np.full((len(slices), len(SLOPE_SCORES)), -2.0))
    model, vols = assemble_model(market, surfaces, term), np.concatenate([p.vols for p in slices])
    plans = plan_indices(problem, model, slices)
    prepare_kernel_fit(problem, [p.inputs(surfaces, p.quoted(vols)) for p in plans], search)
    planned_for_fit(model.selection(OfMembers(model.indices[0])).unplanned(0.0), 1.0)
    member_arbitrage(model.surface)


def _with_exact_pricer(
    problem: Problem, model: Model, inputs: IndexData, optima: Sequence[Optimum]
) -> IndexData:
    """Return the `inputs` with the exact pricer at each expiry whose rough optimum needs it."""
    parameters = np.stack([optimum.parameters for optimum in optima])
    term = unpacked_kernels(problem, inputs[0][1].years, parameters, model.kernels.pattern)
    rough = dataclasses.replace(model, kernels=term)
    return [
        (smiles, with_pricer(problem, rough, index, expiries))
        for index, (smiles, expiries) in zip(model.indices, inputs, strict=True)
    ]


def _pattern(market: Market, settings: Settings, dependence: Dependence) -> FactorPattern | None:
    """Return the members' correlation pattern, as factor loadings, for the kernels' fit.

    It comes from a history, a matrix, sector labels or the members of funds. Return None if there
    is none of these, or if the market has no index. The moments objective cannot use a pattern: it
    gets None and ignores labels, and any other source is an `InputError`.
    """
    if not market.indices:
        return None
    if settings.objective == "quotes":
        return dependence.pattern(market)
    # Labels often come with the weights unasked, so they are no reason to refuse.
    if dependence.pattern(dataclasses.replace(market, sector_labels={})) is not None:
        raise InputError(
            "The fit to moments takes no correlation pattern. Leave out --paper and "
            "--objective moments, or give one index and no --history or --correlation."
        )
    if market.sector_labels:
        warn("The fit to moments takes no sectors, so the labels are not used.")
    return None


def _moved(market: Market, before: _Outcome, search: Search) -> _Outcome:
    """Refit the smiles and kernels to the market's new vols, and return the unscored result.

    The searches start from the optima of `before`, a calibration to the same strikes and expiries,
    and keep its quotes' weights. The vols must not be traced.
    """
    assert before.model.source is not None
    slices = checked_slices(market)
    found = recalibrate(before.model, np.concatenate([part.vols for part in slices]), search)
    solution, log_slopes, converged, searches = jax.device_get(found[1:])
    optima = _by_expiry(searches)
    record = dataclasses.replace(
        before.model.source.record,
        **_convergence(converged, optima),
        solution=solution,
        **CalibrationRecord.quote_fields(slices),
    )
    model = dataclasses.replace(found.model, source=Calibration(record))
    return _Outcome(
        model, marginal_vols(slices, log_slopes), converged.tolist(), optima, before.notices
    )


def _convergence(smiles: Any, optima: Sequence[Optimum]) -> dict[str, Any]:
    """Return the record's fields that say which searches converged. A given kernel needs none."""
    kernels = [bool(optimum.converged) for optimum in optima] or [True]
    return {"smiles_converged": np.array(smiles, bool), "kernels_converged": np.array(kernels)}


def _earlier_smiles(
    earlier: Model | None, slices: Sequence[Slice], settings: Settings
) -> Float[np.ndarray, "slice parameter"] | None:
    """Return starting parameters for each slice's smile, taken from an earlier model.

    A slice starts from the same ticker's nearest expiry, and a new ticker gets a row of NaN. Return
    None if there is no earlier calibrated model, or if its smiles are of another kind.
    """
    if earlier is None or earlier.source is None:
        return None
    record, fitted = earlier.source.record, np.asarray(earlier.source.solution.smile_parameters)
    if record.settings.smile != settings.smile:
        return None
    by_ticker: dict[str, list[int]] = {}
    for at, (ticker, _, _) in enumerate(record.slices):
        by_ticker.setdefault(ticker, []).append(at)
    start = np.full((len(slices), fitted.shape[1]), np.nan)
    for row, part in enumerate(slices):
        if known := by_ticker.get(part.ticker):
            start[row] = fitted[known[np.abs(record.years[known] - part.years).argmin()]]
    return start


def _earlier_kernels(
    earlier: Model | None, problem: Problem, years: Float[np.ndarray, " expiry"]
) -> Float[np.ndarray, "expiry parameter"] | None:
    """Return starting parameters for the kernel at each of `years`, from an earlier model.

    Each row is that of the earlier model's nearest expiry. Return None if there is no earlier model
    calibrated to an index, or if its settings, custom kernel or number of fitted sector parameters
    differ from those of `problem`.
    """
    if earlier is None or earlier.source is None or not earlier.indices:
        return None
    record = earlier.source.record
    if Problem.of(record.settings, earlier.kernels.pattern, record.template) != problem:
        return None
    nearest = np.abs(years[:, None] - np.asarray(earlier.kernels.years)[None, :]).argmin(axis=1)
    return np.asarray(earlier.source.solution.kernel_parameters)[nearest]

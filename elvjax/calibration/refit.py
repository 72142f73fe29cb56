"""The calibration as a pure function of the vols, near an optimum that is already known.

The chain is: vols, smiles' parameters, marginals, kernels' parameters, model. Both fits take their
derivatives from the optimality condition, and JAX differentiates all the rest.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, Bool, Float

from elvjax.basket.quadrature import Scheme
from elvjax.calibration.assembly import collocated_slopes, with_parameters
from elvjax.calibration.kernel_fit import Search, kernel_search
from elvjax.calibration.objective import Problem, Target, corrected
from elvjax.calibration.own_objective import ObjectiveFit
from elvjax.calibration.slice_grid import SliceGrid
from elvjax.calibration.targets import (
    IndexData,
    IndexPlan,
    all_targets,
    plan_indices,
    scheme_of,
    with_pricer,
)
from elvjax.errors import InputError
from elvjax.kernels.copula import KernelTerm
from elvjax.marginals.fitting import SmileRefit
from elvjax.marginals.surface import MarginalSurface
from elvjax.model.distribution import Distribution, distribution
from elvjax.model.model import Model, require_model
from elvjax.model.source import CalibrationRecord, Solution
from elvjax.numerics.least_squares import Optimum, at_optimum, searches_by_row
from elvjax.numerics.sparse_map import sparse_map
from elvjax.programs.padding import padded_size
from elvjax.programs.program import program
from elvjax.programs.stage import Stage, replaced
from elvjax.programs.tracing import array_library, at_once, is_traced


class Recalibration(NamedTuple):
    """Holds a model refitted to other vols, and how its searches ended.

    `solution` has the vols and the fitted parameters, and `log_slopes` every slice's smile.
    `searches` has the kernels' optima stacked by expiry, or is None without an index.
    """

    model: Model
    solution: Solution
    log_slopes: Float[Any, "slice slope"]
    smiles_converged: Bool[Any, " slice"]
    searches: Optimum | None


class FittedKernels(NamedTuple):
    """Holds the members' `surface` and the `kernels` that a `KernelRefit` gives.

    `log_slopes` has each slice's smile as the model holds it, which collocation may have changed.
    `searches` has the kernels' optima, or is None if they were not searched for. `index_surface`
    has the indices' own smiles, if the model does.
    """

    surface: MarginalSurface
    kernels: KernelTerm
    parameters: Float[Any, "expiry parameter"]
    log_slopes: Float[Any, "slice slope"] | None
    searches: Optimum | None
    index_surface: MarginalSurface | None = None


class KernelRefit(eqx.Module):
    """Represents a finished calibration's second step, from the smiles on, as a pure function.

    It holds no names, dates or counts of quotes, so models of one shape share a compiled program.
    `start` has the kernels' stored optima, and `converged` says which truly are. If `indices` is
    empty the kernels are held at `term`. `schemes` has each index's pricer.
    """

    grid: SliceGrid
    slice_years: Float[Any, " slice"]
    start: Float[Any, "expiry parameter"]
    converged: Bool[Any, " expiry"]
    indices: list[IndexPlan]
    term: KernelTerm
    members: int = eqx.field(static=True)
    problem: Problem = eqx.field(static=True)
    schemes: tuple[Scheme, ...] = eqx.field(static=True)
    has_index_surface: bool = eqx.field(static=True)

    @staticmethod
    def of(model: Model, kernels: bool = True) -> "KernelRefit":
        """Rebuild the kernels' fit of a calibrated model from its stored quotes and optima.

        If `kernels` is false, the kernels are held and only the smiles respond to the vols.
        """
        assert model.source is not None
        record, solution = model.source.record, model.source.solution
        settings, slices = record.settings, record.quotes
        pattern = model.kernels.pattern
        problem = Problem.of(settings, pattern, record.template)
        held = dataclasses.replace(model, source=None)
        held, plans = jax.lax.stop_gradient(held) if is_traced(held) else held, []
        if model.indices and kernels:
            with at_once(held):
                for index, plan in zip(
                    held.indices, plan_indices(problem, held, slices), strict=True
                ):
                    plans.append(
                        plan._replace(expiries=with_pricer(problem, held, index, plan.expiries))
                    )
        return KernelRefit(
            SliceGrid.of_model(model),
            record.years,
            solution.kernel_parameters,
            record.kernels_converged,
            plans,
            held.kernels,
            len(model.members),
            problem,
            tuple(scheme_of(plan.expiries) for plan in plans),
            model.index_surface is not None,
        )

    def __call__(
        self,
        log_slopes: Float[ArrayLike, "slice slope"],
        vols: Float[ArrayLike, " quote"],
        search: Search | None = None,
    ) -> FittedKernels:
        """Fit the kernels to the slices' smiles and to `vols`, each from its stored optimum.

        Without a `search`, the smiles and `vols` must be the calibrated ones: the stored optima are
        returned, with their derivatives in both.
        """
        problem, term, parameters, searches = self.problem, self.term, self.start, None
        surfaces = self.grid.surfaces(log_slopes)
        if self.indices:
            inputs = [plan.inputs(surfaces, plan.quoted(vols)) for plan in self.indices]
            if search is None:
                parameters = _at_optima(problem, self.schemes, parameters, self.converged, inputs)
            else:
                searches = _search_kernels(problem, self.schemes, search, parameters, inputs)
                parameters = searches.parameters
            term = with_parameters(term, problem, parameters)
        if nodes := problem.settings.nodes:
            log_slopes = collocated_slopes(log_slopes, self.slice_years, term, nodes)
            surfaces = self.grid.surfaces(log_slopes)
        surface = surfaces.of_names(slice(self.members))
        own = surfaces.of_names(slice(self.members, None)) if self.has_index_surface else None
        return FittedKernels(surface, term, parameters, log_slopes, searches, own)


def smile_refit(model: Model) -> SmileRefit:
    """Rebuild the smiles' fit of a calibrated model from its stored quotes."""
    assert model.source is not None
    return _smile_refit(model.source.record, model.indices)


# Every trade of a book needs the same one, and for the S&P 500 it takes seconds to build.
@functools.lru_cache(maxsize=1)
def _smile_refit(record: CalibrationRecord, indices: tuple[str, ...]) -> SmileRefit:
    settings = record.settings
    return SmileRefit.of(record.quotes, settings.smile, record.scatters, indices)


def refit(model: Model, vols: Float[ArrayLike, " quote"], kernels: bool = True) -> Model:
    """Return the model unchanged in value, but differentiable in `vols` as if recalibrated.

    `vols` must equal `model.source.quoted_vols`. Nothing is searched for: the smiles and the
    kernels, which are the copulas between stocks, are differentiated at their stored optimum, with
    the quotes' weights held. If `kernels` is false, only the smiles respond. An uncalibrated model
    is an `InputError`. A derivative through a kernel whose search did not converge is NaN.
    """
    require_model(model)
    if model.source is None:
        raise InputError("This model was not calibrated, so it has no quotes. Use elv.calibrate.")
    is_own = kernels and model.source.settings.objective == "own"
    moved = CALIBRATION.forward(
        padded_vols(vols), calibration_settings(model, kernels and not is_own)
    )
    if is_own:
        problem, parameters = ObjectiveFit.of(model).problem, refitted_parameters(model, vols)
        term = with_parameters(model.kernels, problem, parameters)
        moved = moved._replace(kernels=term.kernels, fund_parameters=term.fund_parameters)
    return replaced(model, distribution, _with_slopes(distribution(model), moved))


def refitted_parameters(model: Model, vols: Float[ArrayLike, " quote"]) -> Any:
    """Return the kernels' fitted parameters, with their derivatives in `vols` as for `refit`."""
    assert model.source is not None
    is_own = model.source.settings.objective == "own"
    smiles, start, kernels = calibration_settings(model, not is_own)
    fitted = kernels(smiles(start, vols)[1], vols)
    if not is_own:
        return fitted.parameters
    data = fitted.surface.marginals.log_slopes, vols
    return ObjectiveFit.of(model).at_optimum(fitted.parameters, kernels.converged.all(), data)


def calibration_settings(model: Model, kernels: bool) -> tuple[Any, ...]:
    """Return the settings of `CALIBRATION`, which holds the kernels unless `kernels` is true."""
    assert model.source is not None
    parameters = model.source.solution.smile_parameters
    fit = model.kept(f"kernels {kernels}", lambda: KernelRefit.of(model, kernels))
    return smile_refit(model), parameters, fit


def padded_vols(vols: Any) -> Any:
    return array_library(vols).pad(vols, (0, padded_size(len(vols)) - len(vols)))


def _calibration(
    vols: Float[Array, " quote"], smiles: SmileRefit, parameters: Any, kernels: KernelRefit
) -> Distribution:
    return distribution(kernels(smiles(parameters, vols)[1], vols))


CALIBRATION = Stage("the calibration", _calibration)


def recalibrate(model: Model, vols: Any, search: Search) -> Recalibration:
    """Refit a calibrated model's smiles and kernels to `vols`, each from its stored optimum.

    The quotes' screening and weights stay as they were. `vols` follow `model.source.quotes()`, and
    may be traced. The result's model keeps the old `source`; the new parameters are in its
    `solution`.
    """
    assert model.source is not None
    is_own = model.source.settings.objective == "own"
    smiles, start, kernels = calibration_settings(model, not is_own)
    smile_parameters, log_slopes, converged = smiles(
        start, vols, search.smile_optimizer, search.most_steps
    )
    fitted = kernels(log_slopes, vols, search)
    if is_own:
        fitted = with_own_search(model, fitted, (fitted.surface.marginals.log_slopes, vols), search)
    moved = dataclasses.replace(
        model, surface=fitted.surface, kernels=fitted.kernels, index_surface=fitted.index_surface
    )
    solution = Solution(vols, smile_parameters, fitted.parameters)
    return Recalibration(moved, solution, fitted.log_slopes, converged, fitted.searches)


def with_own_search(model: Model, start: FittedKernels, data: Any, search: Search) -> FittedKernels:
    """Return the kernels of `start` fitted to the model's own objective, at these `data`.

    It is one search, whose steps, losses and convergence stand for every expiry's.
    """
    problem = ObjectiveFit.of(model)
    found = problem.search(start.parameters, data, search)
    term = with_parameters(start.kernels, problem.problem, found.parameters)
    xp, count = array_library(found), len(found.parameters)
    searches = Optimum(found.parameters, *(xp.stack([part] * count) for part in found[1:]))
    return start._replace(kernels=term, parameters=found.parameters, searches=searches)


@program
def _with_slopes(values: Distribution, moving: Distribution) -> Distribution:
    """Return arrays that equal `values` exactly, but have the derivatives of `moving` added."""
    return jax.tree.map(lambda old, new: old + (new - jax.lax.stop_gradient(new)), values, moving)


def _at_optima(
    problem: Problem, schemes: tuple[Scheme, ...], optima: Array, converged: Any, inputs: IndexData
) -> Array:
    """Return the kernels' known `optima` unchanged, with their implicit derivatives in `inputs`.

    Those are worked out only for the expiries that a derivative touches. Where the search has not
    `converged` there is no optimum to follow, and they are NaN.
    """

    rows = jax.lax.stop_gradient(optima), converged, all_targets(problem, schemes, inputs)
    return sparse_map(lambda row: kernel_at_optimum(problem, *row), rows)


def kernel_at_optimum(
    problem: Problem, point: Float[Array, " parameter"], is_sound: Any, targets: tuple[Target, ...]
) -> Float[Array, " parameter"]:
    """Return one expiry's optimum, with its derivatives in the `targets`, or NaN if not sound."""
    targets = corrected(*problem.unpack(point), targets)
    return at_optimum(problem.residuals, point, targets, problem.curvature(targets), is_sound)


def _kernel_searches(
    problem: Problem, schemes: tuple[Scheme, ...], search: Search, starts: Array, inputs: IndexData
) -> Optimum:
    """Search for each expiry's kernel from its row of `starts`, and return the stacked optima.

    Their parameters are differentiable in `inputs`.
    """

    def one(start: Array, targets: tuple[Target, ...]) -> Optimum:
        return kernel_search(
            problem, search.optimizer, search.history, start, targets, search.most_steps
        )

    found = searches_by_row(one, starts, all_targets(problem, schemes, inputs))
    optima = _at_optima(problem, schemes, found.parameters, found.converged, inputs)
    return found._replace(parameters=optima)


_search_kernels = program(_kernel_searches, ("problem", "schemes", "search"))

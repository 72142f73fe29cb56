"""Reverse mode through a finished calibration, with the matrices that all trades share kept.

    vols -> smiles -> surfaces, with borrowed smiles -> each expiry's targets -> kernels

This is the derivative of `refit`, a stage at a time. The two fits are where its cost lies, and
their Jacobians do not depend on the trade. So each ticker's and each expiry's is worked out when a
gradient first touches it. The programs' shapes do not follow the numbers of quotes or expiries.
"""

import functools
import threading
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from elvjax.basket.quadrature import Scheme
from elvjax.calibration.assembly import KERNELS
from elvjax.calibration.objective import Problem, Target
from elvjax.calibration.own_objective import ObjectiveFit
from elvjax.calibration.refit import calibration_settings, kernel_at_optimum
from elvjax.calibration.slice_grid import SliceGrid
from elvjax.calibration.targets import IndexPlan, all_targets
from elvjax.marginals.borrowing import BORROWING, surface_slopes
from elvjax.marginals.surface import MarginalSurface
from elvjax.marginals.surface_jacobian import SurfaceJacobian
from elvjax.model.distribution import Distribution
from elvjax.model.model import Model
from elvjax.programs.padding import pad_with_last
from elvjax.programs.program import prepare, program, smaller_than
from elvjax.programs.stage import Stage, Static, replaced, whole
from elvjax.programs.threads import Once, side_by_side
from elvjax.programs.tracing import scatter_add

# Every ticker's surface, and each index's quoted vols by expiry and strike.
Smiles = tuple[MarginalSurface, list[Any]]


class CalibrationJacobian:
    """Carries gradients in a calibrated model's `Distribution` back to its quoted vols.

    The model's smiles must be splines, as fitted: see `serves`.
    """

    def __init__(self, model: Model) -> None:
        assert model.source is not None
        record, self._grid = model.source.record, SliceGrid.of_model(model)
        parameters = np.asarray(record.solution.smile_parameters)
        self._smiles = SurfaceJacobian(record.quotes, model.indices, record.scatters, parameters)
        self._quoted = self._grid.quoted(self._smiles.log_slopes)
        kind = _ObjectiveJacobian if record.settings.objective == "own" else _KernelJacobian
        self._kernels = Once(lambda: kind(model, self._grid, self._smiles.log_slopes))
        self._has_index = bool(model.indices)
        problem = Problem.of(record.settings, model.kernels.pattern, record.template)
        rows = np.asarray(record.solution.kernel_parameters)
        self._unpacked = pad_with_last(rows, len(model.kernels.years)), (Static(problem),)
        self._expiries = len(rows)

    @staticmethod
    def of(model: Model) -> "CalibrationJacobian":
        """Return the model's own, which is made once."""
        return model.kept("jacobian", lambda: Once(lambda: CalibrationJacobian(model)))()

    @staticmethod
    def serves(model: Model) -> bool:
        """Whether the model's smiles are spline surfaces of its recorded quotes, as fitted."""
        assert model.source is not None
        settings = model.source.settings
        return settings.smile == "spline" and not settings.nodes and model.source.traced is None

    def prepare(self, kernels: bool) -> None:
        """Start to compile what `backward` needs."""
        if kernels and self._has_index:
            self._kernels().prepare()  # the largest program
        self._smiles.prepare()
        like = surface_slopes(self._quoted)
        BORROWING.backward.prepare(self._quoted, self._grid.borrowing, surface_slopes, like)

    def backward(self, gradient: Distribution, kernels: bool) -> Float[np.ndarray, " quote"]:
        """Return the gradient in the vols. The kernels are held unless `kernels` is true."""
        slopes = None
        if kernels and self._has_index:
            slopes = KERNELS.backward(*self._unpacked, whole, tuple(gradient[1:3]))
            slopes = np.asarray(slopes)[: self._expiries]
        return self.from_parameters(slopes, gradient.all_slopes)

    def from_parameters(
        self, slopes: Float[np.ndarray, "expiry parameter"] | None, to_smiles: Any = None
    ) -> Float[np.ndarray, " quote"]:
        """Return the gradient in the vols, from one in the kernels' parameters, if they move.

        `to_smiles` is any gradient in the log slopes of the members, and then of the indices.
        """
        to_surfaces, to_vols = np.zeros(surface_slopes(self._quoted).shape), 0.0
        if slopes is not None:
            to_surfaces, to_vols = self._kernels().backward(slopes)
        if to_smiles is not None:
            to_surfaces[: len(to_smiles)] += to_smiles
        to_quoted = BORROWING.backward(
            self._quoted, self._grid.borrowing, surface_slopes, to_surfaces
        )
        touched = (to_quoted := np.asarray(to_quoted)).any(axis=2)
        places, shape = self._grid.slices[touched], self._smiles.log_slopes.shape
        to_slices = scatter_add(shape, places, to_quoted[touched])
        return to_vols + self._smiles.backward(to_slices)


class _KernelJacobian:
    """Carries gradients in the kernels back to the surfaces and to the indices' quotes."""

    def __init__(self, model: Model, grid: SliceGrid, log_slopes: np.ndarray) -> None:
        assert model.source is not None
        self._refit = refit = calibration_settings(model, True)[2]
        self._vols = np.asarray(model.source.quoted_vols)
        padded = functools.partial(pad_with_last, size=len(model.kernels.years))
        plans = [p._replace(expiries=jax.tree.map(padded, p.expiries)) for p in refit.indices]
        self._places = [plan.expiries.strikes.places for plan in plans]
        self._smiles = grid.surfaces(log_slopes), [self._vols[at] for at in self._places]
        self._settings = plans, Static((refit.problem, refit.schemes))
        self._targets = jax.device_get(TARGETS.forward(self._smiles, self._settings))
        self._rows: dict[int, Any] = {}
        self._lock = threading.Lock()

    def prepare(self) -> None:
        prepare(_kernel_jacobian, *self._expiry(0))
        TARGETS.backward.prepare(self._smiles, self._settings, _quoted, _moving(self._targets))

    def backward(self, slopes: np.ndarray) -> tuple[np.ndarray, Float[np.ndarray, " quote"]]:
        """Return the gradients in every ticker's log slopes, and in the vols at fixed smiles."""
        touched = np.flatnonzero(slopes.any(axis=1)).tolist()
        with self._lock:
            new = [at for at in touched if at not in self._rows]
            side_by_side([functools.partial(self._linearise, at) for at in new], ())

        def by_expiry(like: np.ndarray, *jacobians: np.ndarray) -> np.ndarray:
            found = np.zeros(like.shape)
            for at, jacobian in zip(touched, jacobians, strict=True):
                found[at] = np.tensordot(slopes[at], jacobian, 1)
            return found

        rows = (self._rows[at] for at in touched)
        to_targets = jax.tree.map(by_expiry, _moving(self._targets), *rows)
        to_surfaces, to_quotes = TARGETS.backward(self._smiles, self._settings, _quoted, to_targets)
        pairs = zip(self._places, to_quotes, strict=True)
        return np.array(to_surfaces), np.sum([scatter_add(self._vols.shape, *p) for p in pairs], 0)

    def _linearise(self, at: int) -> None:
        self._rows[at] = jax.device_get(_kernel_jacobian(*self._expiry(at)))

    def _expiry(self, at: int) -> tuple[Any, ...]:
        refit, targets = self._refit, jax.tree.map(lambda rows: rows[at], self._targets)
        return refit.problem, np.asarray(refit.start)[at], refit.converged[at], targets


class _ObjectiveJacobian:
    """The same for kernels that were fitted together, to the user's own objective."""

    def __init__(self, model: Model, grid: SliceGrid, log_slopes: np.ndarray) -> None:
        assert model.source is not None
        self._shape = surface_slopes(grid.quoted(log_slopes)).shape
        solution, is_sound = model.source.solution, model.source.record.kernels_converged.all()
        fit, data = ObjectiveFit.of(model), (surface_slopes(model.surface), solution.vols)
        optimum = functools.partial(fit.at_optimum, solution.kernel_parameters, is_sound)
        linear = fit.compiled(lambda data: jax.vjp(optimum, data)[1])(data)
        self._pull_back = functools.partial(fit.compiled(lambda linear, to: linear(to)), linear)

    def prepare(self) -> None:
        """Its programs are the user's, which the cache cannot name."""

    def backward(self, slopes: np.ndarray) -> tuple[np.ndarray, Float[np.ndarray, " quote"]]:
        ((to_members, to_vols),) = jax.device_get(self._pull_back(slopes))
        to_surfaces = np.zeros(self._shape)
        to_surfaces[: len(to_members)] = to_members
        return to_surfaces, to_vols


def _targets(
    smiles: Smiles, plans: list[IndexPlan], kind: Static[tuple[Problem, tuple[Scheme, ...]]]
) -> tuple[Target, ...]:
    surfaces, vols = smiles
    inputs = [plan.inputs(surfaces, own) for plan, own in zip(plans, vols, strict=True)]
    return all_targets(*kind.value, inputs)


def _quoted(smiles: Smiles) -> tuple[Any, list[Any]]:
    return surface_slopes(smiles[0]), smiles[1]


def _moving(targets: tuple[Target, ...]) -> list[tuple[Any, ...]]:
    """The part of the targets that the vols move."""
    return [(t.members, t.own, t.log_moneyness, t.vols, t.weights, t.band) for t in targets]


TARGETS = Stage("the index's targets", _targets, _moving, smaller_than(2**17))


@functools.partial(program, static_argnames="problem", is_light=smaller_than(2**14))
def _kernel_jacobian(
    problem: Problem, point: Float[Array, " parameter"], is_sound: Any, targets: tuple[Target, ...]
) -> list[tuple[Any, ...]]:
    """Return the derivatives of one expiry's optimum in its targets, a row for each parameter."""

    def optimum(moving: Any) -> Array:
        return kernel_at_optimum(problem, point, is_sound, replaced(targets, _moving, moving))

    return jax.jacrev(optimum)(_moving(targets))

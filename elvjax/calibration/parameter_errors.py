"""How well a calibration knows each of its kernels' parameters.

Take each quote to be uniform inside its spread, and independent of the others. A parameter's error
is its standard deviation over refits to such quotes: the parametric bootstrap. Where refits are
dear it is taken to first order instead, as the root of the sum of (dp/dv)^2 (ask - bid)^2 / 12.

The prior steadies every refit, so a parameter that the quotes leave free has a small error too. It
is told apart by the share of its prior variance that is left under J'J, as in Bayesian least
squares.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from elvjax.basket.quadrature import Scheme
from elvjax.calibration.jacobian import CalibrationJacobian
from elvjax.calibration.kernel_fit import Search
from elvjax.calibration.objective import Problem
from elvjax.calibration.own_objective import ObjectiveFit
from elvjax.calibration.refit import calibration_settings, recalibrate, refitted_parameters
from elvjax.calibration.strikes import prior_pulls
from elvjax.calibration.targets import IndexData, all_targets, index_expiries
from elvjax.errors import InputError
from elvjax.model.model import Model
from elvjax.numerics.curvature import Curvature
from elvjax.printing import Column, Tabular
from elvjax.programs.program import always, program
from elvjax.programs.threads import for_each
from elvjax.programs.tracing import array_library, is_eager, on_host

Table = Float[Any, "*batch expiry name"]

# The prior alone fixes a parameter if the quotes leave it more than this share of its variance.
_LEFT_TO_THE_PRIOR = 0.8
# So many refits give an error to about a tenth of itself, for the scatter has heavy tails.
_REFITS = 128
_MOST_MEMBERS_REFITTED = 64
_SEARCH = Search(None, None, 200)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ParameterErrors(Tabular):
    """The kernels' fitted parameters and their standard errors, by `expiries` and `names`.

    `errors` are the standard deviations of `values` when the quotes are drawn inside their spreads,
    by the `method` "refits" or "first order". Quotes without a spread are held, and `with_spreads`
    is the share of the indices' quotes that have one. `prior_shares` are the shares of the prior's
    variance that the quotes leave. `unbounded` are the errors of `trainable`'s parameters.
    """

    expiries: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    method: str = dataclasses.field(metadata={"static": True})
    values: Table
    errors: Table
    prior_shares: Table
    with_spreads: Float[Any, "*batch expiry"]
    unbounded: Float[Any, "*batch expiry parameter"]

    @property
    def fixed_by_prior(self) -> Bool[Any, "*batch expiry name"]:
        """Where the quotes say next to nothing, so that a small error is the prior's doing."""
        return self.prior_shares > _LEFT_TO_THE_PRIOR

    def caption(self) -> str:
        return f"Errors are the scatter for quotes inside their spreads, by {self.method}."

    def columns(self) -> list[Column]:
        places = [(expiry, name) for expiry in self.expiries for name in self.names]
        copies = np.size(self.values) // len(places)
        expiries, names = zip(*places * copies, strict=True)
        return [
            Column("expiry", expiries),
            Column("parameter", names),
            Column("value", np.ravel(self.values), ".4f"),
            Column("error", np.ravel(self.errors), ".4f"),
            Column("with a spread", np.repeat(self.with_spreads, len(self.names)), ".0%"),
            Column("left to the prior", np.ravel(self.prior_shares), ".0%"),
            Column("prior alone", np.ravel(self.fixed_by_prior)),
        ]


def parameter_errors(model: Model, rows: Sequence[int] | None = None) -> ParameterErrors:
    """Return a calibrated model's `ParameterErrors`, at these of its kernels' expiries or at all.

    A search that did not converge has no optimum: that is an `InputError`, or NaN if traced.
    """
    assert model.source is not None
    record, solution = model.source.record, model.source.solution
    if not model.indices:
        raise InputError("This market has no index, so no kernel was fitted. Name one to fit.")
    if is_eager(model) and not record.kernels_converged.all():
        raise InputError(
            "The kernels' search did not converge, so their parameters have no standard errors. "
            "Calibrate again with a larger most_steps, or with the default optimiser."
        )
    problem = Problem.of(record.settings, model.kernels.pattern, record.template)
    years = index_expiries(record.quotes, model.indices)
    chosen = np.arange(len(years)) if rows is None else np.asarray(rows)
    quoted = [
        [p for p in record.quotes if p.ticker in model.indices and p.years == years[at]]
        for at in chosen
    ]
    names, moving = _fitted_fields(problem)
    pulls = prior_pulls(record.quotes, model, years)
    values, slopes, priors = on_host(_fields(problem, solution.kernel_parameters, pulls))
    values, slopes, priors = values[chosen][:, moving], slopes[chosen][:, moving], priors[chosen]
    xp = array_library(values)

    def variances(matrices: Any) -> Any:
        return xp.einsum("enp,epq,enq->en", slopes, matrices, slopes)

    if is_refitted := refits_are_cheap(model):
        refits = _refits(model)
        fields = for_each(lambda one: _fields(problem, one, pulls)[0], refits, model)
        errors = fields.std(axis=0, ddof=1)[chosen][:, moving]
        unbounded = refits.std(axis=0, ddof=1)[chosen]
    else:
        covariances = _covariances(model, chosen)
        errors = xp.sqrt(variances(covariances))
        unbounded = xp.sqrt(xp.einsum("epp->ep", covariances))
    return ParameterErrors(
        tuple(parts[0].label for parts in quoted),
        names,
        "refits" if is_refitted else "first order",
        values,
        errors,
        variances(_inverse_normals(model)[chosen]) / variances(xp.linalg.inv(priors)),
        np.array([np.isfinite(np.hstack([p.bid_vols for p in parts])).mean() for parts in quoted]),
        unbounded,
    )


def refits_are_cheap(model: Model) -> bool:
    """Whether the market is small, and any objective of the user's prices by quadrature alone."""
    assert model.source is not None
    is_own = model.source.settings.objective == "own"
    is_small = len(model.members) <= _MOST_MEMBERS_REFITTED
    return is_small and not (is_own and ObjectiveFit.of(model).dear_methods)


def _refits(model: Model) -> Float[Any, "refit expiry parameter"]:
    """Return the kernels' parameters when they are refitted to vols drawn inside the spreads."""
    assert model.source is not None
    record, vols = model.source.record, model.source.quoted_vols
    draws = np.random.default_rng(0).uniform(size=(_REFITS, len(record.strikes)))
    drawn = record.bid_vols + draws * (record.ask_vols - record.bid_vols)

    def refitted(moves: Any) -> Any:
        return recalibrate(model, vols + moves, _SEARCH).solution.kernel_parameters

    return for_each(refitted, np.nan_to_num(drawn - record.solution.vols[None]), model)


def _covariances(model: Model, rows: Sequence[int] | np.ndarray) -> Float[Any, "row p p"]:
    """Return the first-order covariances of the parameters within each of these expiries."""
    assert model.source is not None
    record, in_vols = model.source.record, _gradient_in_vols(model)
    deviations = np.nan_to_num(record.ask_vols - record.bid_vols) / np.sqrt(12)
    expiries, size = record.solution.kernel_parameters.shape

    def covariance(at: int) -> Any:
        units = np.zeros((size, expiries, size))
        units[:, at] = np.eye(size)
        moves = for_each(in_vols, units, model) * deviations[None]
        return moves @ moves.T

    found = [covariance(at) for at in rows]
    return array_library(found).stack(found)


def _gradient_in_vols(model: Model) -> Callable[[Any], Any]:
    """Return the function from a gradient in the kernels' parameters to one in the quoted vols."""
    assert model.source is not None
    if CalibrationJacobian.serves(model) and is_eager(model):
        return CalibrationJacobian.of(model).from_parameters
    pull_back = jax.vjp(functools.partial(refitted_parameters, model), model.source.quoted_vols)[1]
    compiled = jax.jit(lambda pull_back, slopes: pull_back(slopes)[0])
    return functools.partial(compiled, pull_back)


def _inverse_normals(model: Model) -> Float[Any, "expiry parameter parameter"]:
    """Return each expiry's block of the inverse of J'J, for the residuals with the prior."""
    assert model.source is not None
    vols, smile_parameters, parameters = model.source.solution
    if model.source.settings.objective == "own":
        data = model.surface.marginals.log_slopes, vols
        normal = on_host(ObjectiveFit.of(model).normal_matrix(parameters, data))
        xp = array_library(normal)
        return xp.einsum("epeq->epq", xp.linalg.inv(normal).reshape(2 * parameters.shape))
    smiles, _, kernels = calibration_settings(model, True)
    surfaces = kernels.grid.surfaces(on_host(smiles(smile_parameters, vols)[1]))
    inputs = [plan.inputs(surfaces, plan.quoted(vols)) for plan in kernels.indices]
    normals = on_host(_normals(kernels.problem, kernels.schemes, parameters, inputs))
    return array_library(normals).linalg.inv(normals)


@functools.partial(program, static_argnames=("problem", "schemes"))
def _normals(
    problem: Problem, schemes: tuple[Scheme, ...], parameters: Array, inputs: IndexData
) -> Float[Array, "expiry parameter parameter"]:
    system = functools.partial(Curvature().gauss_newton, problem.residuals)
    rows = parameters, all_targets(problem, schemes, inputs)
    return jax.lax.map(lambda row: system(*row)[2], rows)


@functools.partial(program, static_argnames="problem", is_light=always)
def _fields(problem: Problem, parameters: Array, pulls: Array) -> tuple[Array, Array, Array]:
    """Return by expiry the kernel's fields end to end, their Jacobian, and the prior's J'J."""

    def flat(row: Array) -> Array:
        return ravel_pytree(problem.unpack(row))[0]

    def one(row: Array, pull: Array) -> tuple[Array, Array, Array]:
        prior = jax.jacfwd(problem.prior)(row, pull)
        return flat(row), jax.jacfwd(flat)(row), prior.T @ prior

    return jax.vmap(one)(parameters, pulls)


def _fitted_fields(problem: Problem) -> tuple[tuple[str, ...], Bool[np.ndarray, " field"]]:
    """Return the names of the kernel's entries that the parameters move, and a mask of them."""
    with jax.core.eval_context():
        moving = np.asarray(_fields(problem, problem.start()[None], np.ones(1))[1][0]).any(axis=1)
    kernel, funds = jax.eval_shape(problem.unpack, problem.start())
    leaves = [
        (jax.tree_util.keystr(path).lstrip("."), leaf.shape)
        for path, leaf in jax.tree.leaves_with_path(kernel)
    ]
    leaves += [] if funds is None else [("fund_parameters", funds.shape)]
    names = [
        name + "".join(f"[{index}]" for index in place)
        for name, shape in leaves
        for place in np.ndindex(shape)
    ]
    return tuple(np.compress(moving, names).tolist()), np.asarray(moving)

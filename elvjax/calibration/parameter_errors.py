"""How well a calibration knows each of its kernels' parameters.

The optimum p is a function of the quoted vols v. If each quote is uniform inside its spread and
independent of the others, then to first order p has the covariance S diag((ask - bid)^2 / 12) S',
where S = dp/dv is the derivative that vega uses. The prior is part of that derivative, so it makes
the scatter of a parameter that the quotes leave free small as well. Such a parameter is told apart
by the share of its prior variance that is left under J'J, as in Bayesian least squares.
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
from elvjax.calibration.objective import Problem
from elvjax.calibration.own_objective import ObjectiveFit
from elvjax.calibration.refit import calibration_settings, refitted_parameters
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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ParameterErrors(Tabular):
    """The kernels' fitted parameters and their standard errors, by `expiries` and `names`.

    `errors` are the standard deviations of `values` over refits to quotes that are drawn inside
    their spreads. Quotes without a spread are held, and `covered` is the share of a parameter's
    sensitivity that lies on the others. `prior_shares` are the shares of the prior's variance that
    the quotes leave. `covariances` are those of each expiry's row of `trainable`'s parameters.
    """

    expiries: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    values: Table
    errors: Table
    prior_shares: Table
    covered: Table
    covariances: Float[Any, "*batch expiry parameter parameter"]

    @property
    def fixed_by_prior(self) -> Bool[Any, "*batch expiry name"]:
        """Where the quotes say next to nothing, so that a small error is the prior's doing."""
        return self.prior_shares > _LEFT_TO_THE_PRIOR

    def caption(self) -> str:
        return "Errors are the scatter of refits to quotes inside their spreads."

    def columns(self) -> list[Column]:
        places = [(expiry, name) for expiry in self.expiries for name in self.names]
        copies = np.size(self.values) // len(places)
        expiries, names = zip(*places * copies, strict=True)
        return [
            Column("expiry", expiries),
            Column("parameter", names),
            Column("value", np.ravel(self.values), ".4f"),
            Column("error", np.ravel(self.errors), ".4f"),
            Column("on quotes with a spread", np.ravel(self.covered), ".0%"),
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
    labels = {part.years: part.label for part in record.quotes if part.ticker in model.indices}
    chosen = np.arange(len(years)) if rows is None else np.asarray(rows)
    pulls = prior_pulls(record.quotes, model, years)
    names, moving = _fitted_fields(problem)
    values, slopes, priors = on_host(_fields(problem, solution.kernel_parameters, pulls))
    values, slopes, priors = values[chosen][:, moving], slopes[chosen][:, moving], priors[chosen]

    spreads = np.nan_to_num(record.ask_vols - record.bid_vols).clip(0)
    in_vols, xp = _gradient_in_vols(model), array_library(values)
    size = solution.kernel_parameters.shape[1]

    def of_expiry(at: int, to_fields: Any) -> tuple[Any, Any]:
        units = np.zeros((size, len(years), size))
        units[:, at] = np.eye(size)
        responses = for_each(in_vols, units, model)
        sizes = abs(to_fields @ responses)
        covered = sizes @ (1.0 * (spreads > 0)) / (sizes.sum(axis=1) + 1e-300)
        return (responses * spreads[None] ** 2 / 12) @ responses.T, covered

    def variances(matrices: Any) -> Any:
        return xp.einsum("enp,epq,enq->en", slopes, matrices, slopes)

    covariances, covered = map(xp.stack, zip(*map(of_expiry, chosen, slopes), strict=True))
    shares = variances(_inverse_normals(model)[chosen]) / variances(xp.linalg.inv(priors))
    expiries = tuple(labels[expiry] for expiry in years[chosen])
    errors = xp.sqrt(variances(covariances))
    return ParameterErrors(expiries, names, values, errors, shares, covered, covariances)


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
    return tuple(np.compress(moving, names).tolist()), moving

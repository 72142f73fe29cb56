"""The fit of all expiries' kernels together, to residuals of the user's own and the usual prior.

It is one dense least-squares problem, which starts from the default fit. Its data are the members'
smiles and the quoted vols, and its optimum is differentiated in them as the default's is.
"""

import dataclasses
import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float

from elvjax.calibration.kernel_fit import Search
from elvjax.calibration.objective import Problem
from elvjax.calibration.quote_errors import index_quotes
from elvjax.calibration.trainable import builder
from elvjax.errors import InputError
from elvjax.marginals.marginal import Marginal
from elvjax.market.checks import quote_order
from elvjax.model.model import Model
from elvjax.model.source import OwnObjective
from elvjax.numerics.curvature import ColumnCurvature
from elvjax.numerics.least_squares import Optimum, at_optimum, least_squares, searches_by_row
from elvjax.programs.store import compiler_options
from elvjax.programs.tracing import is_eager, is_traced

Parameters = Float[Any, "expiry parameter"]
# The members' log slopes, and the quoted vols in the record's order. None is the market as read.
Data = tuple[Float[Any, "name smile slope"], Float[Any, " quote"]] | None

_CURVATURE = ColumnCurvature(secant=True)
_MOST_MEMBERS_LIGHT = 64


class ObjectiveFit:
    """The least-squares problem of one `OwnObjective`, whose `shape` is expiries by parameters."""

    def __init__(self, own: OwnObjective) -> None:
        start, record = own.start, own.start.source.record
        self._own, self.shape = own, record.solution.kernel_parameters.shape
        self.problem = Problem.of(record.settings, start.kernels.pattern, record.template)
        self.dear_methods: set[str] = set()
        self._build = builder(start, self.problem, self.shape, self.dear_methods)
        self._pulls = index_quotes(start, own.market).plans[0].expiries.pull
        self._unsorted = np.argsort(quote_order(own.market, record.quotes))
        self._searched = jax.jit(self._search, static_argnames="search")
        self._searched_eagerly = jax.jit(
            self._search, static_argnames="search", compiler_options=compiler_options(1)
        )
        self._lock = threading.Lock()

    @staticmethod
    def of(model: Model) -> "ObjectiveFit":
        """Return the problem that a model was fitted to. A loaded one has none, and is an error."""
        assert model.source is not None
        if (own := model.source.record.objective) is None:
            raise InputError(
                "This model was fitted to an objective of your own, which its file does not hold, "
                "and a vega needs it. Take the vega from elv.calibrate(market, objective=f).model, "
                "or ask for fixed_kernel_vega, which holds the kernels."
            )
        with jax.core.eval_context():
            return own.start.kept(f"objective {id(own)}", lambda: ObjectiveFit(own))

    def check(self, parameters: Parameters) -> None:
        """Call the user's function on plain numbers, where its own errors are clear."""
        values = np.asarray(self._errors(jnp.asarray(parameters), None))
        if not np.isfinite(values).all():
            places = np.flatnonzero(~np.isfinite(values))
            raise InputError(
                f"At the default fit, {len(places)} of the objective's {len(values)} residuals are "
                f"not finite, the first at place {places[0]}. Correct it, or its data."
            )

    def search(self, start: Parameters, data: Data, search: Search) -> Optimum:
        """Return the optimum from `start`. It has derivatives in any traced `data`."""
        with self._lock:  # threads that met in `jit` would each compile
            searched = self._searched_eagerly if is_eager(start, data) else self._searched
            found = searched(start, data, search)
        if not is_traced(found, data):
            return jax.device_get(found)
        return found._replace(parameters=self.at_optimum(found.parameters, found.converged, data))

    def at_optimum(self, parameters: Parameters, is_sound: Any, data: Data) -> Parameters:
        """Return a known optimum with its derivatives in the `data`, which are NaN if not sound."""
        found = at_optimum(self._residuals, parameters.ravel(), data, _CURVATURE, is_sound)
        return found.reshape(self.shape)

    def normal_matrix(self, parameters: Parameters, data: Data) -> Float[Array, "n n"]:
        """Return J'J, for the Jacobian J of all the residuals in all the parameters."""
        system = functools.partial(_CURVATURE.gauss_newton, self._residuals)
        system = self.compiled(system) if is_eager(parameters, data) else system
        return system(jnp.ravel(parameters), data)[2]

    def compiled(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Compile a derivative that runs only a few times, so as lightly as its size allows."""
        is_dear = self.dear_methods or len(self._own.start.members) > _MOST_MEMBERS_LIGHT
        return jax.jit(function, compiler_options=compiler_options(1 if is_dear else 0))

    def _search(self, start: Parameters, data: Data, search: Search) -> Optimum:
        def one(point: Array, data: Data) -> Optimum:
            rule = search.most_steps, search.optimizer, _CURVATURE, search.history
            return least_squares(self._residuals, point, data, *rule)

        rows = jax.tree.map(lambda leaf: leaf[None], (start.ravel(), data))
        found = jax.tree.map(lambda leaf: leaf[0], searches_by_row(one, *rows))
        return found._replace(parameters=found.parameters.reshape(self.shape))

    def _residuals(self, point: Float[Array, " n"], data: Data) -> Float[Array, " residual"]:
        parameters = point.reshape(self.shape)
        prior = jax.vmap(self.problem.prior)(parameters, self._pulls)
        return jnp.append(self._errors(parameters, data), prior)

    def _errors(self, parameters: Parameters, data: Data) -> Float[ArrayLike, " error"]:
        model, market = self._build(parameters), self._own.market
        if data is not None:
            surface = dataclasses.replace(model.surface, marginals=Marginal(data[0]))
            model = dataclasses.replace(model, surface=surface)
            market = market.with_vols(data[1][self._unsorted])
        try:
            given = self._own.function(model, market)
        except jax.errors.JAXTypeError as error:
            raise InputError(
                "The objective cannot be traced. Write it with jax.numpy, with no `if`, float() or "
                "NumPy on what comes from the kernels or, for a vega, from the market's vols."
            ) from error
        leaves = jax.tree.leaves(given)
        is_numbers = isinstance(given, list | tuple | dict) or _is_real(given)
        if not (leaves and is_numbers and all(map(_is_real, leaves))):
            raise InputError(
                f"The objective returned a {type(given).__name__}. Return its residuals as real "
                "numbers: an array, or a list of arrays. A price's is its `.value` less the target."
            )
        return ravel_pytree([jnp.asarray(leaf, float) for leaf in leaves])[0]


def _is_real(leaf: Any) -> bool:
    return np.dtype(getattr(leaf, "dtype", type(leaf))).kind in "fiu"

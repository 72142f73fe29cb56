"""Every sensitivity of one trade as an array, and the standard errors of sampled ones."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool

from elvjax.engines.contract import Contract
from elvjax.market.expiry import DAYS_A_YEAR
from elvjax.model.basket_model import BasketModel
from elvjax.model.model import Model, Shares
from elvjax.programs.tracing import is_traced, on_host
from elvjax.risk import derivatives
from elvjax.risk.quotes import VOL_POINT
from elvjax.risk.vega import Vegas, VolInputs, model_gradient, with_distribution

# Each kind of vega, and the Greeks that need it.
_VEGAS = {
    "vega": {"vega", "quotes", "uncertainty"},
    "fixed_kernel_vega": {"fixed_kernel_vega", "quotes"},
}
SECOND_IN_VOL = frozenset({"vanna", "cross_vanna", "volga"})
_RATE_POINT = 0.01
_BATCHES = 8

Arrays = dict[str, Any]


class Sensitivities:
    """The work that one trade's Greeks share, and the passes that give those that are `wanted`.

    Arrays by spot follow `held`, the tickers that the trade holds. Vegas follow `vols.tickers`, and
    second derivatives in vol follow `vol_tickers`: those held, and then the other indices.
    """

    def __init__(
        self,
        model: Model,
        shares: Shares,
        basket: BasketModel,
        contract: Contract,
        wanted: frozenset[str],
    ) -> None:
        self.model, self.shares, self.basket, self.contract = model, shares, basket, contract
        self.wanted = wanted
        holdings = model.holdings(shares)
        self.held = tuple(filter(None, holdings))
        self.vol_tickers = tuple(dict.fromkeys(self.held + model.indices))
        self._places = np.flatnonzero([ticker is not None for ticker in holdings])
        self._directions = np.eye(len(holdings))[self._places]
        self._each = jax.lax.map if is_traced(model, basket, contract) else _one_by_one
        sampler = contract.sampler if "std_errors" in wanted else None
        self._batches = 0 if sampler is None else min(_BATCHES, sampler.replicates)
        self._vega_names = [name for name, needing in _VEGAS.items() if wanted & needing]
        kernels = [name == "vega" for name in self._vega_names]
        self._vegas = Vegas(model, kernels, 1 + self._batches) if kernels else None

        to_model = bool(kernels) or "kernel" in wanted
        self._stage = derivatives.first_stage(basket, contract, to_model)
        self.tables = self._stage.tables
        self._motions = None
        if contract.needs_surface and wanted & {"gamma", "cross_gamma"} == {"gamma"}:
            motion = functools.partial(
                derivatives.surface_motion, basket, self.tables, contract, alone=len(self.held) == 1
            )
            self._motions = self._each(motion, self._directions)

    @functools.cached_property
    def vols(self) -> VolInputs:
        return VolInputs(self.model)

    def with_errors(self) -> tuple[Arrays, Arrays | None]:
        """The sensitivities, and their standard errors if those are wanted and there are any.

        The errors are by batch means. The independent replicates are dealt into B batches, and the
        Greeks g_b are taken again on each, with the program that is already compiled. If batch b
        has the share w_b of them, the error of g is the root of sum w_b (g_b - g)^2 / (B - 1).
        """
        sampler, count = self.contract.sampler, self._batches
        if sampler is None or not count:
            return self._with_vegas(self._of(self.contract)), None
        batches = np.arange(sampler.replicates)[None] % count == np.arange(count)[:, None]
        masks = np.vstack([batches.any(axis=0), batches])
        runs = self._with_vegas(self._each(self._on_replicates, masks))

        def error(values: Any) -> Any:
            squares = (values[1:] - values[:1]) ** 2
            return (squares.T @ batches.mean(axis=1) / (count - 1)).T ** 0.5

        return jax.tree.map(lambda values: values[0], runs), jax.tree.map(error, runs)

    def _on_replicates(self, active: Bool[Any, " replicate"]) -> Arrays:
        def mask(contract: Any) -> Any:
            return contract.sampler.active

        return self._of(eqx.tree_at(mask, self.contract, active, is_leaf=lambda x: x is None))

    def _of(self, contract: Contract) -> Arrays:
        """One run of the price and the wanted Greeks. `_with_vegas` must still finish the vegas."""
        # The vegas come last, since a command is still loading their programs.
        first, found = derivatives.first_order(self.basket, self._stage, contract), {}
        if "cross_gamma" in self.wanted:
            row = functools.partial(derivatives.gamma_row, self.basket, self.tables, contract)
            rows = self._each(row, self._directions)[:, self._places]
            found["cross_gamma"], found["gamma"] = (rows + rows.T) / 2, rows.diagonal()
        elif "gamma" in self.wanted:
            gamma = functools.partial(derivatives.gamma, self.basket, self.tables, contract)
            found["gamma"] = self._each(lambda one: gamma(*one), (self._directions, self._motions))
        if self.wanted & SECOND_IN_VOL:
            found |= self._second_in_vol(contract)
        return self._first_order(first) | found

    def _first_order(self, first: derivatives.FirstOrder) -> Arrays:
        """The price, deltas, theta per day and rho per point, and the gradients that vegas need."""
        slopes: Any = first.gradient.spots, first.decay, first.gradient.rate
        deltas, decay, by_rate = on_host(slopes)
        # Adding 0 turns a negative zero, which would print as -0, into a plain one.
        found: Arrays = {
            "price": first.result,
            "delta": deltas[self._places],
            "theta": decay / DAYS_A_YEAR + 0.0,
            "rho": by_rate * _RATE_POINT + 0.0,
        }
        if self._stage.to_model:
            gradient = self._in_model(first)
            found["kernel"] = gradient[1].kernels
            if self._vegas is not None:
                found["to_smiles"] = self._vegas.to_smiles(self.vols.values, gradient)
        return found

    def _with_vegas(self, found: Arrays) -> Arrays:
        """Finish the vegas of one run, or of several whose arrays are stacked."""
        if self._vegas is not None:
            vegas = self._vegas.to_vols(self.vols.values, found.pop("to_smiles"))
            for kind, name in enumerate(self._vega_names):
                found[f"{name}_by_quote"] = by_quote = vegas[..., kind, :]
                found[name] = self.vols.by_ticker(by_quote)
        return found

    def _second_in_vol(self, contract: Contract) -> Arrays:
        """Vanna, cross vanna and volga, per vol point added to all of one ticker's vols.

        They come from forward mode over the reverse pass that gives the deltas and vegas.
        """
        vols, vega = self.vols, Vegas(self.model)

        def deltas_and_vegas(values: Any) -> tuple[Any, Any]:
            whole = vols.distribution(values)
            basket = with_distribution(self.model, self.shares, self.basket, whole)
            stage = derivatives.first_stage(basket, contract, to_model=True)
            first = derivatives.first_order(basket, stage, contract)
            to_smiles = vega.to_smiles(values, self._in_model(first))
            return first.gradient.spots, vega.to_vols(values, to_smiles)[0]

        def along(own: Any) -> tuple[Any, Any]:
            deltas, vegas = jax.jvp(deltas_and_vegas, (vols.values,), (VOL_POINT * own,))[1]
            return deltas[self._places], vegas @ own

        rows = [vols.tickers.index(t) if t in vols.tickers else -1 for t in self.vol_tickers]
        vannas, volgas = self._each(along, 1.0 * (vols.owners[None] == np.array(rows)[:, None]))
        return {"cross_vanna": vannas.T, "vanna": vannas.diagonal(), "volga": volgas}

    def _in_model(self, first: derivatives.FirstOrder) -> tuple[Any, Any]:
        return model_gradient(self.model, self.shares, self.basket, first.gradient.distribution)


def _one_by_one(function: Callable[[Any], Any], items: Any) -> Any:
    """`lax.map` as a Python loop, so that `function` runs programs that are compiled already."""
    count = len(jax.tree.leaves(items)[0])
    results = [function(jax.tree.map(lambda x, at=at: x[at], items)) for at in range(count)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)

"""Every sensitivity of one trade as an array, and the standard errors of sampled ones."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from elvjax.engines.engine import Contract
from elvjax.engines.price import basket_name
from elvjax.engines.valuation import floored
from elvjax.market.expiry import DAYS_A_YEAR
from elvjax.model.basket_model import BasketModel
from elvjax.model.distribution import Distribution
from elvjax.model.model import Model, Shares
from elvjax.programs.program import derivative_along
from elvjax.programs.threads import can_thread, for_each, side_by_side
from elvjax.programs.tracing import array_library
from elvjax.risk.batches import Batches, std_errors
from elvjax.risk.derivatives import Batch, Derivatives, Gradient
from elvjax.risk.quotes import VOL_POINT
from elvjax.risk.sticky_strike import skew_gains
from elvjax.risk.vega import VolInputs, model_gradient, with_distribution

# Each kind of vega, and the Greeks that need it.
_VEGAS = {
    "vega": {"vega", "quotes", "uncertainty", "sticky_strike_delta", "vega_by_expiry"},
    "fixed_kernel_vega": {"fixed_kernel_vega", "quotes"},
}
_SECOND_IN_VOL = frozenset({"vanna", "cross_vanna", "volga"})
_RATE_POINT = 0.01
_BATCHES = 8

Arrays = dict[str, Any]
# Some Greeks, and the batches' contrasts in them if standard errors are wanted.
Found = tuple[Arrays, Arrays]


def prepare_vegas(model: Model, wanted: frozenset[str]) -> None:
    """Start to compile the way back through the calibration, while a trade's own stages run."""
    if any(wanted & needing for needing in _VEGAS.values()) and can_thread(model):
        VolInputs.of(model).prepare(kernels=bool(wanted & _VEGAS["vega"]))


class Sensitivities:
    """The passes that give one trade's `wanted` Greeks.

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
        self.wanted, self._inputs = wanted, (model, basket, contract)
        holdings = model.holdings(shares)
        self.held = tuple(filter(None, holdings))
        self.vol_tickers = tuple(dict.fromkeys(self.held + model.indices))
        self._places = np.flatnonzero([ticker is not None for ticker in holdings])
        self._size = len(holdings)
        self._vegas = [name for name, needing in _VEGAS.items() if wanted & needing]
        if in_threads := can_thread(self._inputs):
            prepare_vegas(model, wanted)

        self._has_errors = "std_errors" in wanted and contract.sampler is not None
        # One loop over joint paths keeps little more than one core busy.
        count = (
            _BATCHES if self._has_errors else 1 + (in_threads and contract.engine.has_vol_factor)
        )
        self._batches = Batches(contract.sampler, count, self._inputs)
        self._to_model = bool(self._vegas) or "kernel" in wanted
        self._derivatives = Derivatives(basket, contract, basket_name(shares), self._to_model)

    @functools.cached_property
    def vols(self) -> VolInputs:
        return VolInputs.of(self.model)

    def with_errors(self) -> tuple[Arrays, Arrays | None]:
        """The sensitivities, and their standard errors if those are wanted and there are any."""
        passes: list[Callable[[], Found]] = [self._first_order]
        if self._batches.count > 1 and not self.contract.engine.is_plain_mean:
            passes.append(lambda: ({"price": self._derivatives.price()}, {}))
        if "gamma" in self.wanted:
            passes.append(self._gammas)
        if "cross_gamma" in self.wanted:
            passes.append(functools.partial(self._by_batch, self._cross_gammas))
        if self.wanted & _SECOND_IN_VOL:
            passes.append(functools.partial(self._by_batch, self._second_in_vol))
        found, contrasts = {}, {}
        for values, more in side_by_side(passes, self._inputs):
            found, contrasts = found | values, contrasts | more
        return found, std_errors(contrasts) if self._has_errors else None

    def _first_order(self) -> Found:
        """The price and every first derivative, from one pass over the paths and one way back.

        The Greeks are linear in the gradient, so the batches' contrasts go back in the same way.
        """
        batches, way_back = self._batches, self._derivatives.way_back()
        rough = self._derivatives.way_back(rough=True) if self._has_errors else way_back
        prices, gradients = batches.each(self._derivatives.at_tables)

        def means() -> Arrays:
            price = floored(batches.price(prices), self.contract) if batches.count > 1 else prices
            return self._greeks(way_back(batches.mean(gradients))) | {"price": price}

        def contrasts() -> Arrays:
            apart = batches.contrasts(gradients)
            return for_each(lambda one: self._greeks(rough(one)), apart, self._inputs)

        if not self._has_errors:
            return means(), {}
        found, apart = side_by_side([means, contrasts], self._inputs)
        return found, apart

    def _greeks(self, gradient: Gradient) -> Arrays:
        """The deltas, theta per day, rho and vegas per point, and the slopes in the kernels."""
        # Adding 0 turns a negative zero, which would print as -0, into a plain one.
        found: Arrays = {
            "delta": gradient.spots[self._places],
            "theta": gradient.elapsed / DAYS_A_YEAR + 0.0,
            "rho": gradient.rates.sum() * _RATE_POINT + 0.0,
        }
        if gradient.spread is not None:
            found["funding_rho"] = gradient.spread * _RATE_POINT + 0.0
        if gradient.fx is not None:
            is_foreign = np.isin(self.held, self.model.foreign)
            for name, slopes in zip(("fx_vega", "fx_cega"), gradient.fx, strict=True):
                found[name] = slopes[self._places[is_foreign]] * VOL_POINT + 0.0
        if not self._to_model:
            return found
        in_model = model_gradient(self.model, self.shares, gradient.distribution)
        if "kernel" in self.wanted:
            expiries = self.model.kernel_expiries
            found["kernel"] = jax.tree.map(lambda rows: rows[:expiries], in_model.kernels)
        for name in self._vegas:
            found[f"{name}_by_quote"] = vegas = self.vols.vegas(in_model, name == "vega")
            found[name] = self.vols.by_ticker(vegas)
        if "sticky_strike_delta" in self.wanted:
            found["sticky_strike_delta"] = self._sticky_strike(found, in_model)
        return found

    def _sticky_strike(self, found: Arrays, in_model: Distribution) -> Any:
        """Each delta, plus what the vols gain in moneyness when they stay at their strikes."""
        gains = skew_gains(self.vols, self.vol_tickers, found["vega_by_quote"], in_model)
        deltas = array_library(gains, found["delta"]).pad(
            found["delta"], (0, len(self.vol_tickers) - len(self.held))
        )
        return deltas + gains

    def _gammas(self) -> Found:
        def along(direction: Any) -> Any:
            motion = self._derivatives.motion(direction, is_alone=len(self.held) == 1)
            return self._batches.each(functools.partial(self._derivatives.gamma, motion))

        return self._summed({"gamma": for_each(along, self._directions(), self._inputs).T})

    def _cross_gammas(self, batch: Batch) -> Arrays:
        row = functools.partial(self._derivatives.change_of_deltas, batch=batch)
        rows = for_each(row, self._directions(), self._inputs)[:, self._places]
        return {"cross_gamma": (rows + rows.T) / 2}

    def _second_in_vol(self, batch: Batch) -> Arrays:
        """Vanna, cross vanna and volga, per vol point added to all of one ticker's vols.

        They come from forward mode over the reverse pass that gives the deltas and vegas.
        """
        vols, name = self.vols, basket_name(self.shares)

        def deltas_and_vegas(values: Any) -> tuple[Any, Any]:
            moved = with_distribution(self.model, self.shares, self.basket, vols.refitted(values))
            gradient = Derivatives(moved, self.contract, name, True).first_order(batch)
            in_model = model_gradient(self.model, self.shares, gradient.distribution)
            return gradient.spots, vols.vegas(in_model, True, values)

        def along(own: Any) -> tuple[Any, Any]:
            return derivative_along(deltas_and_vegas, vols.values, VOL_POINT * own)

        rows = [vols.tickers.index(t) if t in vols.tickers else -1 for t in self.vol_tickers]
        owned = 1.0 * (vols.owners[None] == np.array(rows)[:, None])
        deltas, vegas = for_each(along, owned, self._inputs)
        vannas = deltas[:, self._places]
        return {
            "cross_vanna": vannas.T,
            "vanna": vannas.diagonal(),
            "volga": (vegas * owned).sum(1),
        }

    def _directions(self) -> np.ndarray:
        """A unit move of each held spot."""
        return 1.0 * (self._places[:, None] == np.arange(self._size))

    def _by_batch(self, work: Callable[[Batch], Arrays]) -> Found:
        return self._summed(self._batches.each(work))

    def _summed(self, results: Arrays) -> Found:
        contrasts = self._batches.contrasts(results) if self._has_errors else {}
        return self._batches.mean(results), contrasts

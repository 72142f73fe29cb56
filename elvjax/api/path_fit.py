"""How closely a basket's joint paths agree with the model that they were fitted to."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from elvjax.engines.contract import Options, resolve
from elvjax.engines.joint.dynamics import mean_reversion
from elvjax.engines.joint.engine import JointMonteCarlo
from elvjax.engines.joint.fitting import fit_record
from elvjax.engines.joint.repricing import WORST_OF_STRIKES, repricing_errors
from elvjax.engines.joint.smiles import DEVIATIONS
from elvjax.engines.price import basket_name
from elvjax.errors import InputError
from elvjax.market.expiry import Expiry
from elvjax.model.model import Model, Shares
from elvjax.printing import Column, Tabular
from elvjax.products.custom import PathPayoff

_PATHS = 262_144


@dataclasses.dataclass(frozen=True, repr=False)
class PathFit(Tabular):
    """The paths' values less the model's, at each of `years`, on paths not used in the fit.

    `member_errors` (by ticker) and `basket_errors` are in implied vol, as decimals, at strikes
    `deviations` from the forward. `worst_of_errors` are shares of the notional, for undiscounted
    puts on the least of the prices over their forwards, struck at `worst_of_strikes`. Each array
    has a row for each date, and `std_errors` has their sampling errors under the same names.

    `vol_factor` is the common factor's long-run deviation, and `mean_reversion` its speed.
    `at_lower_bound` and `at_upper_bound` are the shares of the paths' time for which the
    correlation could go no further.
    """

    years: np.ndarray
    deviations: np.ndarray
    worst_of_strikes: np.ndarray
    member_errors: dict[str, np.ndarray]
    basket_errors: np.ndarray
    worst_of_errors: np.ndarray
    std_errors: dict[str, Any]
    vol_factor: float
    mean_reversion: float
    at_lower_bound: float
    at_upper_bound: float

    def caption(self) -> str:
        return (
            f"The vol factor is {self.vol_factor:.2f}. The correlation is at its lower bound for "
            f"{self.at_lower_bound:.1%} of the time, and its upper for {self.at_upper_bound:.1%}."
        )

    def columns(self) -> list[Column]:
        """For each date and each thing compared, the largest error and the strike that has it."""
        noise, vols = self.std_errors, (100, "vol points", "{:+g} deviations", self.deviations)
        compared: list[tuple] = [
            (f"{ticker} smile", errors, noise["member_errors"][ticker], *vols)
            for ticker, errors in self.member_errors.items()
        ]
        puts = (1e4, "bp", "{:.0%}", self.worst_of_strikes)
        compared.append(("basket smile", self.basket_errors, noise["basket_errors"], *vols))
        compared.append(("worst-of puts", self.worst_of_errors, noise["worst_of_errors"], *puts))
        rows = []
        for date, years in enumerate(self.years):
            for name, errors, spread, scale, unit, style, strikes in compared:
                at = np.abs(errors[date]).argmax()
                sizes = scale * errors[date, at], scale * spread[date, at]
                rows.append((name, years, *sizes, unit, style.format(strikes[at])))
        names = ("of", "years", "largest_error", "std_error", "unit", "at")
        styles = ("", ".3f", "+.2f", ".2f", "", "")
        return list(map(Column, names, zip(*rows, strict=True), styles))


def path_fit(
    model: Model, basket: Shares, expiry: Expiry, *, underlying: str = "basket", **options: Any
) -> PathFit:
    """Fit the joint paths of a basket to the model, and compare the two at half time and expiry.

    The paths are those that price a trade with this `underlying` and expiry. For a "worst-of" or a
    "best-of", the basket compared holds an equal value of each member. `options` are `paths`,
    `seed`, `sampling`, `resolution` and `vol_factor`, as for `price`.
    """
    probe = PathPayoff(basket=basket, expiry=expiry, underlying=underlying, payoff=jnp.sum, dates=2)
    if options.get("paths") is None:
        options["paths"] = _PATHS
    chosen = Options(**options, method=JointMonteCarlo.name)
    view, contract, shares, _ = resolve(model, probe, chosen)
    if contract.status != "live":
        raise InputError("There are no paths to an `expiry` of today. Give a later one.")
    if not contract.setup.particles:
        raise InputError(
            "These paths are not fitted: they follow local vols, at the correlation that the model "
            "was given. Name two or more members of an index's model, or give a `vol_factor`."
        )
    chain = JointMonteCarlo().chain(view, contract)
    record = fit_record(chain, contract.setup.legs)
    record.warn(basket_name(shares), contract.payoff.years)
    tickers = [model.tickers[row] for row in model.leg_rows(shares)[contract.setup.legs]]

    def named(vols: np.ndarray, puts: np.ndarray) -> dict[str, Any]:
        members = {ticker: vols[:, row] for row, ticker in enumerate(tickers)}
        return {"member_errors": members, "basket_errors": vols[:, -1], "worst_of_errors": puts}

    found = repricing_errors(view, dataclasses.replace(contract, tables=chain.results[-1]))
    errors, noise = (named(*part) for part in jax.device_get(found))
    low, high, _ = np.asarray(record.at_bounds).tolist()
    return PathFit(
        np.asarray(contract.payoff.dates)[:2],
        DEVIATIONS,
        WORST_OF_STRIKES,
        **errors,
        std_errors=noise,
        vol_factor=np.asarray(contract.vol_factor).item(),
        mean_reversion=mean_reversion(contract.payoff.years).item(),
        at_lower_bound=low,
        at_upper_bound=high,
    )

"""Revaluing a book under scenarios."""

import dataclasses
import hashlib
from collections.abc import Callable, Mapping, Sequence
from importlib import metadata
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Float, Int

from elvjax.engines.contract import Contract, Options, resolve
from elvjax.engines.price import as_price
from elvjax.engines.state import TradeState
from elvjax.errors import InputError, listing, warn
from elvjax.localvol.table import NOTABLE_REPAIR
from elvjax.model.basket_model import BasketModel
from elvjax.model.layout import Held
from elvjax.model.model import Model
from elvjax.numerics.sampling import Estimate
from elvjax.products.custom import OfPath
from elvjax.products.product import Product
from elvjax.programs.devices import check_hosts_agree, digest, from_first_host
from elvjax.programs.padding import pad_with_last
from elvjax.risk import scenario_batches as batches
from elvjax.risk.book import Book, Entry, Trade, as_product
from elvjax.risk.profits import ProfitAndLoss
from elvjax.risk.shocks import ShockBuilder, Shocks, ready_for_shocks


class Store(Protocol):
    """Finished outcomes, by the digests of a trade and of a shock."""

    def get(self, trade: str) -> Mapping[str, Sequence[float]]: ...

    def add(self, trade: str, outcomes: Mapping[str, Sequence[float]]) -> None: ...


class _Job(NamedTuple):
    """A trade's place in the book, its contract, its digest if it can be stored, its state."""

    place: int
    contract: Contract
    key: str | None
    state: TradeState | None


def revalue(
    model: Model,
    trades: Sequence[tuple[Any, Trade]],
    shocks: Shocks,
    options: Options,
    store: Store | None,
    progress: Callable[[int, int], None],
) -> ProfitAndLoss:
    """Return the profit and loss of each trade, given with its id, under each of the `shocks`.

    A trade's terms, such as a strike in percent, are fixed in today's market, and it is then valued
    in every scenario's. One that raises an `InputError` is listed with that error. `store` keeps
    finished values for a later run, and `progress` is called with the number done and the number in
    all.
    """
    model = ready_for_shocks(model)
    run = _Revaluation(model, [str(name) for name, _ in trades], shocks, store, progress)
    baskets: dict[Any, dict[int, Product]] = {}
    for place, (_, trade) in enumerate(trades):
        try:
            product = as_product(trade)
            baskets.setdefault(frozenset(product.held), {})[place] = product
        except InputError as error:
            run.refuse(place, error)
    # One basket is held at a time, so memory does not grow with the book.
    for products in baskets.values():
        run.revalue_basket(products, options)
    return run.result()


class _Revaluation:
    """One call of `revalue`: the profits found so far, and what is needed to warn at the end."""

    def __init__(
        self,
        model: Model,
        ids: Sequence[str],
        shocks: Shocks,
        store: Store | None,
        progress: Callable[[int, int], None],
    ) -> None:
        self.model, self.ids = model, ids
        self.store, self.progress = store, progress
        self.origin = digest((dataclasses.replace(model, source=None), metadata.version("elvjax")))
        check_hosts_agree((self.origin, list(ids), vars(shocks)))
        self.builder = ShockBuilder(model)
        self.shocks = self.builder.with_indices(shocks)
        self.entries: dict[int, Entry] = {}
        self.pnl = np.zeros((len(ids), len(shocks.names)))
        self.repaired = np.zeros(self.pnl.shape, bool)
        self.held = np.zeros(self.shocks.spots.shape[1], bool)
        self.done = 0

    def refuse(self, place: int, error: InputError) -> None:
        self.entries[place] = Entry(self.ids[place], error=str(error))
        self._advance(len(self.shocks.names))

    def revalue_basket(self, products: Mapping[int, Product], options: Options) -> None:
        """Value the trades on one basket today and in every scenario, and record the results.

        `products` are keyed by their positions in the book. Scenarios that are the same shock to
        this basket are valued once.
        """
        # The pricer and the ex-dates depend on the expiry, and shape the local vols.
        groups: dict[Any, tuple[BasketModel, Held, list[_Job]]] = {}
        for place, product in products.items():
            try:
                basket, contract, shares, state = resolve(self.model, product, options)
            except InputError as error:
                self.refuse(place, error)
                continue
            # No digest can tell whether a Python function still does what it did.
            is_own = isinstance(contract.payoff, OfPath)
            key = None if is_own else digest((self.origin, dict(shares), contract))
            group = int(basket.plan.batches), np.asarray(basket.forwards.ex_dates).tobytes()
            group += (np.asarray(basket.shares).tobytes(), len(basket.index_weights))
            groups.setdefault(group, (basket, shares, []))[2].append(
                _Job(place, contract, key, state)
            )
        for basket, shares, jobs in groups.values():
            check_hosts_agree([job.key for job in jobs])
            legs = self.model.leg_rows(shares)
            self.held[legs] = True
            # Today's market is the row of zeros. So a scenario that misses the basket is that row.
            rows = np.pad(self.shocks.rows(legs), ((1, 0), (0, 0)))
            rows, row_of = np.unique(rows, axis=0, return_inverse=True)
            counts = np.bincount(row_of[1:], minlength=len(rows))
            outcomes = self._outcomes(basket, legs, jobs, rows, counts)
            for job, found in zip(jobs, outcomes, strict=True):
                self._record(job, found[row_of[0]], found[row_of[1:]])

    def _outcomes(
        self,
        basket: BasketModel,
        legs: Int[np.ndarray, " leg"],
        jobs: Sequence[_Job],
        rows: Float[np.ndarray, "row shock"],
        counts: np.ndarray,
    ) -> Float[np.ndarray, "job row 3"]:
        """Each trade's value, standard error and local-vol `repaired_share` under each shock.

        The shocks are `rows`, from `Shocks.rows`. Results in the store are reused, and new ones
        added to it. `counts` are the scenarios that each row stands for, and serve to report
        progress.
        """
        keys = [hashlib.sha256(row.tobytes()).hexdigest()[:24] for row in rows]
        outcomes = from_first_host(np.array([self._stored(job, keys) for job in jobs]))
        missing = np.isnan(outcomes[..., 0])
        self._advance(int((~missing @ counts).sum()))
        on_local_vol = np.array([job.contract.needs_local_vol for job in jobs])
        horizon = max(job.contract.payoff.years * job.contract.needs_local_vol for job in jobs)
        pending, size = np.flatnonzero(missing.any(axis=0)), batches.size(len(legs))
        for start in range(0, len(pending), size):
            part = pad_with_last(pending[start:], size)
            wanted = missing[:, part] & (np.arange(size) < len(pending) - start)
            shocks, local_vols = jax.device_put(self.builder.build(rows[part], legs)), None
            if (needed := wanted[on_local_vol].any(axis=0)).any():
                local_vols = batches.local_vols(basket, shocks, np.float64(horizon), needed)
            for at in np.flatnonzero(wanted.any(axis=1)).tolist():
                job, new = jobs[at], part[wanted[at]]
                if job.contract.needs_local_vol:
                    found = batches.values_on(local_vols, job.contract, wanted[at])
                else:
                    found = batches.values(basket, shocks, job.contract, wanted[at])
                outcomes[at, new] = np.asarray(found)[wanted[at]]
                if self.store and job.key:
                    self.store.add(job.key, {keys[row]: outcomes[at, row].tolist() for row in new})
                self._advance(int(counts[new].sum()))
        return outcomes

    def _stored(self, job: _Job, keys: Sequence[str]) -> list[Sequence[float]]:
        known = self.store.get(job.key) if self.store and job.key else {}
        return [known.get(key, (np.nan,) * 3) for key in keys]

    def _record(
        self, job: _Job, today: Float[np.ndarray, " 3"], shocked: Float[np.ndarray, "scenario 3"]
    ) -> None:
        """Record one trade's price and profits from its outcomes, or an error if one is unsound."""
        name = self.ids[job.place]
        try:
            price = as_price(Estimate(*today[:2]), job.contract, job.state)
            if not (finite := np.isfinite(shocked[:, 0])).all():
                raise InputError(
                    f"The method {price.method} gave no value for this trade in the scenarios "
                    f"{listing(np.array(self.shocks.names)[~finite])}. Make those shocks smaller, "
                    "or try another method."
                )
        except InputError as error:
            self.entries[job.place] = Entry(name, error=str(error))
            return
        self.entries[job.place] = Entry(name, price)
        self.pnl[job.place] = shocked[:, 0] - today[0]
        self.repaired[job.place] = np.maximum(shocked[:, 2], today[2]) >= NOTABLE_REPAIR

    def _advance(self, count: int) -> None:
        self.done += count
        self.progress(self.done, self.pnl.size)

    def result(self) -> ProfitAndLoss:
        """Warn of shocks that could not be met and of repaired local vols, and return the table."""
        self.builder.warn_of_limits(self.shocks, self.held)
        if self.repaired.any():
            trades = np.array(self.ids)[self.repaired.any(axis=1)]
            scenarios = np.array(self.shocks.names)[self.repaired.any(axis=0)]
            warn(
                f"The smiles behind the trades {listing(trades)} have a calendar arbitrage or a "
                f"gap in their density, today or in the scenarios {listing(scenarios)}. The local "
                "vol was bounded there, and does not reprice vanillas."
            )
        book = Book(tuple(self.entries[place] for place in range(len(self.ids))))
        priced = np.array([entry.price is not None for entry in book], bool)
        return ProfitAndLoss(book, self.shocks.names, self.pnl[priced])

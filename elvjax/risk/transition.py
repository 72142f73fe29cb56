"""The models between two days' models, which take the second's data one kind at a time."""

import dataclasses
from typing import Any

import jax
import numpy as np

from elvjax.errors import InputError, listing
from elvjax.market.dividends import dividend_table
from elvjax.market.expiry import CLOSE, DAYS_A_YEAR
from elvjax.model.dates import Dates
from elvjax.model.model import Model


class Transition:
    """From the model `before` to the one `after`, which is `elapsed` years later.

    `models` are those after the steps of time, spots, carry and vols. They keep the first day's
    tickers and kernels, so the last step holds any change of members. A ticker that the second
    day lacks stays as it was.
    """

    def __init__(self, before: Model, after: Model) -> None:
        self.before, self.after, self.elapsed = before, after, _elapsed(before, after)
        aged = self._aged()
        moved = self._with_spots(aged)
        carried = self._with_carry(moved)
        self.models = [aged, moved, carried, self._with_smiles(carried)]

    @property
    def is_from_a_close(self) -> bool:
        """Whether the first day's spots are that day's closes."""
        time = self.before.day_count.time
        return time is None or time.replace(tzinfo=None) >= CLOSE

    def _aged(self) -> Model:
        """The first day's market on the second day, with its ex-dates nearer, as theta has it."""
        before, ex_years, dividends = self.before, (), self.before.dividends
        if dividends is not None:
            rows = [np.array(row) - self.elapsed for row in before.ex_years]
            ex_years = tuple(tuple(row[row > 1e-9].tolist()) for row in rows)
            pairs = zip(rows, np.asarray(dividends), strict=True)
            left = [amounts[: len(row)][row > 1e-9] for row, amounts in pairs]
            dividends = dividend_table(left, dividends.shape[1])
        dates = Dates.of(self.after.day_count, ex_years)
        return _replaced(before, dates=dates, dividends=dividends)

    def _with_spots(self, model: Model) -> Model:
        """An index's weights follow its members' values."""
        spots = self._merged(model.spots, self.after.spots, "tickers")
        weights = (
            np.asarray(model.index_weights)
            * (spots / np.asarray(model.spots))[None, : len(model.members)]
        )
        weights = np.asarray(weights) / np.sum(weights, axis=1, keepdims=True)
        return _replaced(model, spots=spots, index_weights=weights)

    def _with_carry(self, model: Model) -> Model:
        after, old, new = self.after, model.forwards, self.after.forwards
        fields = {
            name: self._merged(getattr(old, name), getattr(new, name), "tickers")
            for name in ("expiries", "yields", "tail_yields")
        }
        ex_years, amounts = (
            self._merged(getattr(old, name), getattr(new, name), "tickers", "constant")
            for name in ("ex_years", "dividends")
        )
        rows = tuple(tuple(row[row > 0].tolist()) for row in ex_years) if amounts.size else ()
        if model.quanto is not None and after.quanto is not None:
            fields["quanto"] = self._merged(model.quanto, after.quanto, "tickers")
        dates, dividends = Dates.of(after.day_count, rows), amounts if amounts.size else None
        return _replaced(model, curve=after.curve, dates=dates, dividends=dividends, **fields)

    def _with_smiles(self, model: Model) -> Model:
        surface = self._merged(model.surface, self.after.surface, "members")
        return _replaced(model, surface=surface)

    def _merged(self, old: Any, new: Any, names: str, padding: Any = "edge") -> Any:
        """The first day's rows, by its `names`, replaced by those that the second day has."""
        places = {name: row for row, name in enumerate(getattr(self.after, names))}
        rows = np.array([places.get(name, -1) for name in getattr(self.before, names)])

        def merged(*pair: Any) -> np.ndarray:
            arrays = [np.array(one) for one in pair]
            if arrays[0].ndim > 1:
                width, rest = max(x.shape[1] for x in arrays), [(0, 0)] * (arrays[0].ndim - 2)
                arrays = [
                    np.pad(x, [(0, 0), (0, width - x.shape[1]), *rest], padding) for x in arrays
                ]
            arrays[0][rows >= 0] = arrays[1][rows[rows >= 0]]
            return arrays[0]

        return jax.tree.map(merged, old, new)


def _replaced(model: Model, **fields: Any) -> Model:
    return dataclasses.replace(model, **jax.device_put(fields))


def _elapsed(before: Model, after: Model) -> float:
    """The years between two models, or an error if they cannot be compared."""
    first, second = before.day_count.valuation, after.day_count.valuation
    if first is None or second is None:
        raise InputError(
            f"The {'first' if first is None else 'second'} model has no valuation date, so the "
            "time between the two is unknown. Give it one, with --date."
        )
    if not (shared := set(before.members) & set(after.members)):
        raise InputError(
            f"The two models share no stock: the first has {listing(before.members, 4)} and the "
            f"second {listing(after.members, 4)}. Give two days of one market."
        )
    if changed := shared & (set(before.foreign) ^ set(after.foreign)):
        raise InputError(
            f"Only one of the two models has {listing(sorted(changed))} in another currency. Give "
            "both the same --quanto tickers."
        )
    if after.day_count.days_to(first) > 0:
        raise InputError(
            f"The first model is of {first}, and the second of {second}, which is earlier. Give "
            "the earlier one first."
        )
    return -min(after.day_count.days_to(first), 0.0) / DAYS_A_YEAR

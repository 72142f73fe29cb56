"""A book's profit from one day to the next, and where it came from."""

import dataclasses
from collections.abc import Iterator

from elvjax.errors import unknown
from elvjax.printing import Column, Tabular

STEPS = ("time", "spots", "carry", "vols", "correlation")


@dataclasses.dataclass(frozen=True)
class Attribution:
    """One trade's prices `before` and `after`, and what it `paid` in between.

    `steps` split its profit by revaluing in the order of their keys, and add up to it. `predicted`
    are the same five from the first day's Greeks.
    """

    id: str
    before: float
    after: float
    paid: float
    steps: dict[str, float]
    predicted: dict[str, float]

    @property
    def profit(self) -> float:
        return self.after + self.paid - self.before

    def rounded(self, key: str) -> dict[str, float]:
        """The `steps` or the `predicted` ones, with 0 for what is only rounding error."""
        least = 1e-11 * max(abs(self.before), abs(self.after))
        return {step: x * (abs(x) > least) for step, x in getattr(self, key).items()}

    @property
    def unexplained(self) -> float:
        """The profit less what the Greeks predicted."""
        return self.profit - sum(self.predicted.values())


@dataclasses.dataclass(frozen=True, repr=False)
class Explanation(Tabular):
    """The `trades` that could be valued on both days, and by id the `errors` of the others.

    `explanation["id"]` gives one trade, and `total` their sum.
    """

    trades: tuple[Attribution, ...]
    errors: dict[str, str]

    def __iter__(self) -> Iterator[Attribution]:
        return iter(self.trades)

    def __getitem__(self, key: str | int) -> Attribution:
        if not isinstance(key, str):
            return self.trades[key]
        if (found := next((trade for trade in self if trade.id == key), None)) is None:
            raise unknown("explained trade", key, (trade.id for trade in self))
        return found

    @property
    def total(self) -> Attribution:
        prices = (sum(getattr(one, key) for one in self) for key in ("before", "after", "paid"))
        steps, predicted = (
            {step: float(sum(getattr(one, key)[step] for one in self)) for step in STEPS}
            for key in ("steps", "predicted")
        )
        return Attribution("total", *map(float, prices), steps=steps, predicted=predicted)

    def caption(self) -> str:
        total, count = self.total, len(self.trades)
        return (
            f"Profit of {count} of {count + len(self.errors)} trades: {total.profit:z.6g}, from "
            f"{total.before:.8g} to {total.after:.8g} with {total.paid:z.6g} paid; the Greeks "
            f"leave {total.unexplained:z.4g} unexplained"
        )

    def columns(self) -> list[Column]:
        """For each trade and for the total, a row by revaluation and a row by the Greeks."""
        shown = [*self, self.total] if len(self.trades) > 1 else self.trades
        kinds = {"revaluation": "steps", "Greeks": "predicted"}
        rows = [(one.id, by, one.rounded(key)) for one in shown for by, key in kinds.items()]
        return [
            Column("id", [name for name, _, _ in rows]),
            Column("by", [by for _, by, _ in rows]),
            *(Column(step, [steps[step] for *_, steps in rows], "z.4g") for step in STEPS),
            Column("profit", [sum(steps.values()) for *_, steps in rows], "z.5g"),
        ]

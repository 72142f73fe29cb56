"""What has happened to a running trade, as its price shows it."""

import dataclasses
import datetime
from typing import Any


@dataclasses.dataclass(frozen=True)
class Payment:
    """An amount that has been fixed, notional included, and the day on which it is paid."""

    date: datetime.date
    amount: float


@dataclasses.dataclass(frozen=True, eq=False)
class TradeState:
    """A trade's `initial` prices by ticker, and what its rules make of the closes since.

    `so_far` holds whichever apply of knocked_in, knocked_in_on, missed_coupons, coupons_owed,
    fixings, average, extreme and realised_vol. The payments that are `due`, today or later, are in
    the price, and those that are `paid` are not. `ended` says how and when the trade ended.
    """

    initial: dict[str, float]
    so_far: dict[str, Any]
    paid: tuple[Payment, ...]
    due: tuple[Payment, ...]
    ended: str | None

    def __str__(self) -> str:
        parts = [self.ended] if self.ended else []
        if self.initial:
            parts.append("initial " + ", ".join(f"{t} {x:.8g}" for t, x in self.initial.items()))
        parts += [f"{key.replace('_', ' ')} {_text(x)}" for key, x in self.so_far.items()]
        if self.paid:
            parts.append(f"paid {sum(one.amount for one in self.paid):.8g}")
        parts += [f"{one.amount:.8g} due on {one.date}" for one in self.due]
        return "; ".join(parts)


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.6g}" if isinstance(value, float) else str(value)

"""A weights file as it was read."""

from dataclasses import dataclass

from elvjax.market.tickers import Tickers


@dataclass(frozen=True)
class Holding:
    """One row. `weight` is a share of value, in any unit. What the row does not give is None."""

    ticker: str
    shares: float | None
    weight: float | None
    spot: float | None
    dividend_yield: float | None
    place: str
    sector: str | None = None


@dataclass(frozen=True)
class Holdings:
    """The stocks of one file. A fund's own sheet counts the fund's shares, not an index's.

    `sized` says whether it has shares or weights at all, `weighted` whether it has shares of the
    whole, and `converted` whether some values are in another currency than their stocks.
    """

    name: str
    rows: tuple[Holding, ...]
    sized: bool
    of_fund: bool
    converted: bool = False
    weighted: bool = False


@dataclass(frozen=True)
class Membership:
    """The weights files by index, the indices' tickers, and the members of all the files."""

    files: dict[str, Holdings]
    indices: list[str]
    members: list[str]

    @property
    def tickers(self) -> Tickers | None:
        """The tickers whose quotes are wanted. Without weights it is None, and all of them are."""
        return Tickers(self.members + self.indices) if self.files else None

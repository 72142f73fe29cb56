"""How far a model's smiles lie from their quotes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from elvjax.market.market import Slice
from elvjax.market.weighting import quote_weights, within_reach

# Beyond this many at-the-money standard deviations, an index's wings are set aside if the model
# misses them by more than this much vol.
KERNEL_REACH, _LARGE_MISS = 5.0, 0.01


@dataclass(frozen=True, eq=False)
class SliceFit:
    """Holds the model's vols at the strikes of one ticker and expiry, and scores them.

    Errors are in vol, as decimals. `calendar_arbitrage` is how far the model's vol would have to
    rise for total variance not to fall from the expiry before, at the worst strike from -3 to +2.5
    standard deviations. `optimizer` names the method of the search. Only an index has `basis`, its
    forward over its members' less 1, and the `steps` and `losses` of its kernel's search. Its
    `excess` is how far its quoted vol at the forward is above the most that any correlation gives.
    """

    quotes: Slice
    vols: Float[np.ndarray, " quote"]
    converged: bool
    steps: int | None = None
    basis: float | None = None
    calendar_arbitrage: float = 0.0
    losses: Float[np.ndarray, " step"] | None = None
    optimizer: str = "Levenberg-Marquardt"
    excess: float = -np.inf

    @property
    def name(self) -> str:
        return f"{self.quotes.ticker} {self.quotes.label}"

    @property
    def scored(self) -> Bool[np.ndarray, " quote"]:
        """Return a mask of the quotes that count in the fit's error statistics, such as `rms`.

        It leaves out quotes beyond six standard deviations, strikes that were made up to fill a
        gap, and the far wings of an index where the model cannot follow them (`out_of_reach`).
        """
        reached = within_reach(self.quotes) & ~self.out_of_reach
        filled = self.quotes.filled
        return reached & ~np.isin(self.quotes.strikes, filled) if filled else reached

    @property
    def errors(self) -> Float[np.ndarray, " scored"]:
        """Return the model's vol less the mid vol, for each quote that counts in the scores."""
        return (self.vols - self.quotes.vols)[self.scored]

    @property
    def misses(self) -> Float[np.ndarray, " scored"]:
        """Return how far the model's vol lies outside each scored quote's spread, or 0 within it.

        For a quote without a spread it is the distance from the quote.
        """
        return self._distances()[self.scored]

    @property
    def inside(self) -> Bool[np.ndarray, " spread"]:
        """Return whether the model's vol is inside the spread, per scored quote that has one."""
        within = (self.quotes.bid_vols <= self.vols) & (self.vols <= self.quotes.ask_vols)
        return within[self.scored & np.isfinite(self.quotes.bid_vols)]

    @property
    def rms(self) -> float:
        return _rms(self.errors)

    @property
    def weighted_miss(self) -> float:
        """Return the weighted rms distance of the model's vols outside the scored quotes' spreads.

        A quote with a wide spread counts for less.
        """
        weights = quote_weights(self.quotes) * self.scored
        return float(np.sqrt(weights @ self._distances() ** 2 / max(weights.sum(), 1e-300)))

    @property
    def out_of_reach(self) -> Bool[np.ndarray, " quote"]:
        """Return a mask of an index's far quotes that are left out of the scores.

        It marks all those beyond five at-the-money standard deviations, if the model misses any of
        them by more than a vol point outside its spread. Otherwise, and for a member, it marks
        none.
        """
        k = self.quotes.log_moneyness
        if self.basis is None:
            return np.zeros(len(k), bool)
        deviation = np.interp(0.0, k, self.quotes.vols) * np.sqrt(self.quotes.years)
        far = np.abs(k) > max(KERNEL_REACH * deviation, np.abs(k).min())
        return far & (self._distances()[far].max(initial=0.0) > _LARGE_MISS)

    def _distances(self) -> Float[np.ndarray, " quote"]:
        """Return how far the model's vol lies outside each spread, or from a quote without one."""
        quotes = self.quotes
        bids, asks = np.fmin(quotes.bid_vols, quotes.vols), np.fmax(quotes.ask_vols, quotes.vols)
        return np.maximum(np.maximum(bids - self.vols, self.vols - asks), 0.0)


@dataclass(frozen=True)
class Score:
    """The errors of some slices taken together, in vol as decimals.

    An error is measured from the middle of the spread, and a miss from its nearer edge. Misses rank
    raw quotes better, since the middle of a wide spread is noise. Of the `quotes`, `spreads` have a
    bid and an ask, and the model lies between those at `inside` of them.
    """

    quotes: int
    rms: float
    worst: float
    inside: int
    spreads: int
    rms_miss: float
    worst_miss: float

    @staticmethod
    def of(parts: Sequence[SliceFit]) -> "Score":
        """Pool the scored quotes of one or more slices into a single `Score`."""
        errors = np.abs(np.concatenate([part.errors for part in parts]))
        inside = np.concatenate([part.inside for part in parts])
        misses = np.concatenate([part.misses for part in parts])
        return Score(
            len(errors), _rms(errors), float(errors.max(initial=0.0)),
            int(inside.sum()), len(inside), _rms(misses), float(misses.max(initial=0.0)),
        )  # fmt: skip

    @property
    def share_inside(self) -> float | None:
        return self.inside / self.spreads if self.spreads else None


def by_ticker(parts: Sequence[SliceFit]) -> dict[str, list[SliceFit]]:
    groups: dict[str, list[SliceFit]] = {}
    for part in parts:
        groups.setdefault(part.quotes.ticker, []).append(part)
    return groups


def worst_first(parts: Sequence[SliceFit]) -> dict[str, Score]:
    """Return each ticker's `Score`, ordered by rms distance outside the spreads, largest first."""
    scores = {ticker: Score.of(group) for ticker, group in by_ticker(parts).items()}
    return dict(sorted(scores.items(), key=lambda pair: (-pair[1].rms_miss, -pair[1].rms)))


def _rms(errors: Float[np.ndarray, " n"]) -> float:
    return float(np.sqrt(np.mean(errors**2))) if len(errors) else 0.0

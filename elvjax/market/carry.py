"""Every ticker's forward curve, from what the user stated and the forwards that are quoted."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from elvjax.errors import InputError
from elvjax.market.curve import RateCurve
from elvjax.market.dividends import NO_DIVIDENDS, Dividends
from elvjax.market.forward_curve import ForwardCurve
from elvjax.market.quanto import Quanto, QuantoTerms
from elvjax.programs.padding import pad_with_last, room_for_expiries


@dataclasses.dataclass(frozen=True, eq=False)
class CarryTerms:
    """The spots, rates, yields and dividends from which forward curves are built.

    `yields` are the stated dividend yields, which begin after a ticker's last listed dividend, and
    `indices` each index's shares by member. A curve's rows follow the order of `spots`. The
    tickers in `quanto` grow at their own currency's rate.
    """

    spots: Mapping[str, float]
    indices: Mapping[str, Mapping[str, float]]
    curve: RateCurve
    yields: Mapping[str, float]
    dividends: Mapping[str, Dividends]
    quanto: Mapping[str, QuantoTerms] = dataclasses.field(default_factory=dict)

    def stated_curve(self) -> ForwardCurve:
        """The forwards of the rate, the yields and the dividends alone."""
        curve = ForwardCurve.flat(
            np.array(list(self.spots.values()), float),
            self.curve,
            np.array([self.yields.get(ticker, 0.0) for ticker in self.spots], float),
            [self.dividends.get(ticker, NO_DIVIDENDS) for ticker in self.spots],
        )
        curve = dataclasses.replace(curve, quanto=Quanto.of(list(self.spots), self.quanto))
        if (later := (starts := self._yield_starts()) > 0).any():
            expiries = np.where(later, starts, 1.0)[:, None]
            curve = dataclasses.replace(
                curve, expiries=expiries, yields=curve.yields * ~later[:, None]
            )
        check_dividends(curve, list(self.spots))
        return curve

    def fitted_curve(self, quoted: Mapping[str, Float[np.ndarray, "_ 2"]]) -> ForwardCurve:
        """The curve that passes through the `quoted` forwards.

        A ticker's quotes are rows of an expiry and a forward, by rising expiry. A ticker without
        any keeps its stated curve. An index without a stated yield takes its members' for the time
        after its last quote, unless its quotes span a year. Once both a ticker's quotes and its
        list of dividends have ended, it goes on paying what the list's last year did, as a yield.
        """
        stated, quoted = self.stated_curve(), dict(quoted)
        resumes, paces = np.array([self._recurring(ticker) for ticker in self.spots]).T
        starts = self._yield_starts() + resumes
        for row, ticker in enumerate(self.spots) if starts.any() else ():
            known = quoted.get(ticker, np.array([[0.0, self.spots[ticker]]]))
            if starts[row] > known[-1, 0]:
                growth = stated.at(starts[row])[row] / stated.at(known[-1, 0])[row]
                quoted[ticker] = np.vstack(
                    [known[known[:, 0] > 0], [starts[row], known[-1, 1] * growth]]
                )
        size = room_for_expiries(max(map(len, quoted.values()), default=1))
        in_a_year = np.column_stack([np.ones(len(self.spots)), stated.at(1.0)])
        pillars = np.stack(
            [
                pad_with_last(quoted.get(ticker, in_a_year[[row]]), size)
                for row, ticker in enumerate(self.spots)
            ]
        )
        curve = stated.through(pillars[..., 0], pillars[..., 1])
        paid = self.dividends
        listed = np.array([name in paid and not paid[name].implied for name in self.spots])
        yields = np.array([self.yields.get(ticker, np.nan) for ticker in self.spots], float)
        tails = np.asarray(curve.extrapolated(yields, listed).tail_yields)
        for row, ticker in enumerate(self.spots):
            if ticker in self.indices and np.isnan(yields[row]) and not listed[row]:
                yields[row] = self.value_weights(ticker) @ tails
        curve = curve.extrapolated(yields, listed)
        tails = np.where(starts > 0, yields, curve.tail_yields)
        tails = np.where(resumes > 0, np.maximum(paces, curve.tail_yields), tails)
        return dataclasses.replace(curve, tail_yields=tails)

    def _recurring(self, ticker: str) -> tuple[float, float]:
        """When a list of dividends would have its next one, and the yield of its last year.

        Both are 0 if a yield is stated, or if the list has one dividend, which may be special.
        """
        years, amounts, implied = self.dividends.get(ticker, NO_DIVIDENDS)
        if implied or len(years) < 2 or ticker in self.yields:
            return 0.0, 0.0
        gap = float(np.median(np.diff(years)))
        last_year = years > years[-1] - 1 + min(gap, 1) / 2
        return years[-1] + gap, amounts[last_year].sum() / self.spots[ticker]

    def _yield_starts(self) -> Float[np.ndarray, " ticker"]:
        """The time of each ticker's last listed dividend if it has a stated yield too, else 0."""
        paid = [self.dividends.get(name, NO_DIVIDENDS) for name in self.spots]
        lasts = [0.0 if one.implied else np.max(one.years, initial=0.0) for one in paid]
        return np.array(lasts) * [bool(self.yields.get(name)) for name in self.spots]

    def value_weights(self, index: str) -> Float[np.ndarray, " ticker"]:
        """Each ticker's share of an index's value."""
        shares = self.indices[index]
        values = np.array([shares.get(name, 0.0) * spot for name, spot in self.spots.items()])
        return values / values.sum()


def check_dividends(curve: ForwardCurve, tickers: Sequence[str]) -> None:
    """Refuse cash dividends that use up a stock's whole price."""
    if (spent := np.asarray(curve.kept(np.inf)) < 1e-3).any():
        row = int(spent.argmax())
        raise InputError(
            f"The dividends of {tickers[row]} are worth more than its spot of "
            f"{curve.spots[row]:g}. Give them per share, in the currency of the spot."
        )

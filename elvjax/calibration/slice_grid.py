"""Where each fitted smile stands in a model's surface, and which expiries are borrowed."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from elvjax.marginals.borrowing import BORROWING, Peers, later_expiries
from elvjax.marginals.marginal import Marginal
from elvjax.marginals.surface import MarginalSurface
from elvjax.market.market import Slice
from elvjax.model.model import Model
from elvjax.programs.padding import pad_with_last, room_for_expiries
from elvjax.programs.tracing import array_library, on_host

LogSlopes = Float[Any, "slice slope"]


class SliceGrid(NamedTuple):
    """The slices of a market arranged as a rectangle, with a row for each member, then each index.

    `slices` holds positions in the market's list of slices, and `years` the expiries. A ticker's
    first `counts` are quoted, and its other columns point to its last slice. A later expiry there
    gets its smile from `marginals.borrowing` and the `peers`, and a repeated one is padding.
    """

    slices: Int[Any, "ticker expiry"]
    years: Float[Any, "ticker expiry"]
    counts: Int[Any, " ticker"]
    peers: Peers | None

    @staticmethod
    def of(
        slices: Sequence[Slice],
        members: Sequence[str],
        indices: Sequence[str],
        borrow: bool = True,
        outsiders: Sequence[str] = (),
    ) -> "SliceGrid":
        """Arrange `slices` for a new model, whose members get later expiries too if `borrow`.

        Each of the tickers needs at least one slice, and its slices must come by rising expiry.
        """
        rows = _rows(slices, (*members, *indices))
        stocks = [[slices[at] for at in row] for row in rows[: len(members)]]
        inside = [parts for parts in stocks if parts[0].ticker not in outsiders]
        later = later_expiries(inside) if borrow else []
        years = [
            [part.years for part in parts] + [time for time in later if time > parts[-1].years]
            for parts in stocks
        ]
        # To double the columns for one more expiry would slow every price.
        columns = max(room_for_expiries(max(map(len, rows))), -(-max(map(len, years)) // 4) * 4)
        return _arranged(slices, rows, _padded(years, columns), outsiders)

    @staticmethod
    def of_model(model: Model) -> "SliceGrid":
        """Return the grid of a calibrated model, which may be traced.

        What is borrowed is read from the model: any expiry of its surface beyond a member's quotes.
        """
        assert model.source is not None
        slices, years = model.source.quotes(), on_host(jax.lax.stop_gradient(model.surface.years))
        return _arranged(slices, _rows(slices, model.tickers), years, model.outsiders)

    @staticmethod
    def of_own(slices: Sequence[Slice], tickers: Sequence[str]) -> "SliceGrid":
        """Arrange the `slices` of tickers that borrow no smiles."""
        rows = _rows(slices, tickers)
        chosen = _padded(rows, room_for_expiries(max(map(len, rows))))
        years = np.array([part.years for part in slices])[chosen]
        return SliceGrid(chosen, years, np.array(list(map(len, rows))), None)

    @property
    def borrowing(self) -> tuple[Any, Peers | None]:
        """The settings of the stage `BORROWING`."""
        return self.counts, self.peers

    def quoted(self, log_slopes: LogSlopes) -> MarginalSurface:
        """Return every ticker's surface, with its last quoted smile at its later expiries.

        `log_slopes` has a row for each of the market's slices: its fitted smile, as a `Marginal`
        stores it.
        """
        return MarginalSurface(self.years, Marginal(log_slopes[self.slices]))

    def surfaces(self, log_slopes: LogSlopes) -> MarginalSurface:
        """Return every ticker's surface, with borrowed smiles at its later expiries."""
        return on_host(BORROWING.forward(self.quoted(log_slopes), self.borrowing))


def _rows(slices: Sequence[Slice], tickers: Sequence[str]) -> list[list[int]]:
    """Return the positions of each ticker's slices."""
    by_ticker: dict[str, list[int]] = {ticker: [] for ticker in tickers}
    for at, part in enumerate(slices):
        by_ticker[part.ticker].append(at)
    return list(by_ticker.values())


def _padded(rows: Sequence[Sequence[float]], columns: int) -> np.ndarray:
    return np.stack([pad_with_last(np.array(row), columns) for row in rows])


def _arranged(
    slices: Sequence[Slice],
    rows: list[list[int]],
    years: Float[Any, "member expiry"],
    outsiders: Sequence[str],
) -> SliceGrid:
    """Return the grid in which the members, who are the first `rows`, have these expiries."""
    members, columns = years.shape
    chosen = _padded(rows, columns)
    of_indices = np.array([part.years for part in slices])[chosen[members:]]
    peers = Peers.of([[slices[at] for at in row] for row in rows[:members]], len(rows), outsiders)
    years = array_library(years).concatenate([years, of_indices])
    return SliceGrid(chosen, years, np.array(list(map(len, rows))), peers)

"""From a correlation, a history or sector labels to a factor pattern or a Gaussian kernel."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from elvjax.calibration.pattern import MOST_FACTORS, common_factors, factor_pattern
from elvjax.calibration.returns import (
    DEFAULT_HALF_LIFE,
    FEWEST_DAYS,
    Correlations,
    return_correlations,
)
from elvjax.calibration.sectors import (
    BETWEEN_SECTORS,
    WITHIN_SECTOR,
    completed,
    group_correlations,
    label_groups,
)
from elvjax.errors import InputError, collected, listing, warn
from elvjax.kernels.correlation import nearest_correlation, valid_correlation
from elvjax.kernels.gaussian import MatrixGaussian, gaussian_kernel
from elvjax.kernels.kernel import Kernel
from elvjax.kernels.pattern import FactorPattern
from elvjax.market.history import CorrelationMatrix, History
from elvjax.market.market import Market
from elvjax.market.tickers import Tickers

# A given matrix is trusted as if it came from forty years of returns.
_DAYS_OF_A_MATRIX = 1e4
_POOR_PATTERN = 0.1
# Where the correlations give a fund no direction of its own, its members share this much more.
_FUND_SEED = 0.05
# Vols of about this expiry weigh the names: late enough that one earnings date does not dominate.
_TYPICAL_YEARS = 0.5
# In the pattern's fit an outsider weighs as a mean member, until they have this share together.
_MOST_OUTSIDE = 0.5


class Dependence(NamedTuple):
    """Holds what the user says of correlation: a number or matrix, a price history, or neither.

    `repair` allows the nearest valid matrix to replace an invalid one. `half_life` is the age, in
    trading days, at which a return counts half; None means 90 with an index, and equal weights
    without one.
    """

    correlation: float | CorrelationMatrix | None
    history: History | None
    repair: bool
    half_life: float | None = None

    def uncorrelated(self, market: Market) -> tuple[str, ...]:
        """Return the outsiders of whose correlations nothing is known."""
        if not market.outsiders or isinstance(self.correlation, float):
            return ()
        with collected():
            found = self._estimated(market)
        lacking = market.members if found is None else _lacking(found, market.members)
        # A name's own returns say nothing unless another has some too.
        unknown = market.members if len(lacking) == len(market.members) - 1 else lacking
        return tuple(name for name in market.outsiders if name in unknown)

    def kernel(self, market: Market) -> Kernel:
        """Return the Gaussian kernel for a market that has no index to fit a kernel to.

        Its correlation is the given number, or else comes from the history or else the matrix. With
        two or more members, having none of these is an `InputError`, and so is a member that the
        history or matrix lacks.

        A history's correlations are shrunk toward their mean, and made a valid matrix. Unequal or
        negative correlations give a `MatrixGaussian`.
        """
        names = len(market.members)
        if isinstance(self.correlation, float) or names == 1:
            flat = self.correlation if isinstance(self.correlation, float) else 0.0
            return gaussian_kernel(flat, names, self.repair)
        found = self._correlations(market)
        if found is None:
            raise InputError(
                "Nothing says how the stocks move together. Name an index with --index, or give "
                "--correlation or --history."
            )
        if lacking := _lacking(found, market.members):
            raise InputError(f"No correlations are known for {listing(lacking)}. Add them.")
        matrix = found.values if self.history is None else nearest_correlation(found.shrunk())
        return gaussian_kernel(matrix, names)

    def pattern(self, market: Market) -> FactorPattern | None:
        """Return the factor loadings that say which pairs of members are more correlated.

        They come from the history or the matrix, or else from sector labels and the members of
        funds. Return None if there is none of these. The market needs an index: the one with most
        members defines the market factor, and every other counts as a fund.
        """
        if isinstance(self.correlation, float):
            raise InputError(
                "The index's quotes set the level of correlation, so one number has no use beside "
                "them. Leave out --correlation or --index, or give a matrix for its pattern."
            )
        broad, *funds = sorted(_risks(market), key=np.count_nonzero, reverse=True)
        funds = np.reshape(funds, (len(funds), len(broad)))
        held = (funds != 0)[(funds == 0).any(axis=1)]
        labelled = label_groups([market.sector_labels.get(name) for name in market.members])
        groups = np.vstack([labelled, held])
        # Names outside the broad index still deserve factors, in proportion to their own fund.
        weights = broad + funds.sum(axis=0) / max(len(funds), 1) * (broad == 0)
        if outside := len(market.outsiders):
            share = min(1 / (len(broad) - outside), _MOST_OUTSIDE / (1 - _MOST_OUTSIDE) / outside)
            weights[np.isin(market.members, market.outsiders)] = share

        found = self._correlations(market) if len(broad) > 1 else None
        if found is not None:
            loadings = common_factors(completed(found, groups), weights)
            self._warn_of_gaps(found, loadings, market.members)
            loadings = _with_directions(loadings, broad, funds)
        elif len(groups):
            loadings = common_factors(group_correlations(groups), weights)
            if len(labelled):
                warn(
                    f"The correlation pattern comes from {len(labelled)} sector labels alone: "
                    f"{WITHIN_SECTOR} within a sector and {BETWEEN_SECTORS} between sectors, "
                    "before the index's quotes set the market's share. --history does better."
                )
        else:
            return None
        return factor_pattern(loadings, broad, funds)

    def _warn_of_gaps(
        self,
        found: Correlations,
        loadings: Float[np.ndarray, "name common"],
        members: Sequence[str],
    ) -> None:
        """Warn where the correlation pattern is poorly founded.

        One warning lists the `members` that have no data in `found`. Another says if the factor
        `loadings` miss a matrix that the user gave by more than 0.1 rms.
        """
        if lacking := _lacking(found, members):
            message = (
                f"No correlations are known for {listing(lacking)} (a history needs {FEWEST_DAYS} "
                "returns), so each moves like the average name of its sector, or of the index."
            )
            warn(message, lacking)
        pairs = (found.days > 0) & ~np.eye(len(members), dtype=bool)
        miss = np.sqrt(np.mean((loadings @ loadings.T - found.values)[pairs] ** 2))
        if self.history is None and miss > _POOR_PATTERN:
            warn(
                f"The matrix is used as the market and {MOST_FACTORS} more factors, which miss its "
                f"entries by {miss:.2f} rms. Without --index it is used whole."
            )

    def _correlations(self, market: Market) -> Correlations | None:
        """As `_estimated`, where fewer than two members with data is an `InputError`."""
        found, members = self._estimated(market), market.members
        if found is not None and len(_lacking(found, members)) > len(members) - 2:
            source = self.history or self.correlation
            assert isinstance(source, History | CorrelationMatrix)
            raise InputError(
                f"No two members have a correlation: the file names {listing(source.tickers)}, "
                f"and the members are {listing(members)}. Check the tickers; a history needs "
                f"{FEWEST_DAYS + 1} closes."
            )
        return found

    def _estimated(self, market: Market) -> Correlations | None:
        """Return the members' correlations and the days of data behind each pair.

        They come from the history or else the matrix; return None if there is neither. A member
        that the source lacks gets zeros. An invalid matrix that is not repaired is an `InputError`.
        """
        source, members = self.history or self.correlation, market.members
        if source is None or isinstance(source, float | int):
            return None
        spellings = Tickers(members)
        columns = {spellings.find(ticker): at for at, ticker in enumerate(source.tickers)}
        rows = [row for row, name in enumerate(members) if name in columns]
        picked = [columns[members[row]] for row in rows]
        if isinstance(source, History):
            names = tuple(members[row] for row in rows)
            history = History(names, source.dates, source.closes[:, picked])
            # Without an index the history sets the level too, and so needs all of its days.
            half_life = self.half_life or (DEFAULT_HALF_LIFE if market.indices else np.inf)
            part = return_correlations(history, half_life)
        else:
            matrix = valid_correlation(source.values, self.repair)
            part = Correlations(matrix[np.ix_(picked, picked)], np.array(_DAYS_OF_A_MATRIX))
        found = Correlations(*np.zeros((2, len(members), len(members))))
        found.values[np.ix_(rows, rows)], found.days[np.ix_(rows, rows)] = part
        return found


def widened_pattern(
    pattern: FactorPattern, rows: Int[np.ndarray, " known"], names: int
) -> FactorPattern:
    """Return the pattern of some `rows` among more names, which only hold their places."""
    betas, residuals = np.ones(names), np.zeros((names, pattern.factors - 1))
    betas[rows], residuals[rows] = pattern.betas, pattern.residuals
    return FactorPattern(betas, residuals, pattern.directions)


def widened_kernel(kernel: Kernel, rows: Int[np.ndarray, " known"], names: int) -> Kernel:
    """As `widened_pattern`, for a kernel that may be a matrix."""
    if not isinstance(kernel, MatrixGaussian):
        return kernel
    matrix = np.eye(names)
    matrix[np.ix_(rows, rows)] = kernel.correlation
    return MatrixGaussian(jax.device_put(matrix))


def _risks(market: Market) -> Float[np.ndarray, "index name"]:
    """Return each member's share of each index's risk, in rows that sum to 1.

    A member's risk is the value that the index holds of it, times its at-the-money vol at the
    expiry nearest six months.
    """
    nearest = {}
    for part in sorted(market.slices, key=lambda part: -abs(np.log(part.years / _TYPICAL_YEARS))):
        nearest[part.ticker] = part
    sizes = [
        market.spots[name] * np.interp(0.0, nearest[name].log_moneyness, nearest[name].vols)
        for name in market.members
    ]
    shares = [[held.get(name, 0.0) for name in market.members] for held in market.indices.values()]
    risks = np.abs(shares) * np.array(sizes)[None, :]
    return risks / risks.sum(axis=1, keepdims=True)


def _with_directions(
    loadings: Float[np.ndarray, "name common"],
    broad: Float[np.ndarray, " name"],
    funds: Float[np.ndarray, "fund name"],
) -> Float[np.ndarray, "name common"]:
    """Return `loadings` with a weak factor added for each fund that moves only with the market.

    A fund's quotes are fitted by scaling the part of its return that the market does not explain,
    so it must have such a part. `broad` and `funds` are the names' shares of the risk of the broad
    index and of each fund. The rows are rescaled to keep each name's variance within 1.
    """
    market, returns = broad @ loadings, funds @ loadings
    apart = np.sum(returns**2, axis=1) - (returns @ market) ** 2 / (market @ market + 1e-300)
    faint: Bool[np.ndarray, "faint name"] = funds[apart < _FUND_SEED / 10] != 0
    faint = faint[~faint.all(axis=1)]
    widened = np.hstack([loadings, np.sqrt(_FUND_SEED) * faint.T])
    return widened / np.sqrt(1 + _FUND_SEED * faint.sum(axis=0))[:, None]


def _lacking(found: Correlations, members: Sequence[str]) -> list[str]:
    """Return the `members` that have no days of data in `found`, whose rows are in their order."""
    return [name for name, days in zip(members, np.diag(found.days), strict=True) if not days]

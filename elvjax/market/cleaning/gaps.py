"""What a market lacks: thin smiles, missing members, and expiries that do not line up."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from elvjax.errors import InputError, listing, warn
from elvjax.market.cleaning.universe import Universe
from elvjax.market.expiry import HALF_A_DAY
from elvjax.market.forward_curve import ForwardCurve
from elvjax.market.market import Slice

FEWEST_QUOTES = 4
# Where quotes are filled in, in standard deviations from the forward.
_SCORES = np.array([-2.5, -1.5, -0.75, 0.0, 0.75, 1.5, 2.25])

Smiles = dict[str, list[Slice]]


def by_ticker(slices: Iterable[Slice]) -> Smiles:
    smiles: Smiles = {}
    for part in slices:
        smiles.setdefault(part.ticker, []).append(part)
    return smiles


def is_thin(part: Slice) -> bool:
    """Whether a smile has under four quotes, or none within a standard deviation of the money."""
    scores = part.log_moneyness / (part.vols * np.sqrt(part.years))
    return len(scores) < FEWEST_QUOTES or scores.min() > 1 or scores.max() < -1


def nearest(smiles: Sequence[Slice], years: float) -> Slice:
    """The smile whose expiry is nearest to `years`, by ratio."""
    return min(smiles, key=lambda part: abs(np.log(part.years / years)))


def vols_at(part: Slice, scaled: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """Interpolate a smile's vols at values of ln(K/F) / sqrt(years).

    In that coordinate a smile has much the same shape at every expiry.
    """
    return np.interp(scaled, part.log_moneyness / np.sqrt(part.years), part.vols)


def fill_thin(smiles: Smiles, universe: Universe) -> Smiles:
    """Extend each member's thin smiles with the shape of its nearest full one."""
    filled, shaped, left = {}, {}, {}
    for ticker, parts in smiles.items():
        thin = [is_thin(part) for part in parts]
        full = [part for part, lacking in zip(parts, thin, strict=True) if not lacking]
        # The index is what the kernel is fitted to, so nothing is made up for it.
        extend = bool(full) and ticker not in universe.indices
        filled[ticker] = [
            _extended(part, nearest(full, part.years)) if lacking and extend else part
            for part, lacking in zip(parts, thin, strict=True)
        ]
        if any(thin):
            (shaped if extend else left)[ticker] = sum(thin)
    rules = (
        (shaped, "were extended with the shape of the ticker's nearest full smile"),
        (left, "are fitted as they are, so their wings are a guess"),
    )
    for tickers, rule in rules:
        if tickers:
            message = (
                f"Smiles with under {FEWEST_QUOTES} quotes, or none near the money, {rule}: "
                f"{sum(tickers.values())} of {with_index_shares(tickers, universe)}."
            )
            warn(message, tickers, routine=tickers is shaped)
    return filled


def _extended(part: Slice, reference: Slice) -> Slice:
    """A thin smile with strikes added beyond its own, out to about 2.5 standard deviations.

    Their vols are those of the `reference` smile, scaled to meet the thin one's outermost quotes.
    """
    own = part.log_moneyness / np.sqrt(part.years)
    ratios = part.vols / vols_at(reference, own)
    level = float(vols_at(reference, np.zeros(1))[0] * np.interp(0.0, own, ratios))
    scaled = level * _SCORES
    scaled = scaled[(scaled < own[0] - level / 2) | (scaled > own[-1] + level / 2)]
    added = part.forward * np.exp(scaled * np.sqrt(part.years))
    vols = vols_at(reference, scaled) * np.interp(scaled, own, ratios)
    order = np.argsort(np.append(part.strikes, added))
    return replace(
        part,
        strikes=np.append(part.strikes, added)[order],
        vols=np.append(part.vols, vols)[order],
        bid_vols=np.append(part.bid_vols, np.full(len(added), np.nan))[order],
        ask_vols=np.append(part.ask_vols, np.full(len(added), np.nan))[order],
        filled=tuple(added.tolist()),
    )


def proxies(
    missing: Sequence[str],
    smiles: Smiles,
    universe: Universe,
    carry: ForwardCurve,
) -> Smiles:
    """For each missing member, the median smile of the quoted ones, on its own forward."""
    quoted = [parts for ticker, parts in smiles.items() if ticker not in universe.indices]
    if not quoted:
        raise InputError("No member has usable quotes, so there is no proxy. Add their quotes.")
    dates = max(quoted, key=lambda parts: (parts[-1].years, len(parts)))
    years = np.array([part.years for part in dates])
    surface = []
    for time in years:
        parts = [nearest(parts, time) for parts in quoted]
        levels = np.array([vols_at(part, np.zeros(1)) for part in parts])
        shapes = [vols_at(part, _SCORES * at) / at for part, at in zip(parts, levels, strict=True)]
        surface.append(np.median(levels) * np.median(shapes, axis=0))
    # Medians of different stocks need not rise in total variance.
    deviations = np.maximum.accumulate(np.array(surface) * np.sqrt(years)[:, None])
    moneyness = np.exp(_SCORES * deviations[:, _SCORES == 0])
    vols, none = deviations / np.sqrt(years)[:, None], np.full(len(_SCORES), np.nan)
    carried, made = dict(zip(universe.spots, carry.at(years[:, None]).T, strict=True)), {}
    for ticker in missing:
        forwards = carried[ticker].tolist()
        made[ticker] = [
            Slice(ticker, date.years, date.label, f, f * m, v, none, none, tuple((f * m).tolist()))
            for date, f, m, v in zip(dates, forwards, moneyness, vols, strict=True)
        ]
    message = (
        "The median smile of the quoted members stands in for "
        f"{with_index_shares(missing, universe)}. Prices that lean on these names are rough."
    )
    warn(message, missing)
    return made


def report_expiry_gaps(smiles: Smiles, universe: Universe) -> None:
    """Warn of the members that are not quoted at an index's expiries, with their weight."""
    for index, shares in universe.indices.items():
        wanted = np.array([part.years for part in smiles[index]])
        early, late, between = [], [], []
        for member in shares:
            own = np.array([part.years for part in smiles[member]])
            unmatched = wanted[abs(wanted[:, None] - own).min(axis=1) > HALF_A_DAY]
            if (unmatched > own[-1]).any():
                early.append(member)
            if (unmatched < own[0]).any():
                late.append(member)
            if ((unmatched > own[0]) & (unmatched < own[-1])).any():
                between.append(member)
        early.sort(key=lambda member: smiles[member][-1].years)
        first, last = smiles[index][0].label, smiles[index][-1].label
        gaps = (
            (
                early,
                f"end before {index}'s last expiry, {last}",
                "Their later smiles are extrapolated",
            ),
            (
                late,
                f"start after {index}'s first expiry, {first}",
                "The first smile is carried back",
            ),
            (between, f"skip some of {index}'s expiries", "Total variance is interpolated"),
        )
        for members, gap, rule in gaps:
            if members:
                message = (
                    f"The quotes of {with_index_shares(members, universe, index)} {gap}. {rule}."
                )
                warn(message, members, routine=True)


def with_index_shares(tickers: Iterable[str], universe: Universe, only: str | None = None) -> str:
    """A list of tickers for a message, followed by their share of each index, or of `only` one."""
    names = list(tickers)
    weights = []
    for index in [only] if only else universe.indices:
        shares = universe.value_shares(index)
        if share := sum(shares.get(name, 0.0) for name in names):
            weights.append(f"{share:.1%} of {index}" if share >= 5e-4 else f"under 0.1% of {index}")
    return listing(names) + (f" ({', '.join(weights)})" if weights else "")

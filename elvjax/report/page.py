"""A calibration as one page to send to a colleague."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from elvjax.api.price import local_vol
from elvjax.calibration.fit import GOOD, Fit
from elvjax.calibration.parameter_errors import parameter_errors, refits_are_cheap
from elvjax.calibration.scores import Score, SliceFit, by_ticker, worst_first
from elvjax.calibration.verdict import index_shares, share_touched
from elvjax.errors import InputError, collected, listing, warn
from elvjax.io.writing import FilePath, check_outputs, write_file
from elvjax.market.market import DroppedQuote
from elvjax.printing import Column
from elvjax.report import plots
from elvjax.report.markup import Html, document, folded, picture, pictures, table, tag

_MOST_PANELS, _MOST_LINES, _MOST_MEMBERS, _MOST_DROPPED = 18, 5, 8, 2000
_MOST_FUND_PANELS, _MOST_ROWS, _MOST_WARNINGS = 6, 20, 8
# To first order, a parameter's error costs a pass over every member's quotes.
_MOST_MEMBER_EXPIRIES = 240
_FOLDERS = re.compile(
    r"(?<![^\s(])(?:[A-Za-z]:|~|\.\.?)?[/\\](?!\s)(?:(?:(?!\.\w+\s)[^/\\,:])*[^/\\,:\s][/\\])*"
    r"|(?:[\w.-]+[/\\])+(?=[^/\\,:\s]+\.[a-z]{2,7}\b)"
)


def write_report(fit: Fit, path: FilePath) -> None:
    """Write one self-contained HTML page: the verdict, the warnings and pictures of the fit."""
    if not isinstance(fit, Fit):
        raise InputError(f"A report needs the result of calibrate, not a {type(fit).__name__}.")
    check_outputs([path], [])
    with collected() as found:
        sections = [*_indices(fit), *_parameters(fit), *_members(fit), *_dropped(fit)]
    for message in found:
        warn(message)
    model, messages = fit.model, list(dict.fromkeys([*fit.warnings, *found]))
    title = f"Calibration of {listing(model.indices or model.members, 4)}"
    title += f", {model.date}" if model.date else ""
    opening = [
        tag("h1", title),
        tag("p", fit.summary(), class_="quiet"),
        _verdict(fit),
        *_warnings(fit, messages),
        *_errors(fit),
    ]
    write_file(path, document(title, opening + sections))


def _verdict(fit: Fit) -> Html:
    reasons = tag("ul", *(tag("li", text) for text in fit.reasons or [GOOD]))
    groups = [*by_ticker(fit.indices).items(), ("Members", fit.members)]
    scores = [tag("p", f"{name}: {_scored(Score.of(parts))}.") for name, parts in groups]
    return tag("div", tag("h2", f"Verdict: {fit.verdict}"), reasons, *scores, class_=fit.verdict)


def _scored(score: Score) -> str:
    if not score.spreads:
        errors = f"{100 * score.rms:.2f} vol points rms, {100 * score.worst:.2f} at worst"
        return f"{score.quotes:,} quotes, missed by {errors}"
    return (
        f"{score.inside:,} of {score.spreads:,} quotes inside their spread; beyond it, "
        f"{100 * score.rms_miss:.2f} vol points rms and {100 * score.worst_miss:.2f} at worst"
    )


def _warnings(fit: Fit, messages: Sequence[str]) -> Iterator[Html]:
    """Those that the verdict has not given already."""
    shares = index_shares(fit.market)
    items = [
        tag(
            "li",
            tag("span", f"{share_touched(text, shares):.1%} ", class_="quiet"),
            _without_folders(text),
        )
        for text in messages
        if text not in fit.reasons
    ]
    yield tag("h2", "Warnings")
    if items:
        yield tag("p", "Each starts with the share of the index that it touches.", class_="quiet")
        yield tag("ul", *items[:_MOST_WARNINGS])
    else:
        yield tag("p", "No others." if fit.reasons else "None.")
    if rest := items[_MOST_WARNINGS:]:
        yield folded(f"{len(rest):,} more", tag("ul", *rest))


def _without_folders(text: str) -> str:
    """The page is sent to others, who need not see the sender's folders."""
    return _FOLDERS.sub("", text)


def _errors(fit: Fit) -> Iterator[Html]:
    yield tag("h2", "Errors")
    units = tag("p", "In vol: 1.00% is one vol point.", class_="quiet")
    if len(fit.indices) <= _MOST_ROWS:
        yield from (units, table(fit.columns()))
        return
    groups = by_ticker(fit.indices) | {"members": list(fit.members)}
    yield from (units, table(_score_columns(groups)))
    yield folded(f"All {len(fit.indices):,} expiries", table(fit.columns()))


def _score_columns(groups: Mapping[str, Sequence[SliceFit]]) -> list[Column]:
    rows = [Score.of(parts) for parts in groups.values()]
    return [
        Column("ticker", list(groups)),
        Column("smiles", [len(parts) for parts in groups.values()], "d"),
        Column("quotes", [score.quotes for score in rows], "d"),
        Column("inside spread", [score.share_inside for score in rows], ".1%"),
        Column("beyond spread", [s.rms_miss if s.spreads else None for s in rows], ".3%"),
        Column("rms", [score.rms for score in rows], ".3%"),
        Column("worst", [score.worst for score in rows], ".3%"),
    ]


def _indices(fit: Fit) -> Iterator[Html]:
    """The widest index in full, then the pattern, then each narrower fund's smiles."""
    groups = by_ticker(fit.indices)
    widest_first = sorted(groups, key=lambda index: -len(fit.market.indices[index]))
    for index in widest_first[:1]:
        yield from _index(fit, groups[index])
    yield from _pattern(fit)
    for fund in widest_first[1:]:
        yield tag("h2", f"{fund} by expiry")
        yield pictures(_smile(fit, part) for part in _spread(groups[fund], _MOST_FUND_PANELS))


def _parameters(fit: Fit) -> Iterator[Html]:
    """The kernels' parameters with their errors: at every expiry, or in a large market at a few."""
    model = fit.model
    if not fit.indices or not all(part.converged for part in fit.indices):
        return
    count, most = model.kernel_expiries, max(_MOST_MEMBER_EXPIRIES // len(model.members), 1)
    if refits_are_cheap(model) or count <= most:
        found = fit.parameter_errors
    else:
        found = parameter_errors(model, [(2 * at + 1) * count // (2 * most) for at in range(most)])
    shown = len(found.expiries)
    cells = [
        [
            f"{value:.3f} ± {error:.3f}" + " *" * bool(is_prior)
            for value, error, is_prior in zip(*row, strict=True)
        ]
        for row in zip(found.values.T, found.errors.T, found.fixed_by_prior.T, strict=True)
    ]
    yield tag("h2", "The kernels' parameters")
    yield tag(
        "p",
        found.caption(),
        " Quotes without a spread are held, so an error says little where few have one. A star "
        "marks a parameter that the prior alone fixes.",
        f" These are {shown} of {count} expiries: fit.parameter_errors has all." * (count > shown),
        class_="quiet",
    )
    names = [*found.names, "quotes with a spread"]
    cells.append([f"{share:.0%}" for share in found.with_spreads])
    by_expiry = map(Column, found.expiries, zip(*cells, strict=True))
    yield table([Column("parameter", names), *by_expiry])


def _pattern(fit: Fit) -> Iterator[Html]:
    model, market = fit.model, fit.market
    if model.kernels.pattern is None:
        return
    # Without labels, a member goes by the narrowest fund that holds it.
    funds = sorted(market.indices.items(), key=lambda pair: -len(pair[1]))
    held_by = {name: fund for fund, held in funds[1:] for name in held}
    years = min(np.asarray(model.kernels.years).tolist(), key=lambda years: abs(years - 0.5))
    labels = market.sector_labels or held_by
    yield tag("h2", "The correlation pattern")
    yield tag(
        "p",
        "Red pairs move together and blue pairs against each other. The index's quotes set the "
        "general level, and the pattern says how it is shared among the pairs.",
        class_="quiet",
    )
    yield picture("Correlations", lambda ax: plots.plot_pattern(model, years, labels, ax=ax), True)


def _index(fit: Fit, parts: Sequence[SliceFit]) -> Iterator[Html]:
    model, index = fit.model, parts[0].quotes.ticker
    yield tag("h2", f"{index} by expiry")
    yield tag(
        "p",
        "The dashed line is the best that one correlation can do, for all pairs and strikes of an "
        "expiry, with the same members' smiles. Errors are in vol points.",
        f" These are {_MOST_PANELS} of {len(parts)} expiries." if len(parts) > _MOST_PANELS else "",
        class_="quiet",
    )
    yield pictures(_smile(fit, part, flat=True) for part in _spread(parts, _MOST_PANELS))

    # The first days would dwarf every other density.
    later = [part for part in parts if part.quotes.years > parts[-1].quotes.years / 30]
    years = [part.quotes.years for part in _spread(later, _MOST_LINES)]
    basket = {index: 1.0}
    # The local vol warns of short quotes once, where these two would at every expiry.
    correlations, density = map(collected(), (plots.plot_correlations, plots.plot_density))
    drawings = {
        "implied correlation": lambda ax: correlations(model, basket, years, ax=ax),
        "density": lambda ax: density(model, basket, years, ax=ax),
        "local vol": lambda ax: plots.plot_local_vol(
            local_vol(model, basket, years[-1]), years, ax=ax
        ),
    }
    if len(fit.market.indices[index]) == 1:
        del drawings["implied correlation"]
    yield tag("h2", f"{index}: {listing(drawings)}")
    yield pictures(picture(f"{index}: {name}", draw) for name, draw in drawings.items())


def _spread(parts: Sequence[SliceFit], most: int) -> list[SliceFit]:
    """At most so many, evenly from the first to the last."""
    return [parts[at] for at in np.unique(np.linspace(0, len(parts) - 1, most).round().astype(int))]


def _smile(fit: Fit, part: SliceFit, flat: bool = False) -> Html:
    quotes = part.quotes
    return picture(
        f"{quotes.ticker} {quotes.label}: quotes and model",
        lambda ax: plots.plot_fit(fit, quotes.ticker, quotes.years, flat=flat, ax=ax),
    )


def _members(fit: Fit) -> Iterator[Html]:
    scores, groups = worst_first(fit.members), by_ticker(fit.members)
    worst = [max(groups[ticker], key=_badness) for ticker in scores]
    yield tag("h2", "Members, worst first")
    yield tag("p", "Each smile is that member's worst expiry.", class_="quiet")
    ranking = picture("Members' errors", lambda ax: plots.plot_members(fit, 15, ax=ax))
    yield pictures([ranking, *(_smile(fit, part) for part in worst[:_MOST_MEMBERS])])
    shares = index_shares(fit.market)
    columns = [
        *_score_columns({ticker: groups[ticker] for ticker in scores}),
        Column("weight", [shares[ticker] for ticker in scores], ".2%"),
        Column("worst expiry", [part.quotes.label for part in worst]),
    ]
    yield folded(f"All {len(scores):,} members", table(columns))


def _badness(part: SliceFit) -> tuple[float, float]:
    return Score.of([part]).rms_miss, part.rms


def _dropped(fit: Fit) -> Iterator[Html]:
    dropped = fit.market.dropped
    yield tag("h2", "Dropped quotes")
    yield tag("p", f"{fit.market.screening().splitlines()[0]}.")
    reasons = Counter(quote.reason for quote in dropped)
    for reason, count in reasons.most_common():
        quotes = [quote for quote in dropped if quote.reason == reason]
        quotes.sort(key=lambda quote: quote.ticker not in fit.market.indices)
        listed = quotes[: max(_MOST_DROPPED // len(reasons), 1)]
        rest = f"These are the first {len(listed):,}. `elvjax calibrate --dropped FILE` lists all."
        note = [tag("p", rest, class_="quiet")] if len(listed) < count else []
        yield folded(f"{count:,} {reason}", *note, _dropped_table(listed))


def _dropped_table(quotes: Sequence[DroppedQuote]) -> Html:
    return table(
        [
            Column("ticker", [quote.ticker for quote in quotes]),
            Column("expiry", [quote.expiry for quote in quotes]),
            Column("strike", [q.strike if np.isfinite(q.strike) else None for q in quotes], ".8g"),
            Column("side", [quote.side for quote in quotes]),
            Column("place", [re.split(r"[/\\]", quote.place)[-1] for quote in quotes]),
        ]
    )

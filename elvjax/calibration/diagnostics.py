"""Scoring a calibrated model against its quotes."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from elvjax.calibration.arbitrage import index_arbitrage, member_arbitrage, wing_grid
from elvjax.calibration.fit import Fit
from elvjax.calibration.kernel_fit import Search
from elvjax.calibration.scores import KERNEL_REACH, SliceFit, by_ticker
from elvjax.calibration.verdict import findings, ranked
from elvjax.errors import Notice, listing
from elvjax.marginals.arbitrage import arbitrage_warnings, quotes_in_arbitrage
from elvjax.market.market import Market, Slice
from elvjax.market.weighting import FARTHEST_DEVIATIONS, within_reach
from elvjax.model.basket_model import BasketModel
from elvjax.model.layout import OfMembers
from elvjax.model.model import Model
from elvjax.model.planning import planned_for_fit
from elvjax.model.source import Calibration
from elvjax.numerics.black import implied_deviation
from elvjax.numerics.grid import normal_weights
from elvjax.numerics.least_squares import Optimum, optimizer_name
from elvjax.programs.padding import pad_with_last, padded_size
from elvjax.programs.program import program

_SCORES = np.linspace(-6.0, 6.0, 481)


def diagnose(
    market: Market,
    model: Model,
    vols: Sequence[Float[np.ndarray, " _"]],
    converged: Sequence[bool],
    optima: Sequence[Optimum],
    search: Search,
    notices: Sequence[Notice],
) -> Fit:
    """Score a calibrated model against its quotes, and return the `Fit` with all its warnings.

    `vols` and `converged` describe each slice's own fitted smile, and `optima` each expiry's kernel
    search. `search` supplies the optimisers' names. `notices` are warnings from earlier steps,
    which join the rest, ranked by the share of the index that they concern.
    """
    assert model.source is not None
    slices, smile_method = model.source.quotes(), optimizer_name(search.smile_optimizer)
    own = [
        SliceFit(*row, optimizer=smile_method) for row in zip(slices, vols, converged, strict=True)
    ]
    members = _with_arbitrage(model, [p for p in own if p.quotes.ticker not in market.indices])
    searches = dict(zip(np.asarray(model.kernels.years).tolist(), optima, strict=False))
    method = optimizer_name(search.optimizer)
    indices = tuple(
        dataclasses.replace(fit, optimizer=method)
        for index in model.indices
        for fit in _index_fits(market, model, [p for p in slices if p.ticker == index], searches)
    )
    fit = judged(Fit(model, market, indices, members, ()))
    inside = [part for part in own if part.quotes.ticker not in model.outsiders]
    found = [*fit.reasons, *market.warnings, *notices, *_quote_warnings(inside)]
    found += [*_far_wings(indices), *_outsiders_notices(fit.model)]
    return dataclasses.replace(fit, warnings=ranked(found, market))


def judged(fit: Fit) -> Fit:
    """Return the fit with a model that remembers its findings."""
    source = fit.model.source
    assert source is not None
    faults = findings(fit.market, source.settings, fit.indices, fit.members)
    source = Calibration(dataclasses.replace(source.record, findings=faults))
    return dataclasses.replace(fit, model=dataclasses.replace(fit.model, source=source))


def _with_arbitrage(model: Model, members: Sequence[SliceFit]) -> tuple[SliceFit, ...]:
    """Return the members' fits with `calendar_arbitrage` set from the model's surface.

    Each ticker's fits must come by rising expiry.
    """
    falls = dict(zip(model.members, member_arbitrage(model.surface).tolist(), strict=True))
    return tuple(
        dataclasses.replace(part, calendar_arbitrage=fall)
        for ticker, parts in by_ticker(members).items()
        for part, fall in zip(parts, falls[ticker], strict=False)  # a row of `falls` is padded
    )


def _index_fits(
    market: Market, model: Model, parts: Sequence[Slice], searches: dict[float, Optimum]
) -> Iterator[SliceFit]:
    """Yield a `SliceFit` for each of one index's slices, priced as a basket of its members.

    `parts` come by rising expiry. Each fit has the model's vols at the quoted strikes, the forward
    basis and the calendar arbitrage. Its steps, losses and convergence are those of the nearest of
    `searches`, the kernels' optima keyed by expiry in years.
    """
    index = parts[0].ticker
    value = sum(count * market.spots[name] for name, count in market.indices[index].items())
    wings = wing_grid(parts)
    width = padded_size(max(len(part.strikes) for part in parts) + wings.shape[1], 64)
    basket, priced = model.selection(OfMembers(index)).unplanned(0.0), []
    for part, k in zip(parts, wings, strict=True):
        strikes = pad_with_last(np.append(part.forward * np.exp(k), part.strikes), width)
        priced.append(_index_smile(planned_for_fit(basket, part.years), part.years, strikes))
    vols, rooms, growths = map(np.array, zip(*jax.device_get(priced), strict=True))
    falls = index_arbitrage(parts, vols[:, : wings.shape[1]])
    rows = zip(parts, vols[:, wings.shape[1] :], rooms, growths, falls, strict=True)
    for part, row, room, growth, fall in rows:
        search = searches[min(searches, key=lambda years: abs(years - part.years))]
        basis = float(part.forward / (value * growth) - 1)
        steps, converged = int(search.steps), bool(search.converged)
        losses = np.asarray(search.losses)[:steps]
        fitted, k = row[: len(part.vols)], part.log_moneyness
        # The miss is smooth across the strikes, where the smile itself may bend sharply.
        miss = np.interp(0.0, k, part.vols - fitted, left=-np.inf, right=-np.inf)
        yield SliceFit(part, fitted, converged, steps, basis, fall, losses, excess=miss - room)


@functools.partial(program, is_light=lambda given: given["basket"].is_light())
def _index_smile(
    basket: BasketModel, years: Float[ArrayLike, ""], strikes: Float[ArrayLike, " strike"]
) -> tuple[Float[Array, " strike"], Float[Array, ""], Float[Array, ""]]:
    """Return an index's vols at the strikes, its room to rise, and its members' growth.

    The room is at the forward, up to the vol of members that all have the same score, which no
    copula exceeds. The growth is the mean of their forwards over their spots, by their weights.
    """
    forward = basket.forward(years)
    strikes = jnp.append(jnp.asarray(strikes), forward)
    values = jnp.maximum(basket.time_values(years, strikes), 0.0) / forward
    weights = basket.index_weights[0]
    growth = weights @ basket.growth(years)[: len(weights)]
    together = basket.legs(years).gains(jnp.asarray(_SCORES)).sum(axis=1) / forward
    most = normal_weights(_SCORES) @ jnp.maximum(-together, 0.0)
    k = jnp.append(jnp.log(strikes / forward), 0.0)
    vols = implied_deviation(k, jnp.append(values, most)) / jnp.sqrt(years)
    return vols[:-2], vols[-1] - vols[-2], growth


def _far_wings(indices: Sequence[SliceFit]) -> Iterator[str]:
    """Yield a warning for each index that has far quotes left out of its scores.

    Those are the quotes that `SliceFit.out_of_reach` marks, less any too far out to be fitted.
    """
    for index, parts in by_ticker(indices).items():
        errors = {
            part.name: np.abs(part.vols - part.quotes.vols)[far]
            for part in parts
            if (far := part.out_of_reach & within_reach(part.quotes)).any()
        }
        if errors:
            yield Notice(
                f"{sum(map(len, errors.values()))} quotes of {index} lie more than "
                f"{KERNEL_REACH:g} at-the-money standard deviations out, beyond the kernel's "
                f"reach, and are set aside from the scores: {listing(errors)}. The model misses "
                f"them by up to {100 * max(map(np.max, errors.values())):.1f} vol points, so do "
                "not rely on it at such strikes.",
                [index],
                routine=True,
            )


def _outsiders_notices(model: Model) -> Iterator[str]:
    """Yield the outsiders' faults as routine notices, since a price on them warns again."""
    for finding in model.all_findings or ():
        if finding not in (model.findings or ()):
            yield Notice(finding.message, finding.message.tickers, routine=True)
    if model.uncorrelated:
        yield Notice(
            f"No correlations are known for {listing(model.uncorrelated)}, in no weights file, so "
            "each can be priced only alone. Give --history or --correlation for baskets.",
            model.uncorrelated,
            routine=True,
        )


def _quote_warnings(fits: Sequence[SliceFit]) -> Iterator[str]:
    """Yield warnings of quotes too far out to be fitted, and of quotes that hold an arbitrage."""
    far = [(fit, count) for fit in fits if (count := np.sum(~within_reach(fit.quotes)))]
    if far:
        yield Notice(
            f"{sum(count for _, count in far)} quotes lie more than {FARTHEST_DEVIATIONS:g} "
            "standard deviations out, where an option is worth nothing, and are not fitted or "
            f"scored: {listing(fit.name for fit, _ in far)}.",
            (fit.quotes.ticker for fit, _ in far),
            routine=True,
        )
    named = quotes_in_arbitrage([fit.quotes for fit in fits], [fit.vols for fit in fits])
    yield from arbitrage_warnings(named)

"""A model as a JSON document and back. Its version is in `file`."""

import dataclasses
from typing import Any

import jax
import msgspec
import numpy as np

from elvjax.io.models.document import (
    Marginals,
    ModelFile,
    checked,
    counted,
    damage,
    marked,
    rising,
    shaped,
)
from elvjax.io.models.kernels import kernels_document, read_kernels
from elvjax.io.models.source import read_source, source_document
from elvjax.marginals.marginal import SLOPE_SCORES, Marginal
from elvjax.marginals.surface import MarginalSurface
from elvjax.market.curve import RateCurve
from elvjax.market.dividends import dividend_table
from elvjax.market.expiry import DayCount
from elvjax.market.quanto import Quanto, QuantoTerms
from elvjax.model.dates import Dates, ExYears
from elvjax.model.model import Model


def to_document(model: Model) -> dict[str, Any]:
    """The keys of the newest format, with arrays for lists of numbers."""
    date, time, expiry_times = model.day_count
    return {
        "date": date,
        "time": time,
        "expiry_times": expiry_times,
        "members": model.members,
        "indices": model.indices,
        "spots": model.spots,
        "index_members": model.index_members,
        "index_weights": model.index_weights,
        "rates": {"years": model.curve.years, "rates": model.curve.rates},
        "yields": {"years": model.expiries, "rates": model.yields},
        "tail_yields": model.tail_yields,
        "dividends": _dividends_document(model),
        "kernels": kernels_document(model.kernels.resized(model.kernel_expiries)),
        "marginals": _marginals_document(model.surface),
        "index_marginals": model.index_surface and _marginals_document(model.index_surface),
        "quanto": _quanto_document(model),
        "outsiders": model.outsiders,
        "uncorrelated": model.uncorrelated,
        "source": model.source and source_document(model.source),
    }


def from_document(document: Any) -> Model:
    """The model, once every key has been checked."""
    file = checked(document, ModelFile)
    members, indices = tuple(file.members), tuple(file.indices)
    names, tickers = len(members), len(members) + len(indices)
    if len({*members, *indices}) < tickers:
        raise damage("members", "must name none twice or as an index")
    pillars = rising("rates.years", file.rates.years, None)
    expiries = rising("yields.years", file.yields.years, tickers, None)
    surface = _surface("marginals", file.marginals, names, None)
    weights = shaped("index_weights", file.index_weights, len(indices), names)
    if np.any(np.abs(weights.sum(axis=1) - 1) > 1e-6):
        raise damage("index_weights", "must add up to 1 for each index")
    index_members = tuple(map(tuple, counted("index_members", file.index_members, len(indices))))
    for row, held in zip(weights, index_members, strict=True):
        if row[~marked("index_members", held, names)].any() or len(set(held)) < len(held):
            raise damage("index_members", "must list each member that has a weight, once")
    indexed = {members[row] for held in index_members for row in held}
    if not set(file.uncorrelated) <= set(file.outsiders) <= set(members) - indexed:
        raise damage("outsiders", "must be members of no index, and hold all that are uncorrelated")
    if not file.quanto.keys() <= {*members, *indices}:
        raise damage("quanto", "must name only members and indices")
    foreign = {name: QuantoTerms(*msgspec.structs.astuple(t)) for name, t in file.quanto.items()}
    kernels = read_kernels(file.kernels, names)
    leaves: dict[str, Any] = {
        "spots": shaped("spots", file.spots, tickers),
        "expiries": expiries,
        "yields": shaped("yields.rates", file.yields.rates, *expiries.shape),
        "index_weights": weights,
        "curve": RateCurve(pillars, shaped("rates.rates", file.rates.rates, len(pillars))),
        "surface": surface,
        "quanto": Quanto.of(members + indices, foreign),
    }
    if file.index_marginals is not None:
        shape = len(indices), surface.years.shape[1]
        leaves["index_surface"] = _surface("index_marginals", file.index_marginals, *shape)
    if file.tail_yields is not None:
        leaves["tail_yields"] = shaped("tail_yields", file.tail_yields, tickers)
    ex_years, leaves["dividends"] = _dividends(file, tickers)
    model = Model(
        members,
        indices,
        index_members,
        Dates.of(DayCount(file.date, file.time, tuple(file.expiry_times)), ex_years),
        **jax.device_put(leaves),
        kernels=kernels,
        source=None,
        foreign=tuple(name for name in members + indices if name in foreign),
        outsiders=tuple(file.outsiders),
        uncorrelated=tuple(file.uncorrelated),
    )
    if file.source is None:
        return model
    source = read_source(file.source, model)
    return dataclasses.replace(model, kernels=kernels.padded(), source=source)


def _marginals_document(surface: MarginalSurface) -> dict[str, Any]:
    return {"years": surface.years, "log_slopes": surface.marginals.log_slopes}


def _surface(key: str, saved: Marginals, names: int, expiries: int | None) -> MarginalSurface:
    years = rising(f"{key}.years", saved.years, names, expiries)
    slopes = shaped(f"{key}.log_slopes", saved.log_slopes, *years.shape, len(SLOPE_SCORES))
    return MarginalSurface(jax.device_put(years), Marginal(jax.device_put(slopes)))


def _quanto_document(model: Model) -> dict[str, Any]:
    if (quanto := model.quanto) is None:
        return {}
    rows = zip(model.tickers, quanto.rates, quanto.fx_vols, quanto.fx_correlations, strict=True)
    return {name: QuantoTerms(*terms)._asdict() for name, *terms in rows if name in model.foreign}


def _dividends_document(model: Model) -> list[dict[str, Any]] | None:
    if model.dividends is None:
        return None
    rows = zip(model.ex_years, model.dividends, strict=True)
    return [{"years": years, "amounts": amounts[: len(years)]} for years, amounts in rows]


def _dividends(file: ModelFile, tickers: int) -> tuple[ExYears, Any]:
    """Each ticker's ex-dates, and the table of their amounts."""
    if file.dividends is None:
        return (), None
    rows = counted("dividends", file.dividends, tickers)
    amounts = [
        shaped(f"dividends[{at}].amounts", row.amounts, len(row.years))
        for at, row in enumerate(rows)
    ]
    return tuple(tuple(row.years) for row in rows), dividend_table(amounts)

"""A model as a JSON document and back. Its version is in `file`."""

import dataclasses
import datetime
from typing import Any

import jax
import numpy as np

from elvjax.io.models.document import POSITIVE, YEARS, Node, Range
from elvjax.io.models.kernels import kernels_document, read_kernels
from elvjax.io.models.source import read_source, source_document
from elvjax.marginals.marginal import SLOPE_SCORES, Marginal
from elvjax.marginals.surface import MarginalSurface
from elvjax.market.curve import RateCurve
from elvjax.market.dividends import dividend_table
from elvjax.market.expiry import DayCount
from elvjax.model.dates import Dates, ExYears
from elvjax.model.model import Model

_RATE, _LOG_SLOPE = Range(-1e6, 1e6), Range(-300, 30)


def to_document(model: Model) -> dict[str, Any]:
    """The keys of the newest format, with arrays for lists of numbers."""
    date, time, expiry_times = model.day_count
    return {
        "date": date and date.isoformat(),
        "time": time and time.isoformat(),
        "expiry_times": [moment.isoformat() for moment in expiry_times],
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
        "marginals": {
            "years": model.surface.years,
            "log_slopes": model.surface.marginals.log_slopes,
        },
        "source": model.source and source_document(model.source),
    }


def from_document(root: Node) -> Model:
    """The model, once every key has been checked."""
    members, indices = root["members"].texts(), root["indices"].texts()
    names, tickers = len(members), len(members) + len(indices)
    if not members or len({*members, *indices}) < tickers:
        raise root["members"].fault("must name at least one ticker, and none twice or as an index")
    pillars = root["rates"]["years"].rising((None,), YEARS)
    expiries = root["yields"]["years"].rising((tickers, None), YEARS)
    years = root["marginals"]["years"].rising((names, None), YEARS)
    slopes = root["marginals"]["log_slopes"].numbers((*years.shape, len(SLOPE_SCORES)), _LOG_SLOPE)
    weights = root["index_weights"].numbers((len(indices), names))
    if np.any(np.abs(weights.sum(axis=1) - 1) > 1e-6):
        raise root["index_weights"].fault("must add up to 1 for each index")
    index_members = tuple(
        tuple(row.integers((None,), Range(0, names - 1)))
        for row in root["index_members"].items(len(indices))
    )
    for row, held in zip(weights, index_members, strict=True):
        if np.delete(row, held).any() or len(set(held)) < len(held):
            raise root["index_members"].fault("must list each member that has a weight, once")
    kernels = read_kernels(root["kernels"], names)
    leaves: dict[str, Any] = {
        "spots": root["spots"].numbers((tickers,), POSITIVE),
        "expiries": expiries,
        "yields": root["yields"]["rates"].numbers(expiries.shape, _RATE),
        "index_weights": weights,
        "curve": RateCurve(pillars, root["rates"]["rates"].numbers(pillars.shape, _RATE)),
        "surface": MarginalSurface(jax.device_put(years), Marginal(jax.device_put(slopes))),
    }
    if root["tail_yields"].value is not None:
        leaves["tail_yields"] = root["tail_yields"].numbers((tickers,), _RATE)
    ex_years, leaves["dividends"] = _dividends(root["dividends"], tickers)
    date = _parsed(root["date"], datetime.date, "a date as YYYY-MM-DD")
    moment = "a date and time as YYYY-MM-DDTHH:MM:SS"
    time = _parsed(root["time"], datetime.time, "a time as HH:MM:SS")
    expiry_times = tuple(
        _parsed(node, datetime.datetime, moment, required=True)
        for node in root["expiry_times"].items()
    )
    model = Model(
        members,
        indices,
        index_members,
        Dates.of(DayCount(date, time, expiry_times), ex_years),
        **jax.device_put(leaves),
        kernels=kernels,
        source=None,
    )
    if root["source"].value is None:
        return model
    source = read_source(root["source"], model)
    return dataclasses.replace(model, kernels=kernels.padded(), source=source)


def _parsed(node: Node, kind: Any, form: str, required: bool = False) -> Any:
    """A date, a time or both from ISO text; None from null."""
    if node.value is None and not required:
        return None
    text = node.text()
    try:
        return kind.fromisoformat(text)
    except ValueError:
        raise node.fault(f"is not {form}") from None


def _dividends_document(model: Model) -> list[dict[str, Any]] | None:
    if model.dividends is None:
        return None
    rows = zip(model.ex_years, model.dividends, strict=True)
    return [{"years": years, "amounts": amounts[: len(years)]} for years, amounts in rows]


def _dividends(node: Node, tickers: int) -> tuple[ExYears, Any]:
    """Each ticker's ex-dates, and the table of their amounts."""
    if node.value is None:
        return (), None
    ex_years, amounts = [], []
    for row in node.items(tickers):
        shape = (len(row["years"].items()),)
        ex_years.append(tuple(row["years"].numbers(shape, YEARS).tolist()))
        amounts.append(row["amounts"].numbers(shape, Range(0, 1e100)))
    return tuple(ex_years), dividend_table(amounts)

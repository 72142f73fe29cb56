"""The quotes and the optimum that a model file keeps for the risk to its quotes."""

import dataclasses
from typing import Any

import jax
import msgspec
import numpy as np

from elvjax.calibration.families import FAMILIES
from elvjax.calibration.objective import Problem
from elvjax.errors import Notice
from elvjax.io.models.document import (
    NO_SPREAD,
    KernelStart,
    Source,
    counted,
    damage,
    marked,
    shaped,
)
from elvjax.kernels.template import KernelTemplate
from elvjax.marginals.fitting import SMILES, parameter_count
from elvjax.model.model import Model
from elvjax.model.source import Calibration, CalibrationRecord, Finding, Settings, Solution


def source_document(source: Calibration) -> dict[str, Any]:
    """The `source` key of a model file."""
    record, solution = source.record, source.solution
    tickers, labels, counts = zip(*record.slices, strict=True)
    template, moves = record.template, solution.vols - record.solution.vols
    return {
        "settings": dataclasses.asdict(record.settings),
        "unconverged": {
            "smiles": np.flatnonzero(~record.smiles_converged).tolist(),
            "kernels": np.flatnonzero(~record.kernels_converged).tolist(),
        },
        "kernel_start": template
        and {"values": template.values, "free": [*map(int, template.free)]},
        "kernel_parameters": solution.kernel_parameters,
        "slices": {
            "tickers": tickers,
            "expiries": labels,
            "counts": counts,
            "years": record.years,
            "forwards": record.forwards,
            "scatters": record.scatters,
            "parameters": solution.smile_parameters,
        },
        "quotes": {
            "strikes": record.strikes,
            "vols": solution.vols,
            "bid_vols": np.nan_to_num(np.maximum(record.bid_vols + moves, 0.0), nan=NO_SPREAD),
            "ask_vols": np.nan_to_num(record.ask_vols + moves, nan=NO_SPREAD),
            "filled": np.flatnonzero(record.filled).tolist(),
        },
        "findings": record.findings
        and [
            {
                "verdict": verdict,
                "message": str(text),
                "tickers": sorted(map(str, text.tickers or ())),
                "after": after,
            }
            for verdict, text, after in record.findings
        ],
    }


def read_source(saved: Source, model: Model) -> Calibration:
    """The record of a model's calibration, checked against the rest of its file."""
    slices, quotes, template = saved.slices, saved.quotes, _template(saved.kernel_start, model)
    settings = Settings(**msgspec.structs.asdict(saved.settings))
    if settings.smile not in SMILES or not (template or settings.kernel in FAMILIES):
        raise damage("source.settings", "names an unknown smile or kernel")
    if set(slices.tickers) != set(model.tickers):
        raise damage("source.slices.tickers", "must name every member and index, and no other")
    each, every, expiries = len(slices.tickers), sum(slices.counts), len(model.kernels.years)

    def by_slice(key: str, *shape: int) -> np.ndarray:
        return shaped(f"source.slices.{key}", getattr(slices, key), each, *shape)

    def by_quote(key: str) -> np.ndarray:
        return shaped(f"source.quotes.{key}", getattr(quotes, key), every)

    labels = counted("source.slices.expiries", slices.expiries, each)
    counts = counted("source.slices.counts", slices.counts, each)
    fitted = (
        len(Problem.of(settings, model.kernels.pattern, template).start()) if model.indices else 0
    )
    bids, asks = by_quote("bid_vols"), by_quote("ask_vols")
    record = CalibrationRecord(
        settings=settings,
        template=template,
        smiles_converged=~marked("source.unconverged.smiles", saved.unconverged.smiles, each),
        kernels_converged=~marked(
            "source.unconverged.kernels", saved.unconverged.kernels, expiries
        ),
        slices=tuple(zip(slices.tickers, labels, counts, strict=True)),
        years=by_slice("years"),
        forwards=by_slice("forwards"),
        scatters=by_slice("scatters"),
        strikes=by_quote("strikes"),
        bid_vols=np.where(bids < 0, np.nan, bids),
        ask_vols=np.where(asks < 0, np.nan, asks),
        filled=marked("source.quotes.filled", quotes.filled, every),
        solution=Solution(
            by_quote("vols"),
            by_slice("parameters", parameter_count(settings.smile)),
            shaped("source.kernel_parameters", saved.kernel_parameters, expiries, fitted),
        ),
        findings=None
        if saved.findings is None
        else tuple(
            Finding(f.verdict, Notice(f.message, f.tickers), f.after) for f in saved.findings
        ),
    )
    return Calibration(record)


def _template(saved: KernelStart | None, model: Model) -> KernelTemplate | None:
    """The kernel instance that the calibration started from, if it was given one."""
    if saved is None:
        return None
    like = KernelTemplate.of(jax.tree.map(lambda leaf: leaf[0], model.kernels.kernels))
    values = counted("source.kernel_start.values", saved.values, len(like.values))
    free = counted("source.kernel_start.free", saved.free, len(like.values))
    return like._replace(values=tuple(values), free=tuple(map(bool, free)))

"""The quotes and the optimum that a model file keeps for the risk to its quotes."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from elvjax.calibration.families import FAMILIES
from elvjax.calibration.objective import Problem
from elvjax.io.models.document import POSITIVE, UNSIGNED, YEARS, Node, Range
from elvjax.kernels.template import KernelTemplate
from elvjax.marginals.fitting import SMILES, parameter_count
from elvjax.model.model import Model
from elvjax.model.source import Calibration, CalibrationRecord, Settings, Solution

_NO_SPREAD = -1.0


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
            "bid_vols": np.nan_to_num(np.maximum(record.bid_vols + moves, 0.0), nan=_NO_SPREAD),
            "ask_vols": np.nan_to_num(record.ask_vols + moves, nan=_NO_SPREAD),
            "filled": np.flatnonzero(record.filled).tolist(),
        },
    }


def read_source(node: Node, model: Model) -> Calibration:
    """The record of a model's calibration, checked against the rest of its file."""
    chosen, slices, quotes = node["settings"], node["slices"], node["quotes"]
    template = _template(node["kernel_start"], model)
    settings = Settings(
        smile=chosen["smile"].text(SMILES),
        kernel=chosen["kernel"].text(None if template else FAMILIES),
        objective=chosen["objective"].text(("quotes", "moments", "own")),
        nodes=chosen["nodes"].integers((), Range(0, 100)),
    )
    tickers = slices["tickers"].texts()
    if set(tickers) != set(model.tickers):
        raise slices["tickers"].fault("must name every member and index, and no other")
    each = (len(tickers),)
    counts = slices["counts"].integers(each, Range(1, 1e9))
    every = (sum(counts),)
    problem = Problem.of(settings, model.kernels.pattern, template)
    fitted = len(problem.start()) if model.indices else 0
    bids, asks = (quotes[key].numbers(every, Range(_NO_SPREAD)) for key in ("bid_vols", "ask_vols"))
    record = CalibrationRecord(
        settings=settings,
        template=template,
        smiles_converged=~_marked(node["unconverged"]["smiles"], len(tickers)),
        kernels_converged=~_marked(node["unconverged"]["kernels"], len(model.kernels.years)),
        slices=tuple(zip(tickers, slices["expiries"].texts(*each), counts, strict=True)),
        years=slices["years"].numbers(each, YEARS),
        forwards=slices["forwards"].numbers(each, POSITIVE),
        scatters=slices["scatters"].numbers(each, UNSIGNED),
        strikes=quotes["strikes"].numbers(every, POSITIVE),
        bid_vols=np.where(bids < 0, np.nan, bids),
        ask_vols=np.where(asks < 0, np.nan, asks),
        filled=_marked(quotes["filled"], every[0]),
        solution=Solution(
            quotes["vols"].numbers(every, POSITIVE),
            slices["parameters"].numbers((*each, parameter_count(settings.smile))),
            node["kernel_parameters"].numbers((len(model.kernels.years), fitted)),
        ),
    )
    return Calibration(record)


def _marked(node: Node, size: int) -> Bool[np.ndarray, " place"]:
    """A mask of this size, which is true at the places that the node lists."""
    return np.isin(np.arange(size), node.integers((len(node.items()),), Range(0, size - 1)))


def _template(node: Node, model: Model) -> KernelTemplate | None:
    """The kernel instance that the calibration started from, if it was given one."""
    if node.value is None:
        return None
    like = KernelTemplate.of(jax.tree.map(lambda leaf: leaf[0], model.kernels.kernels))
    size = (len(like.values),)
    free = tuple(map(bool, node["free"].integers(size, Range(0, 1))))
    return like._replace(values=tuple(node["values"].numbers(size).tolist()), free=free)

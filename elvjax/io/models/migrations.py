"""Turning a model file of an earlier version into one of the next."""

from collections.abc import Callable
from typing import Any

import numpy as np
from msgspec import Struct

from elvjax.io.models.document import (
    Number,
    Place,
    Settings,
    Share,
    Unsigned,
    Years,
    checked,
    damage,
    marked,
    rising,
    shaped,
)
from elvjax.kernels.merton import poisson_terms

Document = dict[str, Any]


# The keys that a step reads. The others are checked once the document is of the newest version.
class _SourceOne(Struct):
    settings: Document
    quotes: Document


class _One(Struct):
    kernels: Document
    source: _SourceOne | None


class _SettingsTwo(Settings):
    tied: bool


class _SlicesTwo(Struct):
    parameters: list[list[Number]]


class _SourceTwo(Struct):
    settings: _SettingsTwo
    slices: _SlicesTwo
    quoted_sectors: Place
    converged: bool
    kernel_start: Any
    kernel_parameters: list[list[Number]]


class _KernelsTwo(Struct):
    kind: str
    years: list[Years]
    cohesions: list[list[list[Share]]]
    parameters: Document
    pattern: Document | None


class _Two(Struct):
    members: list[str]
    sectors: list[Place]
    kernels: _KernelsTwo
    source: _SourceTwo | None


class _SourceThree(Struct):
    settings: Settings
    kernel_start: Any
    kernel_parameters: list[list[Number]]


class _Three(Struct):
    indices: list[str]
    source: _SourceThree | None


class _Four(Struct):
    source: Document | None


def _from_version_1(document: Document) -> Document:
    """Add what version 2 holds, with the values that mean what version 1 meant."""
    old = checked(document, _One)
    added = {"time": None, "expiry_times": [], "tail_yields": None, "dividends": None}
    added["kernels"] = old.kernels | {"pattern": None}
    if old.source is not None:
        added["source"] = document["source"] | {
            "converged": True,
            "kernel_start": None,
            "settings": old.source.settings | {"tied": False},
            "quotes": old.source.quotes | {"filled": []},
        }
    return document | added


def _from_version_2(document: Document) -> Document:
    """Write sectors' blocks as a pattern, and the fit's parameters as version 3 reads them."""
    old = checked(document, _Two)
    kernels, source, sectors = old.kernels, old.source, old.sectors
    expiries = len(rising("kernels.years", kernels.years, None))
    blocks = shaped("kernels.cohesions", kernels.cohesions, expiries, None, None)
    shaped("sectors", sectors, len(old.members) if sectors else 0)
    marked("sectors", sectors, blocks.shape[2])
    if (quoted := source.quoted_sectors if source else 0) > max(sectors, default=0):
        raise damage("source.quoted_sectors", "is more than there are sectors")
    block_parameters = quoted * blocks.shape[1]
    if kernels.kind == "merton":
        # Version 1 kept 12 states whatever the intensity. Further states repeat the last.
        keys = {
            f"kernels.parameters.{name}": kernels.parameters.get(name)
            for name in ("intensity", "years")
        }
        rates = (
            shaped(k, checked(given, list[Unsigned], k), expiries) for k, given in keys.items()
        )
        added = poisson_terms(next(rates), next(rates), blocks.shape[1]) - blocks.shape[1]
        blocks = np.pad(blocks, ((0, 0), (0, added), (0, 0)), "edge")

    pattern = None if kernels.pattern is None else kernels.pattern | {"scales": None}
    if pattern is None and sectors:
        pattern = _pattern_of_blocks(blocks, sectors, quoted)
    return document | {
        "kernels": document["kernels"] | {"states": blocks.shape[1], "pattern": pattern},
        "source": source and _source(document["source"], source, expiries, block_parameters),
    }


def _pattern_of_blocks(blocks: np.ndarray, sectors: list[int], quoted: int) -> Document:
    """The pattern with a factor for each sector, on which its names load sqrt((1 - c) b).

    Two names of one sector had the correlation c + (1 - c) b, for the `blocks` b by expiry, state
    and sector. The last `quoted` sectors had an index of their own, and so become funds.
    """
    factors = np.eye(blocks.shape[2])
    return {
        "betas": [1.0] * len(sectors),
        "residuals": factors[sectors].tolist(),
        "directions": factors[-quoted:].tolist() if quoted else None,
        "strengths": np.zeros((len(blocks), 2 * quoted)).tolist() if quoted else None,
        "scales": np.sqrt(blocks).tolist(),
    }


def _source(saved: Document, old: _SourceTwo, expiries: int, block_parameters: int) -> Document:
    """The calibration's record, with parameters that give the same smiles and kernels as before."""
    smiles = shaped("source.slices.parameters", old.slices.parameters, None, None)
    if not old.settings.tied and old.settings.smile == "spline":
        # A spline that was fitted alone has no gap in its density.
        smiles = np.pad(smiles, ((0, 0), (0, 2)))
    width = max(map(len, old.kernel_parameters), default=0)
    kernels = shaped("source.kernel_parameters", old.kernel_parameters, expiries, width)
    kernels = kernels[:, : width - block_parameters]
    if old.settings.kernel == "regimes" and old.kernel_start is None:
        # The three correlations were logits of a share of 0.98, and are now of 0.999.
        shares = 0.98 / 0.999 * (1 + np.tanh(kernels[:, 6:9].clip(-30, 30) / 2)) / 2
        kernels[:, 6:9] = np.log(shares / (1 - shares))
    # Version 2 did not say which search had stopped early, so any may have.
    stopped = not old.converged
    return saved | {
        "slices": saved["slices"] | {"parameters": smiles.tolist()},
        "kernel_parameters": np.pad(kernels, ((0, 0), (0, 2 * old.quoted_sectors))).tolist(),
        "unconverged": {"smiles": [*range(len(smiles) * stopped)], "kernels": []},
    }


def _from_version_3(document: Document) -> Document:
    """Rewrite the mean jump of a fit to moments, whose range began at -0.25 and not at -1."""
    old = checked(document, _Three)
    if (source := old.source) is None or not old.indices or source.kernel_start is not None:
        return document
    settings = source.settings
    if (settings.kernel, settings.objective, settings.nodes) != ("merton", "moments", 0):
        return document
    kernels = shaped("source.kernel_parameters", source.kernel_parameters, None, 2)
    below_top = 0.4 / 1.15 * (1 - np.tanh(kernels[:, 1].clip(-30, 30) / 2)) / 2
    kernels[:, 1] = np.log((1 - below_top) / below_top)
    return document | {"source": document["source"] | {"kernel_parameters": kernels.tolist()}}


def _from_version_4(document: Document) -> Document:
    """Say that the fit's findings are not known."""
    source = checked(document, _Four).source
    return document | {"source": None if source is None else source | {"findings": None}}


def _from_version_5(document: Document) -> Document:
    """Say that there is one currency and no outsider, and that the indices' smiles are not held."""
    return document | {"index_marginals": None, "quanto": {}, "outsiders": [], "uncorrelated": []}


# The step at place n - 1 turns a document of version n into one of version n + 1.
MIGRATIONS: tuple[Callable[[Document], Document], ...] = (
    _from_version_1,
    _from_version_2,
    _from_version_3,
    _from_version_4,
    _from_version_5,
)

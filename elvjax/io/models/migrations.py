"""Turning a model file of an earlier version into one of the next."""

from collections.abc import Callable
from typing import Any

import numpy as np

from elvjax.io.models.document import SHARE, UNSIGNED, YEARS, Node, Range
from elvjax.kernels.merton import poisson_terms


def _from_version_1(root: Node) -> dict[str, Any]:
    """Add what version 2 holds, with the values that mean what version 1 meant."""
    document = dict(root.value)
    document["version"] = 2
    document["time"], document["expiry_times"] = None, []
    document["tail_yields"] = document["dividends"] = None
    if isinstance(root["kernels"].value, dict):
        document["kernels"] = root["kernels"].value | {"pattern": None}
    if isinstance(source := root["source"].value, dict):
        document["source"] = source | {"converged": True, "kernel_start": None}
        for key, added in (("settings", {"tied": False}), ("quotes", {"filled": []})):
            if isinstance(source.get(key), dict):
                document["source"][key] = source[key] | added
    return document


def _from_version_2(root: Node) -> dict[str, Any]:
    """Write sectors' blocks as a pattern, and the fit's parameters as version 3 reads them."""
    kernels, source, names = root["kernels"], root["source"], len(root["members"].texts())
    expiries = len(kernels["years"].rising((None,), YEARS))
    blocks = kernels["cohesions"].numbers((expiries, None, None), SHARE)
    labels = root["sectors"]
    sectors = labels.integers((names if labels.items() else 0,), Range(0, blocks.shape[2] - 1))
    quoted = 0
    if source.value is not None:
        quoted = source["quoted_sectors"].integers((), Range(0, max(sectors, default=0)))
    block_parameters = quoted * blocks.shape[1]
    if kernels["kind"].value == "merton":
        # Version 1 kept 12 states whatever the intensity. Further states repeat the last.
        rates = (kernels["parameters"][key] for key in ("intensity", "years"))
        intensity, years = (rate.numbers((expiries,), UNSIGNED) for rate in rates)
        added = poisson_terms(intensity, years, blocks.shape[1]) - blocks.shape[1]
        blocks = np.pad(blocks, ((0, 0), (0, added), (0, 0)), "edge")

    pattern = kernels["pattern"].value
    if isinstance(pattern, dict):
        pattern = pattern | {"scales": None}
    elif pattern is None and sectors:
        pattern = _pattern_of_blocks(blocks, sectors, quoted)
    return root.value | {
        "version": 3,
        "kernels": kernels.value | {"states": blocks.shape[1], "pattern": pattern},
        "source": None
        if source.value is None
        else _source(source, expiries, block_parameters, quoted),
    }


def _pattern_of_blocks(blocks: np.ndarray, sectors: list[int], quoted: int) -> dict[str, Any]:
    """The pattern with a factor for each sector, on which its names load sqrt((1 - c) b).

    Two names of one sector had the correlation c + (1 - c) b, for the `blocks` b by expiry, state
    and sector. The last `quoted` sectors had an index of their own, and so become funds.
    """
    factors = np.eye(blocks.shape[2])
    return {
        "betas": np.ones(len(sectors)),
        "residuals": factors[sectors],
        "directions": factors[-quoted:] if quoted else None,
        "strengths": np.zeros((len(blocks), 2 * quoted)) if quoted else None,
        "scales": np.sqrt(blocks),
    }


def _source(node: Node, expiries: int, block_parameters: int, quoted: int) -> dict[str, Any]:
    """The calibration's record, with parameters that give the same smiles and kernels as before."""
    settings, slices = node["settings"], node["slices"]
    smiles = slices["parameters"].numbers((None, None))
    if not settings["tied"].truth() and settings["smile"].text() == "spline":
        # A spline that was fitted alone has no gap in its density.
        smiles = np.pad(smiles, ((0, 0), (0, 2)))
    fitted = node["kernel_parameters"]
    kernels = fitted.numbers((expiries, len(fitted.items(expiries)[0].items())))
    kernels = kernels[:, : kernels.shape[1] - block_parameters]
    if settings["kernel"].text() == "regimes" and node["kernel_start"].value is None:
        # The three correlations were logits of a share of 0.98, and are now of 0.999.
        shares = 0.98 / 0.999 * (1 + np.tanh(kernels[:, 6:9].clip(-30, 30) / 2)) / 2
        kernels[:, 6:9] = np.log(shares / (1 - shares))
    # Version 2 did not say which search had stopped early, so any may have.
    stopped = not node["converged"].truth()
    return node.value | {
        "slices": slices.value | {"parameters": smiles},
        "kernel_parameters": np.pad(kernels, ((0, 0), (0, 2 * quoted))),
        "unconverged": {"smiles": [*range(len(smiles) * stopped)], "kernels": []},
    }


def _from_version_3(root: Node) -> dict[str, Any]:
    """Rewrite the mean jump of a fit to moments, whose range began at -0.25 and not at -1."""
    document, source = root.value | {"version": 4}, root["source"]
    if source.value is None or not root["indices"].texts():
        return document
    settings = source["settings"]
    chosen = settings["kernel"].text(), settings["objective"].text(), settings["nodes"].value
    if chosen == ("merton", "moments", 0) and source["kernel_start"].value is None:
        kernels = source["kernel_parameters"].numbers((None, 2))
        below_top = 0.4 / 1.15 * (1 - np.tanh(kernels[:, 1].clip(-30, 30) / 2)) / 2
        kernels[:, 1] = np.log((1 - below_top) / below_top)
        document["source"] = source.value | {"kernel_parameters": kernels}
    return document


# The step at place n - 1 turns a document of version n into one of version n + 1.
MIGRATIONS: tuple[Callable[[Node], dict[str, Any]], ...] = (
    _from_version_1,
    _from_version_2,
    _from_version_3,
)

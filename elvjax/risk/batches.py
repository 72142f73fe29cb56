"""Batch means: a sampler's replicates dealt into batches, whose scatter gives standard errors."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from elvjax.numerics.sampling import Estimate, Sampler
from elvjax.programs.threads import for_each
from elvjax.programs.tracing import array_library


class Batches:
    """Runs work on each of `count` batches, which together cost what one run of all paths does.

    With a count of 1 or no sampler, the one batch is None and its results are not stacked.
    `inputs` are all that the work reads: they decide whether it can run in threads.
    """

    def __init__(self, sampler: Sampler | None, count: int, inputs: Any) -> None:
        self._replicates = 1 if sampler is None else sampler.replicates
        self.count, self._inputs = min(count, self._replicates), inputs
        self._masks = (
            np.arange(self._replicates)[None] % self.count == np.arange(self.count)[:, None]
        )
        self._shares = self._masks.mean(axis=1)

    def each(self, work: Callable[[Any], Any]) -> Any:
        """Return `work(batch)` for every batch, along a first axis."""
        return work(None) if self.count == 1 else for_each(work, self._masks, self._inputs)

    def mean(self, results: Any) -> Any:
        """Return what all the paths together give, for results that are means over them."""
        if self.count == 1:
            return results
        return jax.tree.map(lambda x: array_library(x).tensordot(self._shares, x, 1), results)

    def contrasts(self, results: Any) -> Any:
        """Return the B - 1 orthogonal contrasts of B batches, each with the variance of the mean.

        With shares w and results g, their mean square is sum w (g - mean g)^2 / (B - 1).
        """
        roots = np.sqrt(self._shares)
        weights = np.linalg.svd(roots[None, :])[2][1:] * roots[None, :]
        return jax.tree.map(lambda x: array_library(x).tensordot(weights, x, 1), results)

    def price(self, results: Estimate) -> Estimate:
        """Return the value and the standard error that one run of all the replicates gives."""
        if self.count == 1:
            return results
        between = (self.contrasts(results.value) ** 2).sum() / (self._replicates - 1)
        return Estimate(self.mean(results.value), ((results.std_error**2).sum() + between) ** 0.5)


def std_errors(contrasts: Any) -> Any:
    """Return the root mean square of `Batches.contrasts`, or of any linear function of them."""
    return jax.tree.map(lambda x: (x**2).mean(axis=0) ** 0.5, contrasts)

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
        self._masks = np.arange(self._replicates) % self.count == np.arange(self.count)[:, None]
        self._shares = self._masks.mean(axis=1)

    def each(self, work: Callable[[Any], Any]) -> Any:
        """Return `work(batch)` for every batch, along a first axis."""
        return work(None) if self.count == 1 else for_each(work, self._masks, self._inputs)

    def mean(self, results: Any) -> Any:
        """Return what all the paths together give, for results that are means over them."""
        if self.count == 1:
            return results
        return jax.tree.map(lambda x: array_library(x).tensordot(self._shares, x, 1), results)

    def deviations(self, results: Any) -> Any:
        return jax.tree.map(lambda x, mean: x - mean[None], results, self.mean(results))

    def std_errors(self, deviations: Any) -> Any:
        """Return the root of sum w d^2 / (B - 1), over B batches with shares w and deviations d."""
        variances = self.mean(jax.tree.map(lambda d: d**2 / (self.count - 1), deviations))
        return jax.tree.map(lambda variance: variance**0.5, variances)

    def price(self, results: Estimate) -> Estimate:
        """Return the value and the standard error that one run of all the replicates gives."""
        if self.count == 1:
            return results
        between = self.mean(self.deviations(results.value) ** 2) / (self._replicates - 1)
        return Estimate(self.mean(results.value), ((results.std_error**2).sum() + between) ** 0.5)

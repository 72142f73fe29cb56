"""The least-squares search for each expiry's kernel."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from elvjax.calibration.objective import Problem, Target, corrected
from elvjax.calibration.targets import IndexData, index_target, scheme_of
from elvjax.numerics.least_squares import Optimum, least_squares, unseen_optimum
from elvjax.programs.padding import padded_size
from elvjax.programs.program import prepare, program, smaller_than
from elvjax.programs.threads import in_threads, thread_pool

# The share of the loss that a search by the exact pricer may leave, since its steps are dear.
_TOLERANCE_IF_EXACT = 1e-6
# A large index's corrections are worked out this many times.
_CORRECTIONS = 2


class Search(NamedTuple):
    """Holds the optimisers of a calibration, and the most steps that one search may take.

    `optimizer` fits the kernels and `smile_optimizer` the smiles. Each is an optax optimiser, or
    None for Levenberg-Marquardt.
    """

    optimizer: Any
    smile_optimizer: Any
    most_steps: int

    @property
    def history(self) -> int:
        """Return how many losses a search can record: `most_steps`, rounded up.

        The rounding lets searches with different limits share one compiled program.
        """
        return padded_size(self.most_steps, 256)


def fit_kernels(
    problem: Problem,
    inputs: IndexData,
    search: Search,
    earlier: Float[np.ndarray, "expiry parameter"] | None,
    progress: Callable[[int, int], None],
) -> list[Optimum]:
    """Fit a kernel to the indices at each expiry, and return the optima by rising expiry.

    `inputs` has each index's smiles and its data by expiry. Each search starts from its row of
    `earlier`, if that is given. Otherwise the middle expiry is fitted first, and every other starts
    from the optimum of its neighbour toward the middle. `progress` is called with the number of
    expiries done and their total.
    """
    count = len(inputs[0][1].years)
    optima: dict[int, Optimum] = {}

    def fit(at: int, neighbour: Optimum | None) -> Optimum:
        run = functools.partial(_fit_kernel, problem, inputs, at, search)
        if earlier is not None:
            return run(earlier[at])
        if neighbour is not None:
            return run(neighbour.parameters)
        best, *others = in_threads(run, problem.first_starts())
        # Two searches that reach one optimum differ by rounding, which must not choose.
        return next((other for other in others if other.loss < 0.99 * best.loss), best)

    progress(0, count)
    with thread_pool() as start:
        firsts = [count // 2] if earlier is None else range(count)
        running = {start(fit, at, None): at for at in firsts}
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                at = running.pop(future)
                optima[at] = future.result()
                progress(len(optima), count)
                for beside in {at - 1, at + 1} - {-1, count, *optima, *running.values()}:
                    running[start(fit, beside, optima[at])] = beside
    return [optima[at] for at in range(count)]


def refine_kernels(
    problem: Problem,
    inputs: IndexData,
    search: Search,
    optima: Sequence[Optimum],
    progress: Callable[[int, int], None],
) -> list[Optimum]:
    """Continue each search whose `inputs` now ask for the exact pricer, and return all optima.

    An optimum's steps and losses cover both of its searches.
    """
    mixed = [own.batches > 0 for _, own in inputs if scheme_of(own) == "either"]
    again, done = np.flatnonzero(np.any(mixed, axis=0)).tolist(), itertools.count(1)

    def refine(at: int) -> Optimum:
        found = _fit_kernel(problem, inputs, at, search, optima[at].parameters)
        progress(next(done), len(again))
        losses = np.append(optima[at].losses, found.losses)
        return found._replace(steps=np.asarray(len(losses)), losses=losses)

    refined = dict(zip(again, in_threads(refine, again), strict=True))
    return [refined.get(at, optimum) for at, optimum in enumerate(optima)]


def _fit_kernel(
    problem: Problem, inputs: IndexData, at: int, search: Search, start: Any
) -> Optimum:
    """Search from `start` for the kernel of the expiry whose place is `at`."""
    found = jax.device_get(_search(*_arguments(problem, inputs, at, search, start)))
    return found._replace(losses=found.losses[: found.steps])


def prepare_kernel_fit(problem: Problem, inputs: IndexData, search: Search) -> None:
    """Start to compile the search of `fit_kernels`, for `inputs` of these shapes."""
    prepare(_search, *_arguments(problem, inputs, 0, search, problem.start()))


def _arguments(
    problem: Problem, inputs: IndexData, at: int, search: Search, start: Any
) -> tuple[Any, ...]:
    targets = tuple(
        _index_target(problem, scheme_of(own), smiles, jax.tree.map(lambda rows: rows[at], own))
        for smiles, own in inputs
    )
    return problem, search.optimizer, search.history, start, targets, search.most_steps


def kernel_search(
    problem: Problem,
    optimizer: Any,
    history: int,
    start: Float[ArrayLike, " parameter"],
    targets: tuple[Target, ...],
    most_steps: Int[ArrayLike, ""],
) -> Optimum:
    """Run one least-squares search for a kernel from `start`, and return its best point.

    `optimizer` is optax's, or None for Levenberg-Marquardt. The first `history` losses are
    recorded.

    Where an index takes corrections, the quick pricer's optimum is found first. They are worked out
    there and the search is repeated, twice. A fixed number of rounds keeps the result a smooth
    function of the quotes. The steps and losses are the last round's.
    """
    curvature = problem.curvature(targets)
    is_dear = jnp.array([one.batches > 0 for one in targets if one.scheme == "either"], bool).any()
    tolerance = jnp.where(is_dear, _TOLERANCE_IF_EXACT, curvature.tolerance)

    def search(start: Any, goals: tuple[Target, ...], tolerance: Any) -> Optimum:
        return least_squares(
            problem.residuals, start, goals, most_steps, optimizer, curvature, history, tolerance
        )

    if not any(one.is_corrected for one in targets):
        return search(start, targets, tolerance)

    def again(before: Optimum, is_corrected: Array) -> tuple[Optimum, None]:
        goals = tuple(
            dataclasses.replace(one, batches=one.batches * (is_corrected | (not one.is_corrected)))
            for one in targets
        )
        goals = corrected(*problem.unpack(before.parameters), goals)
        return search(before.parameters, goals, curvature.tolerance), None

    first = unseen_optimum(jnp.asarray(start), history)
    return jax.lax.scan(again, first, jnp.arange(1 + _CORRECTIONS) > 0)[0]


_search = program(kernel_search, ("problem", "optimizer", "history"))
_index_target = program(index_target, ("problem", "scheme"), smaller_than(2**17))

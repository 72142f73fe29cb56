"""The least-squares search for each expiry's kernel, and the choice of its starting point."""

from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from elvjax.calibration.objective import Problem, Target
from elvjax.calibration.targets import IndexExpiries, IndexSmiles, needs_corrections, target_of
from elvjax.numerics.least_squares import Curvature, Optimum, least_squares
from elvjax.numerics.padding import padded_size
from elvjax.numerics.programs import stored_jit
from elvjax.numerics.threads import thread_pool

IndexData = Sequence[tuple[IndexSmiles, IndexExpiries]]

# A weighted rms error, in vol, above which the other starting points are worth their time.
_GOOD_ENOUGH = 2e-3
# The first expiry's optimum starts all the others, so its trials are longer.
_TRIAL_STEPS, _FIRST_TRIAL_STEPS = 10, 40
# The share of the loss left to gain at the end of a search that will be repeated, and of the last.
_ROUGH, _FINE = 1e-3, 1e-8
# No kernel fits an index exactly, and some of its parameters are only weakly determined.
CURVATURE = Curvature(tolerance=1e-10, secant=True)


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
        expiries = [(smiles, jax.tree.map(lambda rows: rows[at], own)) for smiles, own in inputs]
        targets = tuple(_target_of(problem, *pair) for pair in expiries)
        if earlier is not None:
            return fit_kernel(problem, targets, search, earlier[at], np.inf)
        if neighbour is None:
            return fit_kernel(problem, targets, search, problem.starts()[0], 0.0)
        # Where the neighbour fits no better, the fault lies with the market and not the start.
        return fit_kernel(problem, targets, search, neighbour.parameters, 2 * neighbour.loss)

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


def fit_kernel(
    problem: Problem,
    targets: tuple[Target, ...],
    search: Search,
    start: Float[ArrayLike, " parameter"],
    acceptable_loss: Any,
) -> Optimum:
    """Fit one expiry's kernel to `targets`, one for each index, and return the best optimum.

    The search begins at `start`. If a fit to quotes ends with an rms error above 0.2 vol points and
    a loss above `acceptable_loss`, the standard starting points are tried too. Give an
    `acceptable_loss` of 0 if `start` is only a guess. The result's steps and losses cover all
    attempts.
    """
    losses = []

    def run(start: Any, goals: Any, tolerance: float, most: int = search.most_steps) -> Optimum:
        found = _search(problem, search.optimizer, search.history, start, goals, most, tolerance)
        found = jax.device_get(found)
        losses.append(found.losses[: found.steps])
        return found

    # The search runs on cumulants. Where prices will come from the exact scheme, which is far
    # slower, the gap between the two is added to the errors, and renewed between searches.
    correct = needs_corrections(problem, [np.asarray(target.diffuse) for target in targets])
    tolerance, cold = _ROUGH if correct else _FINE, not acceptable_loss
    goals = _corrected(problem, start, targets) if correct and not cold else targets
    best = run(start, goals, tolerance)
    total_weight = sum(np.sum(np.square(np.asarray(target.weights))) for target in targets)
    trial_steps = min(_FIRST_TRIAL_STEPS if cold else _TRIAL_STEPS, search.most_steps)
    enough = max(_GOOD_ENOUGH**2 * total_weight / 2, acceptable_loss)
    for other in problem.starts() if problem.settings.objective == "quotes" else ():
        if best.loss > enough and not np.array_equal(other, start):
            trial = run(other, goals, _ROUGH, trial_steps)
            if trial.loss < 0.9 * best.loss:
                best, cold = run(trial.parameters, goals, tolerance), True

    found, loss = best, np.inf
    for tolerance in (*[_ROUGH] * cold, _FINE, None) if correct else ():
        goals = _corrected(problem, found.parameters, targets)
        exact = run(found.parameters, goals, _ROUGH, 1).loss
        # A clear rise means that the gap moves too much to be held fixed.
        if exact > 1.05 * loss:
            break
        best, loss = found._replace(loss=exact), exact
        if tolerance:
            found = run(found.parameters, goals, tolerance)
    history = np.concatenate(losses)
    return best._replace(steps=np.asarray(len(history)), losses=history)


def _from_start(
    problem: Problem,
    optimizer: Any,
    history: int,
    start: Float[ArrayLike, " parameter"],
    targets: tuple[Target, ...],
    most_steps: Int[ArrayLike, ""],
    tolerance: Float[ArrayLike, ""],
) -> Optimum:
    """Run one least-squares search for a kernel from `start`, and return its best point.

    `optimizer` is optax's, or None for Levenberg-Marquardt, which stops when less than the share
    `tolerance` of the loss is left to gain. The first `history` losses are recorded.
    """
    return least_squares(
        problem.residuals, start, targets, most_steps, optimizer, CURVATURE, history, tolerance
    )


_search = stored_jit(_from_start, ("problem", "optimizer", "history"))
_target_of = stored_jit(target_of, "problem")
_corrected = stored_jit(Problem.corrected, "self")

"""Groups of names that move together more than the market does."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from elvjax.calibration.returns import Correlations

# Every sector costs the quadrature a matrix, so only the strongest are kept.
MOST_SECTORS = 24
_MOST_COHESION = 0.999


class Sectors(NamedTuple):
    """Each name's sector, 0 for none, and the correlation between and within them."""

    labels: Int[np.ndarray, " name"]
    across: float
    cohesions: Float[np.ndarray, " sector"]

    def matrix(self) -> Float[np.ndarray, "name name"]:
        same = self.labels[:, None] == self.labels
        matrix = self.across + (1 - self.across) * same * self.cohesions[self.labels]
        return np.where(np.eye(len(same), dtype=bool), 1.0, matrix)


def find_sectors(correlations: Correlations) -> Sectors:
    """The best model of one market factor and one more factor for each sector.

    Average-linkage clustering proposes the groups. Each is scored by its Gaussian likelihood
    (Giada and Marsili, 2001) less a charge for having chosen its members, and the tree is cut
    where the total is highest. A sector's correlation is the mean over its pairs, which removes
    most sampling noise and is valid however few the days.
    """
    from scipy.cluster.hierarchy import linkage

    names = len(correlations.values)
    across, known = correlations.mean(), correlations.days > 0
    if names < 3 or not known.any():
        return Sectors(np.zeros(names, int), across, np.zeros(1))
    values = np.where(known, correlations.values, across)
    np.fill_diagonal(values, 1.0)
    merges = linkage(np.maximum(1 - values[np.triu_indices(names, 1)], 0.0), "average")
    days = float(np.median(correlations.days[known]))
    labels, pairs = np.zeros(names, int), known & ~np.eye(names, dtype=bool)
    for _ in range(4):
        labels = np.zeros(names, int)
        groups = sorted(_best_cut(merges, across, days))[::-1][:MOST_SECTORS]
        for label, (_, members) in enumerate(groups, 1):
            labels[members] = label
        labels = _with_strays(labels, values)
        apart = ((labels[:, None] != labels) | (labels == 0)) & pairs
        across = float(values[apart].mean()) if apart.any() else across
    inside = (np.flatnonzero(labels == label) for label in range(1, labels.max() + 1))
    within = [(values[np.ix_(at, at)].sum() - len(at)) / (len(at) * (len(at) - 1)) for at in inside]
    return Sectors(labels, across, np.array([0.0, *(_cohesion(mean, across) for mean in within)]))


def _cohesion(within: float, across: float) -> float:
    return min(max((within - across) / (1 - across + 1e-12), 0.0), _MOST_COHESION)


def _best_cut(
    merges: Float[np.ndarray, "merge 4"], across: float, days: float
) -> list[tuple[float, list[int]]]:
    """The chosen groups, each as its score and its members."""
    names = len(merges) + 1
    members, pair_sums = [[name] for name in range(names)], [0.0] * names
    chosen: list[list[tuple[float, list[int]]]] = [[] for _ in range(names)]
    for *children, distance, _ in merges[:-1]:
        left, right = map(int, children)
        members.append(members[left] + members[right])
        between = (1 - distance) * len(members[left]) * len(members[right])
        pair_sums.append(pair_sums[left] + pair_sums[right] + between)
        size = len(members[-1])
        cohesion = _cohesion(pair_sums[-1] / (size * (size - 1) / 2), across)
        gain = -days / 2 * (np.log1p((size - 1) * cohesion) + (size - 1) * np.log1p(-cohesion))
        score, parts = gain - size * np.log(names) / 2, chosen[left] + chosen[right]
        whole = score > sum(part[0] for part in parts)
        chosen.append([(score, members[-1])] if whole else parts)
    return chosen[int(merges[-1, 0])] + chosen[int(merges[-1, 1])]


def _with_strays(
    labels: Int[np.ndarray, " name"], values: Float[np.ndarray, "name name"]
) -> Int[np.ndarray, " name"]:
    """A name left out joins a sector that it favours at least half as much as the members do.

    The tree leaves out names that correlate weakly with all others, their own sector included.
    """
    if not labels.any():
        return labels
    inside = labels[:, None] == np.arange(1, labels.max() + 1)
    toward, sizes = values @ inside - inside, inside.sum(axis=0) - inside
    others = values.sum(axis=1, keepdims=True) - 1 - toward
    favour = toward / sizes - others / np.maximum(len(labels) - 1 - sizes, 1)
    shares = favour / np.maximum(np.sum(favour * inside, axis=0) / inside.sum(axis=0), 1e-9)
    return np.where((labels == 0) & (shares.max(axis=1) > 0.5), shares.argmax(axis=1) + 1, labels)

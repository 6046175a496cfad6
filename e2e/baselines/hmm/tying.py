"""Decision-tree state tying (Young, Odell and Woodland, 1994), with a tree for each state of each unit."""

import heapq
from dataclasses import dataclass
from itertools import count

import numpy as np

from e2e.baselines.hmm.graph import (
    ALONE,
    FIRST,
    LAST,
    LEFT,
    POSITION,
    RIGHT,
    STATE,
    UNIT,
    Topology,
)
from e2e.baselines.hmm.lexicon import SILENCE
from lm.support.jit import kernel

_MIN_LEAF_FRAMES = 50.0


@dataclass(frozen=True)
class StateTying:
    """The phonetic decision trees, which map a state in context to its senone.

    A reference to a tree node is a row of `nodes`, or ~senone for a leaf. roots[unit, state] is such a
    reference. A row of `nodes` is (column, question, no, yes): it asks whether questions[question,
    context[column]] is true, and refers to a child for each answer.
    """

    roots: np.ndarray
    nodes: np.ndarray
    questions: np.ndarray

    @classmethod
    def monophones(cls, units: int, topology: Topology) -> "StateTying":
        """Return the tying with one senone for each state of each unit. `units` counts silence too."""
        lengths = np.array([topology.length(unit) for unit in range(units)])
        exists = np.arange(lengths.max()) < lengths[:, None]
        roots = ~(np.cumsum(exists).reshape(exists.shape) - 1)
        return cls(roots, np.zeros((0, 4), np.int64), np.zeros((0, 0), bool))

    @property
    def size(self) -> int:
        """The number of senones."""
        return -int(min(self.roots.min(), self.nodes.min(initial=0)))

    def senones(self, contexts: np.ndarray) -> np.ndarray:
        """Return the senone of each row of `contexts` [states, 5]."""
        return _look_up_senones(self.roots, self.nodes, self.questions, contexts)


@kernel
def _look_up_senones(
    roots: np.ndarray, nodes: np.ndarray, questions: np.ndarray, contexts: np.ndarray
) -> np.ndarray:
    senones = np.empty(len(contexts), np.int32)
    for row in range(len(contexts)):
        node = roots[contexts[row, UNIT], contexts[row, STATE]]
        while node >= 0:
            node = nodes[node, 3 if questions[nodes[node, 1], contexts[row, nodes[node, 0]]] else 2]
        senones[row] = ~node
    return senones


def default_leaves(frames: float) -> int:
    """Return the number of tied states that suits this many frames of training data."""
    return round(0.1 * frames**0.65)


def grow_trees(
    monophones: StateTying, contexts: np.ndarray, sums: np.ndarray, leaves: int, variance_floor: np.ndarray
) -> StateTying:
    """Grow the trees to `leaves` senones, greedily by gain in log-likelihood. Silence is not split.

    sums[i] is [frames, Σx, Σx²] of the frames seen in contexts[i].
    """
    questions = _cluster_questions(contexts, sums, len(monophones.roots))
    roots = monophones.roots.copy()
    nodes = np.zeros((max(leaves - monophones.size, 0), 4), np.int64)
    queue: list[tuple[float, int, int, int, np.ndarray, np.ndarray]] = []
    order = count()

    def queue_best_split(link: np.ndarray, members: np.ndarray) -> None:
        """Queue the best split of the leaf with the contexts `members`. `link` is a view of its reference."""
        gain, column, question = _best_split(contexts[members], sums[members], questions, variance_floor)
        if gain > 0:
            heapq.heappush(queue, (-gain, next(order), column, question, link, members))

    senones = monophones.senones(contexts)
    for senone in np.unique(senones[contexts[:, UNIT] != SILENCE]):
        members = np.flatnonzero(senones == senone)
        unit, state = contexts[members[0], [UNIT, STATE]]
        queue_best_split(roots[unit, state : state + 1], members)
    used = 0
    while queue and used < len(nodes):
        _, _, column, question, link, members = heapq.heappop(queue)
        nodes[used] = column, question, link[0], ~(monophones.size + used)
        link[0] = used
        answers = questions[question, contexts[members, column]]
        queue_best_split(nodes[used, 2:3], members[~answers])
        queue_best_split(nodes[used, 3:4], members[answers])
        used += 1
    return StateTying(roots, nodes[:used], questions)


def _best_split(
    contexts: np.ndarray, sums: np.ndarray, questions: np.ndarray, variance_floor: np.ndarray
) -> tuple[float, int, int]:
    """Return the gain in log-likelihood, the context column and the question of a leaf's best split."""
    total = sums.sum(axis=0, keepdims=True)
    best = (0.0, 0, 0)
    for column in (LEFT, RIGHT, POSITION):
        values, value_of = np.unique(contexts[:, column], return_inverse=True)
        yes = questions[:, values] @ ((value_of == np.arange(len(values))[:, None]) @ sums)
        allowed = np.flatnonzero(np.minimum(yes[:, 0], total[0, 0] - yes[:, 0]) >= _MIN_LEAF_FRAMES)
        if len(allowed):
            split = _log_likelihood(yes[allowed], variance_floor) + _log_likelihood(
                total - yes[allowed], variance_floor
            )
            gain = split.max() - _log_likelihood(total, variance_floor)[0]
            best = max(best, (float(gain), column, int(allowed[split.argmax()])))
    return best


def _log_likelihood(sums: np.ndarray, variance_floor: np.ndarray) -> np.ndarray:
    """Return the log-likelihood of each row's frames under their own Gaussian, up to a constant."""
    means, squares = np.hsplit(sums[:, 1:] / sums[:, :1], 2)
    return -0.5 * sums[:, 0] * np.log(np.maximum(squares - means**2, variance_floor)).sum(axis=1)


def _cluster_questions(contexts: np.ndarray, sums: np.ndarray, units: int) -> np.ndarray:
    """Return the questions as a boolean array [questions, values], found without a phonetic table.

    The phone sets are all the clusters of Ward's method, run on the units' means in each HMM state in turn.
    """
    from scipy.cluster.hierarchy import linkage  # only training needs it, and the small install lacks it

    # Ask about each single unit or word position, and about some pairs of positions.
    sets = [{value} for value in range(max(units, ALONE + 1))]
    sets += [{FIRST, ALONE}, {LAST, ALONE}, {FIRST, LAST}]
    mean, square = np.split(sums[:, 1:].sum(axis=0) / sums[:, 0].sum(), 2)
    deviation = np.sqrt(np.maximum(square - mean**2, 1e-9))
    for state in np.unique(contexts[:, STATE]):
        rows = contexts[:, STATE] == state
        pooled = (contexts[rows, UNIT] == np.arange(units)[:, None]) @ sums[rows]
        means = (pooled[:, 1 : 1 + len(mean)] + mean) / (pooled[:, :1] + 1)
        clusters = [{unit} for unit in range(units)]
        for one, other in linkage(means / deviation, "ward")[:-1, :2].astype(int):
            clusters.append(clusters[one] | clusters[other])
        sets += clusters[units:]
    values = range(max(units, ALONE + 1))
    return np.unique([[value in members for value in values] for members in sets], axis=0)

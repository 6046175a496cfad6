"""Word lattices: their best word sequences, the detours from the best, and posteriors."""

import heapq
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from e2e.baselines.hmm.graph import NO_WORD
from e2e.baselines.hmm.trellis import log_add
from lm.support.jit import kernel

EDGE = np.dtype([("source", "i4"), ("target", "i4"), ("word", "i4"), ("frame", "i4"), ("score", "f8")])
"""A word or a pause that ends before `frame`. `score` is that of the best path from the origin through it."""
ORIGIN, END = 0, 1

_POSTERIOR_SCALE = 0.6  # neighbouring frames are not independent, so plain posteriors would be too sure
_NEGLIGIBLE = 1e-6


class Span(NamedTuple):
    word: int
    start: int
    end: int


class Path(NamedTuple):
    score: float
    spans: tuple[Span, ...]

    @property
    def words(self) -> tuple[int, ...]:
        return tuple(span.word for span in self.spans)


class Detour(NamedTuple):
    """`edges` take the place of the best path's from `first` to `end`, exclusive."""

    first: int
    end: int
    edges: tuple[int, ...]


class Lattice:
    """Every edge into a node comes before those out of it. Edges that lead nowhere are dropped."""

    def __init__(self, edges: np.ndarray) -> None:
        nodes = int(edges["target"].max(initial=END)) + 1
        self.edges = edges = edges[_reaching_end(edges, nodes)]
        self._best = np.full(nodes, -np.inf)
        self._best[ORIGIN] = 0.0
        np.maximum.at(self._best, edges["target"], edges["score"])
        frames = np.zeros(nodes, np.int32)
        frames[edges["target"]] = edges["frame"]
        self._starts = frames[edges["source"]]
        self.gains = edges["score"] - self._best[edges["source"]]
        """What each edge adds to a path's score."""

    def __bool__(self) -> bool:
        """Whether any path reaches the end."""
        return len(self.edges) > 0

    def paths(self) -> Iterator[Path]:
        """The best path of each word sequence, best first: A* from the end, whose estimates are exact."""
        order = np.argsort(self.edges["target"], kind="stable")
        targets = self.edges["target"][order]
        queue: list[tuple[float, int, tuple[Span, ...]]] = [(-float(self._best[END]), END, ())]
        seen = set()
        while queue:
            cost, node, spans = heapq.heappop(queue)
            if (key := (node, tuple(span.word for span in spans))) in seen:
                continue
            seen.add(key)
            if node == ORIGIN:
                yield Path(-cost, spans)
            into = order[slice(*np.searchsorted(targets, np.array([node, node + 1], np.int32)))]
            for (source, _, word, frame, score), start in zip(
                self.edges[into].tolist(), self._starts[into].tolist(), strict=True
            ):
                longer = spans if word == NO_WORD else (Span(word, start, frame), *spans)
                heapq.heappush(queue, (cost + (float(self._best[node]) - score), source, longer))

    def detours(self) -> Iterator[Detour]:
        """The ways to leave the best path once for other words, best first: the best through each edge."""
        into, out_of, ahead = self._ways
        sources, targets = self.edges["source"].tolist(), self.edges["target"].tolist()
        places = {ORIGIN: 0} | {targets[edge]: place for place, edge in enumerate(self._best_edges, 1)}
        taken, seen = set(self._best_edges), {self.taking([]).words}
        for edge in np.argsort(-self.edges["score"] - ahead[self.edges["target"]], kind="stable").tolist():
            if edge in taken:
                continue
            edges = [edge]
            while sources[edges[0]] not in places:
                edges.insert(0, int(into[sources[edges[0]]]))
            while targets[edges[-1]] not in places:
                edges.append(int(out_of[targets[edges[-1]]]))
            detour = Detour(places[sources[edges[0]]], places[targets[edges[-1]]], tuple(edges))
            taken.update(edges)
            if (words := self.taking([detour]).words) not in seen:
                seen.add(words)
                yield detour

    def taking(self, detours: Sequence[Detour]) -> Path:
        """The best path, but for `detours`, which are in order and do not overlap."""
        edges = list(self._best_edges)
        for first, end, others in reversed(detours):
            edges[first:end] = others
        columns = self.edges["word"][edges], self._starts[edges], self.edges["frame"][edges]
        spans = map(Span, *(column.tolist() for column in columns))
        return Path(float(self.gains[edges].sum()), tuple(span for span in spans if span.word != NO_WORD))

    def oracle_errors(self, reference: Sequence[int]) -> int:
        """The fewest edits between any path and the `reference`."""
        return int(_fewest_edits(self.edges, np.array(reference, np.int64), len(self._best)))

    def confidence(self, span: Span) -> float:
        """The highest posterior, over the span's frames, that the frame belongs to its word."""
        same = np.flatnonzero(self.edges["word"] == span.word)
        frames = np.arange(span.start, span.end)[:, None]
        covers = (self._starts[same] <= frames) & (frames < self.edges["frame"][same])
        return min(float((covers @ self._posteriors[same]).max()), 1.0)

    def occurrences(self, words: Sequence[int]) -> Iterator[tuple[int, int, float]]:
        """The start, end and posterior of each place where paths have these `words` in a row.

        Paths differ a little in their times. A place has the likeliest's, and all that cover its middle.
        """
        spans = self._spans(words)
        while spans:
            start, end = max(spans, key=spans.__getitem__)
            same = [span for span in spans if span[0] <= (start + end) / 2 < span[1]]
            yield start, end, min(sum(map(spans.pop, same)), 1.0)

    def _spans(self, words: Sequence[int]) -> dict[tuple[int, int], float]:
        """The posterior that the `words` take exactly the frames from a start to an end."""
        spans: dict[tuple[int, int], float] = defaultdict(float)
        if not self._likely.keys() >= set(words):
            return spans
        # flows[node][matched, start] is the posterior of reaching the node with so many of the words.
        flows: dict[int, dict[tuple[int, int], float]] = defaultdict(lambda: defaultdict(float))
        for index in sorted(index for word in {NO_WORD, *words} for index in self._likely.get(word, ())):
            source, target, word, frame, _ = self.edges[index].tolist()
            passing = self._node_posteriors[source]
            for (matched, start), flow in [((0, int(self._starts[index])), passing), *flows[source].items()]:
                if word == words[matched] or (word == NO_WORD and matched):
                    longer = matched + (word != NO_WORD)
                    flow = float(flow * self._posteriors[index] / passing)
                    if longer == len(words):
                        spans[start, frame] += flow
                    else:
                        flows[target][longer, start] += flow
        return spans

    @cached_property
    def _ways(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return _best_ways(self.edges, self.gains, self._best)

    @cached_property
    def _best_edges(self) -> list[int]:
        edges = [int(self._ways[0][END])]
        while (node := self.edges["source"][edges[-1]]) != ORIGIN:
            edges.append(int(self._ways[0][node]))
        return edges[::-1]

    @cached_property
    def _likely(self) -> dict[int, list[int]]:
        """Each word's edges, but for those that are next to impossible."""
        edges = defaultdict(list)
        for index in np.flatnonzero(self._posteriors > _NEGLIGIBLE).tolist():
            edges[int(self.edges["word"][index])].append(index)
        return edges

    @cached_property
    def _node_posteriors(self) -> np.ndarray:
        return np.bincount(self.edges["source"], self._posteriors)

    @cached_property
    def _posteriors(self) -> np.ndarray:
        return _edge_posteriors(self.edges, _POSTERIOR_SCALE * self.gains, len(self._best))


@kernel
def _reaching_end(edges: np.ndarray, nodes: int) -> np.ndarray:
    useful, reaches = np.zeros(len(edges), np.bool_), np.zeros(nodes, np.bool_)
    reaches[END] = True
    for index in range(len(edges) - 1, -1, -1):
        if reaches[edges[index]["target"]]:
            useful[index] = reaches[edges[index]["source"]] = True
    return useful


@kernel
def _best_ways(
    edges: np.ndarray, gains: np.ndarray, best: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each node, the best edge into it, the best out of it, and the best score from it to the end."""
    into, out_of, ahead = np.full(len(best), -1), np.full(len(best), -1), np.full(len(best), -np.inf)
    ahead[END] = 0.0
    for index in range(len(edges) - 1, -1, -1):
        source, target = edges[index]["source"], edges[index]["target"]
        if edges[index]["score"] == best[target]:
            into[target] = index
        if gains[index] + ahead[target] >= ahead[source]:
            out_of[source], ahead[source] = index, gains[index] + ahead[target]
    return into, out_of, ahead


@kernel
def _fewest_edits(edges: np.ndarray, reference: np.ndarray, nodes: int) -> int:
    """edits[node, j] is Levenshtein's distance from the nearest path into the node to reference[:j]."""
    rows, count = np.full(nodes, -1), 1  # most nodes led nowhere, and need no row
    rows[ORIGIN] = 0
    for index in range(len(edges)):
        if rows[edges[index]["target"]] < 0:
            rows[edges[index]["target"]], count = count, count + 1
    edits = np.full((count, len(reference) + 1), 1 << 30, np.int32)
    for j in range(len(reference) + 1):
        edits[0, j] = j
    for index in range(len(edges)):
        source, target, word = (
            rows[edges[index]["source"]],
            rows[edges[index]["target"]],
            edges[index]["word"],
        )
        for j in range(len(reference) + 1):
            fewest = edits[source, j] + (word != NO_WORD)
            if j and word != NO_WORD:
                fewest = min(
                    fewest, edits[source, j - 1] + (word != reference[j - 1]), edits[target, j - 1] + 1
                )
            edits[target, j] = min(edits[target, j], fewest)
    return edits[max(rows[END], 0), len(reference)]


@kernel
def _edge_posteriors(edges: np.ndarray, gains: np.ndarray, nodes: int) -> np.ndarray:
    """exp(alpha[source] + gain + beta[target] - alpha[END]), by forward and backward sums."""
    alpha, beta, posteriors = np.full(nodes, -np.inf), np.full(nodes, -np.inf), np.empty(len(edges))
    alpha[ORIGIN] = beta[END] = 0.0
    for index in range(len(edges)):
        source, target = edges[index]["source"], edges[index]["target"]
        alpha[target] = log_add(alpha[target], alpha[source] + gains[index])
    for index in range(len(edges) - 1, -1, -1):
        source, target = edges[index]["source"], edges[index]["target"]
        beta[source] = log_add(beta[source], gains[index] + beta[target])
        posteriors[index] = np.exp(alpha[source] + gains[index] + beta[target] - alpha[END])
    return posteriors

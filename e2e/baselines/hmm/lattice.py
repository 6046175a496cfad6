"""Word lattices: n-best paths, word posteriors and confidences, the oracle error, and phrase search."""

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
"""A word or silence that ends before `frame`. `score` is that of the best path up to the edge's end."""
ORIGIN = 0  # the start node
END = 1  # the final node

_POSTERIOR_SCALE = 0.6  # neighbouring frames are not independent, so unscaled posteriors are overconfident
_MIN_EDGE_POSTERIOR = 1e-6


class WordSpan(NamedTuple):
    """A word id, and its frames from `start` up to but not including `end`."""

    word: int
    start: int
    end: int


class LatticePath(NamedTuple):
    """A path through a lattice: its total score, and its words without the silences."""

    score: float
    spans: tuple[WordSpan, ...]

    @property
    def words(self) -> tuple[int, ...]:
        return tuple(span.word for span in self.spans)


class Detour(NamedTuple):
    """A local alternative to the best path: `edges` replace that path's edges [first:end]."""

    first: int
    end: int
    edges: tuple[int, ...]


class WordLattice:
    """A word lattice, given as an array of `EDGE` records in topological order.

    Edges from which the final node cannot be reached are dropped.
    """

    def __init__(self, edges: np.ndarray) -> None:
        nodes = int(edges["target"].max(initial=END)) + 1
        self.edges = edges = edges[_reaching_end(edges, nodes)]
        self._forward_scores = np.full(nodes, -np.inf)
        self._forward_scores[ORIGIN] = 0.0
        np.maximum.at(self._forward_scores, edges["target"], edges["score"])
        frames = np.zeros(nodes, np.int32)
        frames[edges["target"]] = edges["frame"]
        self._start_frames = frames[edges["source"]]
        self.edge_scores = edges["score"] - self._forward_scores[edges["source"]]
        """Each edge's own score: what it adds to the score of a path."""

    def __bool__(self) -> bool:
        """Whether any path reaches the end."""
        return len(self.edges) > 0

    def paths(self) -> Iterator[LatticePath]:
        """Yield the best path of each distinct word sequence, best first.

        This is an A* search backwards from the final node, with the forward Viterbi scores as an exact
        heuristic.
        """
        order = np.argsort(self.edges["target"], kind="stable")
        targets = self.edges["target"][order]
        queue: list[tuple[float, int, tuple[WordSpan, ...]]] = [(-float(self._forward_scores[END]), END, ())]
        seen = set()
        while queue:
            cost, node, spans = heapq.heappop(queue)
            if (key := (node, tuple(span.word for span in spans))) in seen:
                continue
            seen.add(key)
            if node == ORIGIN:
                yield LatticePath(-cost, spans)
            incoming = order[slice(*np.searchsorted(targets, np.array([node, node + 1], np.int32)))]
            for (source, _, word, frame, score), start in zip(
                self.edges[incoming].tolist(), self._start_frames[incoming].tolist(), strict=True
            ):
                extended = spans if word == NO_WORD else (WordSpan(word, start, frame), *spans)
                heapq.heappush(queue, (cost + (float(self._forward_scores[node]) - score), source, extended))

    def detours(self) -> Iterator[Detour]:
        """Yield the detours that change the words of the best path, best first.

        Each is the best path through some edge, from where it leaves the best path to where it rejoins it.
        """
        best_in, best_out, backward = self._links
        sources, targets = self.edges["source"].tolist(), self.edges["target"].tolist()
        positions = {ORIGIN: 0} | {
            targets[edge]: position for position, edge in enumerate(self._best_edges, 1)
        }
        covered = set(self._best_edges)
        seen = {self.best_path_with([]).words}
        for edge in np.argsort(-self.edges["score"] - backward[self.edges["target"]], kind="stable").tolist():
            if edge in covered:
                continue
            edges = [edge]
            while sources[edges[0]] not in positions:
                edges.insert(0, int(best_in[sources[edges[0]]]))
            while targets[edges[-1]] not in positions:
                edges.append(int(best_out[targets[edges[-1]]]))
            detour = Detour(positions[sources[edges[0]]], positions[targets[edges[-1]]], tuple(edges))
            covered.update(edges)
            if (words := self.best_path_with([detour]).words) not in seen:
                seen.add(words)
                yield detour

    def best_path_with(self, detours: Sequence[Detour]) -> LatticePath:
        """Return the best path with `detours` applied. They must be in order, and must not overlap."""
        edges = list(self._best_edges)
        for first, end, replacement in reversed(detours):
            edges[first:end] = replacement
        columns = self.edges["word"][edges], self._start_frames[edges], self.edges["frame"][edges]
        spans = map(WordSpan, *(column.tolist() for column in columns))
        return LatticePath(
            float(self.edge_scores[edges].sum()), tuple(span for span in spans if span.word != NO_WORD)
        )

    def oracle_errors(self, reference: Sequence[int]) -> int:
        """Return the smallest edit distance between any path and the `reference` word ids."""
        return int(
            _oracle_edit_distance(self.edges, np.array(reference, np.int64), len(self._forward_scores))
        )

    def confidence(self, span: WordSpan) -> float:
        """Return a word's confidence: its highest frame posterior within its span (Wessel et al., 2001)."""
        same = np.flatnonzero(self.edges["word"] == span.word)
        frames = np.arange(span.start, span.end)[:, None]
        covers = (self._start_frames[same] <= frames) & (frames < self.edges["frame"][same])
        return min(float((covers @ self._posteriors[same]).max()), 1.0)

    def occurrences(self, words: Sequence[int]) -> Iterator[tuple[int, int, float]]:
        """Yield the start frame, end frame and posterior of each occurrence of the phrase `words`.

        Paths differ a little in their times. An occurrence takes the times of its likeliest span, and the
        summed posterior of all spans that cover the middle of that one.
        """
        spans = self._phrase_posteriors(words)
        while spans:
            start, end = max(spans, key=spans.__getitem__)
            same = [span for span in spans if span[0] <= (start + end) / 2 < span[1]]
            yield start, end, min(sum(map(spans.pop, same)), 1.0)

    def _phrase_posteriors(self, words: Sequence[int]) -> dict[tuple[int, int], float]:
        """Return the posterior of the phrase `words` for each exact (start frame, end frame)."""
        spans: dict[tuple[int, int], float] = defaultdict(float)
        if not self._likely_edges_by_word.keys() >= set(words):
            return spans
        # flows[node][matched, start] is the posterior of reaching the node with so many of the words.
        flows: dict[int, dict[tuple[int, int], float]] = defaultdict(lambda: defaultdict(float))
        for index in sorted(
            index for word in {NO_WORD, *words} for index in self._likely_edges_by_word.get(word, ())
        ):
            source, target, word, frame, _ = self.edges[index].tolist()
            node_posterior = self._node_posteriors[source]
            for (matched, start), flow in [
                ((0, int(self._start_frames[index])), node_posterior),
                *flows[source].items(),
            ]:
                if word == words[matched] or (word == NO_WORD and matched):
                    now_matched = matched if word == NO_WORD else matched + 1
                    flow = float(flow * self._posteriors[index] / node_posterior)
                    if now_matched == len(words):
                        spans[start, frame] += flow
                    else:
                        flows[target][now_matched, start] += flow
        return spans

    @cached_property
    def _links(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return _viterbi_links(self.edges, self.edge_scores, self._forward_scores)

    @cached_property
    def _best_edges(self) -> list[int]:
        """The edges of the best path, in order."""
        edges = [int(self._links[0][END])]
        while (node := self.edges["source"][edges[-1]]) != ORIGIN:
            edges.append(int(self._links[0][node]))
        return edges[::-1]

    @cached_property
    def _likely_edges_by_word(self) -> dict[int, list[int]]:
        """The indices of each word's edges, without those whose posterior is negligible."""
        edges = defaultdict(list)
        for index in np.flatnonzero(self._posteriors > _MIN_EDGE_POSTERIOR).tolist():
            edges[int(self.edges["word"][index])].append(index)
        return edges

    @cached_property
    def _node_posteriors(self) -> np.ndarray:
        return np.bincount(self.edges["source"], self._posteriors)

    @cached_property
    def _posteriors(self) -> np.ndarray:
        return _edge_posteriors(self.edges, _POSTERIOR_SCALE * self.edge_scores, len(self._forward_scores))


@kernel
def _reaching_end(edges: np.ndarray, nodes: int) -> np.ndarray:
    """Return a mask of the edges from which the final node can be reached."""
    useful = np.zeros(len(edges), np.bool_)
    reaches = np.zeros(nodes, np.bool_)
    reaches[END] = True
    for index in range(len(edges) - 1, -1, -1):
        if reaches[edges[index]["target"]]:
            useful[index] = reaches[edges[index]["source"]] = True
    return useful


@kernel
def _viterbi_links(
    edges: np.ndarray, edge_scores: np.ndarray, best: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each node's best incoming edge, best outgoing edge, and best score to the final node."""
    best_in = np.full(len(best), -1)
    best_out = np.full(len(best), -1)
    backward = np.full(len(best), -np.inf)
    backward[END] = 0.0
    for index in range(len(edges) - 1, -1, -1):
        source, target = edges[index]["source"], edges[index]["target"]
        if edges[index]["score"] == best[target]:
            best_in[target] = index
        if edge_scores[index] + backward[target] >= backward[source]:
            best_out[source] = index
            backward[source] = edge_scores[index] + backward[target]
    return best_in, best_out, backward


@kernel
def _oracle_edit_distance(edges: np.ndarray, reference: np.ndarray, nodes: int) -> int:
    """Return the edit distance between the reference and the lattice path that is closest to it.

    edits[node, j] is Levenshtein's distance from the nearest path into the node to reference[:j].
    """
    rows = np.full(nodes, -1)  # most nodes led nowhere, and need no row
    count = 1
    rows[ORIGIN] = 0
    for index in range(len(edges)):
        if rows[edges[index]["target"]] < 0:
            rows[edges[index]["target"]] = count
            count = count + 1
    edits = np.full((count, len(reference) + 1), 1 << 30, np.int32)
    for j in range(len(reference) + 1):
        edits[0, j] = j
    for index in range(len(edges)):
        source = rows[edges[index]["source"]]
        target = rows[edges[index]["target"]]
        word = edges[index]["word"]
        for j in range(len(reference) + 1):
            fewest = edits[source, j] + (word != NO_WORD)  # an insertion, which is free for silence
            if j and word != NO_WORD:
                fewest = min(
                    fewest, edits[source, j - 1] + (word != reference[j - 1]), edits[target, j - 1] + 1
                )
            edits[target, j] = min(edits[target, j], fewest)
    return edits[max(rows[END], 0), len(reference)]


@kernel
def _edge_posteriors(edges: np.ndarray, edge_scores: np.ndarray, nodes: int) -> np.ndarray:
    """Return each edge's posterior, exp(alpha[source] + score + beta[target] - alpha[END])."""
    alpha = np.full(nodes, -np.inf)
    beta = np.full(nodes, -np.inf)
    posteriors = np.empty(len(edges))
    alpha[ORIGIN] = beta[END] = 0.0
    for index in range(len(edges)):
        source, target = edges[index]["source"], edges[index]["target"]
        alpha[target] = log_add(alpha[target], alpha[source] + edge_scores[index])
    for index in range(len(edges) - 1, -1, -1):
        source, target = edges[index]["source"], edges[index]["target"]
        beta[source] = log_add(beta[source], edge_scores[index] + beta[target])
        posteriors[index] = np.exp(alpha[source] + edge_scores[index] + beta[target] - alpha[END])
    return posteriors

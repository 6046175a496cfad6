"""Word lattices: the best word sequences in one, and the posterior of each word."""

import heapq
from collections.abc import Iterator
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


class Span(NamedTuple):
    word: int
    start: int
    end: int


class Lattice:
    """Every edge into a node comes before those out of it. Edges that lead nowhere are dropped."""

    def __init__(self, edges: np.ndarray) -> None:
        nodes = int(edges["target"].max(initial=END)) + 1
        self._edges = edges = edges[_reaching_end(edges, nodes)]
        self._best = np.full(nodes, -np.inf)
        self._best[ORIGIN] = 0.0
        np.maximum.at(self._best, edges["target"], edges["score"])
        frames = np.zeros(nodes, np.int32)
        frames[edges["target"]] = edges["frame"]
        self._starts = frames[edges["source"]]

    def __bool__(self) -> bool:
        """Whether any path reaches the end."""
        return len(self._edges) > 0

    def paths(self) -> Iterator[tuple[float, tuple[Span, ...]]]:
        """The best path of each word sequence, best first: A* from the end, whose estimates are exact."""
        order = np.argsort(self._edges["target"], kind="stable")
        targets = self._edges["target"][order]
        queue: list[tuple[float, int, tuple[Span, ...]]] = [(-float(self._best[END]), END, ())]
        seen = set()
        while queue:
            cost, node, spans = heapq.heappop(queue)
            if (key := (node, tuple(span.word for span in spans))) in seen:
                continue
            seen.add(key)
            if node == ORIGIN:
                yield -cost, spans
            into = order[slice(*np.searchsorted(targets, np.array([node, node + 1], np.int32)))]
            for (source, _, word, frame, score), start in zip(
                self._edges[into].tolist(), self._starts[into].tolist(), strict=True
            ):
                longer = spans if word == NO_WORD else (Span(word, start, frame), *spans)
                heapq.heappush(queue, (cost + (float(self._best[node]) - score), source, longer))

    def confidence(self, span: Span) -> float:
        """The highest posterior, over the span's frames, that the frame belongs to its word."""
        same = np.flatnonzero(self._edges["word"] == span.word)
        frames = np.arange(span.start, span.end)[:, None]
        covers = (self._starts[same] <= frames) & (frames < self._edges["frame"][same])
        return min(float((covers @ self._posteriors[same]).max()), 1.0)

    @cached_property
    def _posteriors(self) -> np.ndarray:
        gains = _POSTERIOR_SCALE * (self._edges["score"] - self._best[self._edges["source"]])
        return _edge_posteriors(self._edges, gains, len(self._best))


@kernel
def _reaching_end(edges: np.ndarray, nodes: int) -> np.ndarray:
    useful, reaches = np.zeros(len(edges), np.bool_), np.zeros(nodes, np.bool_)
    reaches[END] = True
    for index in range(len(edges) - 1, -1, -1):
        if reaches[edges[index]["target"]]:
            useful[index] = reaches[edges[index]["source"]] = True
    return useful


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

"""Training graphs: a transcript's HMM, with all pronunciation variants and optional silence between words."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from e2e.baselines.hmm.lexicon import SILENCE, Pronunciation

LEFT, UNIT, RIGHT, POSITION, STATE = range(5)
"""The columns of an array of contexts. The first four are a `Triphone`."""
INSIDE, FIRST, LAST, ALONE = range(4)
"""A unit's position in its word: internal, initial, final, or the word's only unit."""
_WORD_POSITIONS = {(False, False): INSIDE, (True, False): FIRST, (False, True): LAST, (True, True): ALONE}
"""The position of a unit, by whether it is its word's first and whether it is its word's last."""
SILENCE_STATES = 3
NO_WORD = -1
_START = -1  # the source of the arcs by which a path begins, in place of an HMM's index
_UNREACHABLE_FRAMES = 2**30


class Triphone(NamedTuple):
    """A unit (phone, letter or word) with its left and right context and its position in the word."""

    left: int
    unit: int
    right: int
    position: int


SILENCE_TRIPHONE = Triphone(SILENCE, SILENCE, SILENCE, ALONE)


class TrainingGraph(NamedTuple):
    """The HMM of one transcript, for training and forced alignment. States are in topological order.

    Attributes:
        offsets, targets: State s has a self-loop, and arcs to targets[offsets[s]:offsets[s + 1]].
        starts: The states in which a path may begin.
        remaining: The fewest frames that must follow each state. A path may end where this is 0.
        contexts: [states, 5], each state's triphone and its index within the triphone's HMM.
        words: The index in the transcript of each state's word, or `NO_WORD` for silence.
    """

    offsets: np.ndarray
    targets: np.ndarray
    starts: np.ndarray
    remaining: np.ndarray
    contexts: np.ndarray
    words: np.ndarray

    @property
    def min_frames(self) -> int:
        """The fewest frames that a path takes."""
        return int(self.remaining[self.starts].min()) + 1


@dataclass(frozen=True)
class Topology:
    """The HMM topology: `states` left-to-right states for each unit, context-dependent if `triphones`."""

    states: int
    triphones: bool
    silence_states: int = SILENCE_STATES

    def length(self, unit: int) -> int:
        """Return the number of states of a unit."""
        return self.silence_states if unit == SILENCE else self.states

    def as_context(self, unit: int) -> int:
        """Return the context that a unit gives its neighbours. Monophones always have silence as context."""
        return unit if self.triphones else SILENCE

    def triphone(
        self, pronunciation: Pronunciation, index: int, before: int = SILENCE, after: int = SILENCE
    ) -> Triphone:
        """Return the triphone of a word's unit at `index`, given the word's cross-word contexts."""
        is_first = index == 0
        is_last = index == len(pronunciation) - 1
        left = before if is_first else self.as_context(pronunciation[index - 1])
        right = after if is_last else self.as_context(pronunciation[index + 1])
        position = _WORD_POSITIONS[is_first, is_last]
        return Triphone(left, pronunciation[index], right, position)

    def contexts(self, triphones: Sequence[Triphone]) -> np.ndarray:
        """Return the contexts [states, 5] of all the states of the `triphones`, in order."""
        lengths = np.array([self.length(triphone.unit) for triphone in triphones])
        states = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        return np.column_stack([np.repeat(triphones, lengths, axis=0), states]).astype(np.int32)


def transcript_graph(words: Sequence[Sequence[Pronunciation]], topology: Topology) -> TrainingGraph:
    """Build the training graph of a transcript. `words` holds each word's pronunciation variants."""
    builder = _TrainingGraphBuilder(topology)
    # ends[last, following] lists the HMMs that end the words so far in the unit `last`, and that have the
    # right context `following`.
    ends = {(SILENCE, following): [_START] for following in _first_units(words[:1], topology)}
    for number, pronunciations in enumerate(words):
        silence = builder.add(SILENCE_TRIPHONE, NO_WORD, _before_silence(ends))
        for following in _first_units([pronunciations], topology):
            ends[SILENCE, following] = [*ends.get((SILENCE, following), ()), silence]
        right_contexts = _first_units(words[number + 1 : number + 2], topology)
        new_ends: dict[tuple[int, int], list[int]] = {}
        for pronunciation in pronunciations:
            for after, hmm in builder.add_word(pronunciation, number, ends, right_contexts):
                new_ends.setdefault((topology.as_context(pronunciation[-1]), after), []).append(hmm)
        ends = new_ends
    finals = _before_silence(ends)
    return builder.graph([*finals, builder.add(SILENCE_TRIPHONE, NO_WORD, finals)])


def _first_units(words: Sequence[Sequence[Pronunciation]], topology: Topology) -> list[int]:
    """Return the right contexts that the preceding word needs: silence, and these words' first units."""
    return sorted(
        {SILENCE} | {topology.as_context(pronunciation[0]) for word in words for pronunciation in word}
    )


def _before_silence(ends: dict[tuple[int, int], list[int]]) -> list[int]:
    """Return the HMMs in `ends` whose right context is silence."""
    return [hmm for (_, after), hmms in ends.items() if after == SILENCE for hmm in hmms]


class _TrainingGraphBuilder:
    """Collects triphone HMMs in topological order, and expands them into states."""

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self.triphones: list[Triphone] = []
        self.words: list[int] = []
        self.arcs: list[tuple[int, int]] = []

    def add(self, triphone: Triphone, word: int, sources: Sequence[int]) -> int:
        """Add one HMM with arcs from the HMMs `sources`, and return its index."""
        hmm = len(self.triphones)
        self.triphones.append(triphone)
        self.words.append(word)
        self.arcs += [(source, hmm) for source in sources]
        return hmm

    def add_word(
        self,
        pronunciation: Pronunciation,
        word: int,
        ends: dict[tuple[int, int], list[int]],
        right_contexts: Sequence[int],
    ) -> Iterator[tuple[int, int]]:
        """Add one pronunciation, and yield (right context, HMM) for each copy of its last unit.

        ends[before, first] are the HMMs that end in the unit `before` and expect the unit `first` next.
        """
        first = self.topology.as_context(pronunciation[0])
        entries = [(before, hmms) for (before, expected), hmms in ends.items() if expected == first]
        for index in range(len(pronunciation) - 1):
            layer = [
                self.add(self.topology.triphone(pronunciation, index, before), word, sources)
                for before, sources in entries
            ]
            entries = [(SILENCE, layer)]
        for (before, sources), after in product(entries, right_contexts):
            yield (
                after,
                self.add(
                    self.topology.triphone(pronunciation, len(pronunciation) - 1, before, after),
                    word,
                    sources,
                ),
            )

    def graph(self, finals: Sequence[int]) -> TrainingGraph:
        lengths = np.array([self.topology.length(triphone.unit) for triphone in self.triphones])
        last_states = np.cumsum(lengths) - 1
        first_states = last_states - lengths + 1
        frames_after = [0 if hmm in finals else _UNREACHABLE_FRAMES for hmm in range(len(lengths))]
        for source, target in reversed(self.arcs):
            if source != _START:
                frames_after[source] = min(frames_after[source], frames_after[target] + int(lengths[target]))

        # Expand the arcs between HMMs into arcs between states, and sort those by their source.
        sources, targets = np.array(self.arcs).T
        states = np.arange(lengths.sum())
        inner_states = np.delete(states, last_states)
        is_between_hmms = sources != _START
        arc_sources = np.concatenate([inner_states, last_states[sources[is_between_hmms]]])
        arc_targets = np.concatenate([inner_states + 1, first_states[targets[is_between_hmms]]])
        order = np.argsort(arc_sources, kind="stable")
        arrays = (
            np.searchsorted(arc_sources[order], np.arange(len(states) + 1)),
            arc_targets[order],
            first_states[targets[~is_between_hmms]],
            np.repeat(last_states + frames_after, lengths) - states,
            self.topology.contexts(self.triphones),
            np.repeat(self.words, lengths),
        )
        return TrainingGraph(*(array.astype(np.int32) for array in arrays))

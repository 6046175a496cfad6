"""The states of a hybrid HMM at a lower frame rate (Pundak and Sainath, 2016).

A frame lasts about 30 ms, so a phone has one state in place of three. New decision trees tie those
context-dependent phones, and are grown on the alignments of a GMM system.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from e2e.baselines.hmm.acoustics import AcousticModel
from e2e.baselines.hmm.graph import STATE, UNIT, Topology
from e2e.baselines.hmm.lexicon import SILENCE
from e2e.baselines.hmm.tying import StateTying, default_leaves, grow_trees
from lm.support.atomic import atomic_path

_FRAME_SECONDS = 0.03
_SEGMENT_POSITIONS = np.array([1, 3, 5]) / 6  # the trees see the features at these points of a state


@dataclass(frozen=True)
class LowFrameRateStates:
    """The senones of a hybrid HMM, and their statistics in the training set.

    Attributes:
        frames: [senones], the number of aligned frames of each.
        bigram: [senones, senones], how often each is followed by each other.
    """

    tying: StateTying
    frames: np.ndarray
    bigram: np.ndarray

    @classmethod
    def estimate(
        cls,
        model: AcousticModel,
        alignments: Iterable[np.ndarray],
        sample: Iterable[tuple[np.ndarray, np.ndarray]],
    ) -> "LowFrameRateStates":
        """Tie the states, and count them.

        Args:
            model: The GMM system.
            alignments: For each training utterance, the context of each frame under `model`, [frames, 5].
            sample: The alignments and the features of the utterances that the trees are grown on.
        """
        segments = [_segments(model, alignment) for alignment in alignments]
        topology = low_frame_rate_topology(model)
        tying = StateTying.monophones(len(model.lexicon.units) + 1, topology)
        if topology.triphones:
            total_frames = sum(durations.sum() for _, durations in segments) / _frames_per_output(model)
            tying = _tied(tying, model, sample, default_leaves(total_frames))
        frames = np.zeros(tying.size)
        bigram = np.zeros((tying.size, tying.size), np.float32)
        for contexts, durations in segments:
            senones = tying.senones(contexts)
            np.add.at(frames, senones, durations)
            np.add.at(bigram, (senones[:-1], senones[1:]), senones[:-1] != senones[1:])
        return cls(tying, frames, bigram)

    @property
    def log_priors(self) -> np.ndarray:
        """The log prior probability of each senone. One that was never seen counts as an average one."""
        counts = np.where(self.frames > 0, self.frames, self.frames.mean())
        return np.log(counts / counts.sum()).astype(np.float32)

    def save(self, path: Path) -> None:
        with atomic_path(path) as temporary, temporary.open("wb") as file:
            np.savez_compressed(file, frames=self.frames, bigram=self.bigram, **vars(self.tying))

    @classmethod
    def load(cls, path: Path) -> "LowFrameRateStates":
        with np.load(path) as arrays:
            tying = StateTying(arrays["roots"], arrays["nodes"], arrays["questions"])
            return cls(tying, arrays["frames"], arrays["bigram"])


def low_frame_rate_topology(model: AcousticModel) -> Topology:
    """Return the topology in which a unit has about the same minimum duration as in the GMM system."""
    states = math.ceil(model.topology.states / _frames_per_output(model))
    return Topology(states, model.topology.triphones, silence_states=1)


def low_frame_rate_contexts(model: AcousticModel, contexts: np.ndarray) -> np.ndarray:
    """Return the GMM system's contexts [frames, 5], with the states of `low_frame_rate_topology`."""
    states = contexts[:, STATE] * low_frame_rate_topology(model).states // model.topology.states
    merged = contexts.copy()
    merged[:, STATE] = np.where(contexts[:, UNIT] == SILENCE, 0, states)
    return merged


def _frames_per_output(model: AcousticModel) -> int:
    return max(1, round(_FRAME_SECONDS / model.frontend.config.frame_seconds))


def _segments(model: AcousticModel, alignment: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the context [segments, 5] and the number of frames of each stay in one of the new states."""
    contexts = low_frame_rate_contexts(model, alignment)
    starts = np.flatnonzero(np.diff(contexts, axis=0, prepend=-1).any(axis=1))
    return contexts[starts], np.diff(starts, append=len(contexts))


def _tied(
    monophones: StateTying, model: AcousticModel, sample: Iterable[tuple[np.ndarray, np.ndarray]], leaves: int
) -> StateTying:
    """Grow trees over whole segments, each described by three of its frames (Senior et al., 2015)."""
    sums: dict[bytes, np.ndarray] = {}
    for alignment, features in sample:
        contexts, durations = _segments(model, alignment)
        starts = durations.cumsum() - durations
        frames = starts[:, None] + (durations[:, None] * _SEGMENT_POSITIONS).astype(int)
        vectors = np.hstack([features[column] for column in frames.T], dtype=np.float64)
        weights = durations[:, None] / _frames_per_output(model)
        rows = weights * np.column_stack([np.ones(len(vectors)), vectors, vectors**2])
        for context, row in zip(contexts.astype(np.int32), rows, strict=True):
            sums[context.tobytes()] = sums.get(context.tobytes(), 0) + row
    seen = np.stack([np.frombuffer(context, np.int32) for context in sums])
    statistics = np.stack(list(sums.values()))
    mean, square = np.split(statistics[:, 1:].sum(axis=0) / statistics[:, 0].sum(), 2)
    return grow_trees(monophones, seen, statistics, leaves, 0.01 * (square - mean**2) + 1e-10)

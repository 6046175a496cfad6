"""The HMM's acoustic model: lexicon, topology, state tying, feature pipeline and state likelihoods."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from e2e.audio.reading import Clip
from e2e.baselines.hmm.gmm import Gmm, SenoneScorer, moments
from e2e.baselines.hmm.graph import Topology, TrainingGraph, transcript_graph
from e2e.baselines.hmm.lexicon import Lexicon
from e2e.baselines.hmm.transforms import spliced, transformed
from e2e.baselines.hmm.tying import StateTying
from e2e.frontend.classic import FeatureConfig, extract
from e2e.frontend.classic.features import deltas

if TYPE_CHECKING:
    from e2e.baselines.hmm.network import SenoneClassifier

GMM_ACOUSTIC_SCALE = 0.07
HYBRID_ACOUSTIC_SCALE = 0.3
"""Acoustic scores are scaled so that an LM weight near 1 is right, as it is for the other recognisers."""


@dataclass(frozen=True)
class HmmFrontend:
    """The feature pipeline: static features with deltas, or spliced and projected by LDA+MLLT.

    `projection` is the LDA+MLLT transform. Without one, deltas are appended.
    """

    config: FeatureConfig
    projection: np.ndarray | None = None

    def statics(self, clips: Sequence[Clip], sample_rate: int) -> list[np.ndarray]:
        """Return each clip's static features [frames, dims], such as MFCCs without deltas."""
        return extract(clips, sample_rate, replace(self.config, deltas=0))

    def features(self, statics: np.ndarray) -> np.ndarray:
        """Return the features that the GMMs model, before any speaker adaptation."""
        if self.projection is not None:
            context_frames = (self.projection.shape[1] - 1) // statics.shape[1] // 2
            return transformed(spliced(statics, context_frames), self.projection)
        parts = [statics]
        for _ in range(self.config.deltas):
            parts.append(deltas(parts[-1], self.config.delta_reach) if len(statics) else statics)
        return np.hstack(parts, dtype=np.float32)


@dataclass(frozen=True)
class Tandem:
    """The GMMs of a tandem system (Hermansky, Ellis and Sharma, 2000).

    They model the acoustic features joined with a network's hidden states, reduced by the LDA+MLLT
    `projection`.
    """

    projection: np.ndarray
    gmm: Gmm


@dataclass(frozen=True)
class HmmSet(ABC):
    """What the decoder needs of any acoustic model: its HMMs, and the scores of their senones."""

    lexicon: Lexicon
    topology: Topology
    tying: StateTying

    @property
    @abstractmethod
    def scorer(self) -> SenoneScorer:
        """The emission and transition scores of the senones."""

    @property
    @abstractmethod
    def scale(self) -> float:
        """The acoustic scale, by which log-likelihoods are multiplied in decoding."""

    @property
    @abstractmethod
    def gmm_system(self) -> "AcousticModel":
        """The model itself, or the GMM system that a hybrid was trained from."""

    def graph(self, words: Sequence[str]) -> TrainingGraph:
        """Return the training graph of a transcript, for forced alignment."""
        return transcript_graph([self.lexicon.pronounce_or_garbage(word) for word in words], self.topology)


@dataclass(frozen=True)
class AcousticModel(HmmSet):
    """A GMM system: everything that turns MFCCs or other classic features into log-likelihoods of senones.

    Attributes:
        gmm: The maximum-likelihood GMMs. After speaker-adaptive training (SAT) they expect fMLLR features.
        unadapted: A SAT system's speaker-independent GMMs, for the first pass (Kaldi's alignment model).
        network: Scores the senones in a hybrid system, and supplies features in a tandem system.
        tandem: The GMMs that score the senones in a tandem system.
        refined: A SAT system's GMMs after MMI training or MAP adaptation. They score the senones, while
            `gmm` still estimates the fMLLR transforms.
    """

    frontend: HmmFrontend
    gmm: Gmm
    unadapted: Gmm | None = None
    network: "SenoneClassifier | None" = None
    tandem: Tandem | None = None
    refined: Gmm | None = None

    @property
    def is_hybrid(self) -> bool:
        return self.network is not None and self.tandem is None

    @property
    def mixtures(self) -> Gmm:
        """The GMMs that score the senones. A hybrid system uses its network instead."""
        return self.tandem.gmm if self.tandem else self.refined or self.gmm

    def with_mixtures(self, gmm: Gmm) -> "AcousticModel":
        """Return a copy of the model in which `gmm` replaces `mixtures`."""
        if self.tandem:
            return replace(self, tandem=replace(self.tandem, gmm=gmm))
        return replace(self, refined=gmm) if self.unadapted else replace(self, gmm=gmm)

    @cached_property
    def scorer(self) -> SenoneScorer:
        if self.network and self.is_hybrid:
            return self.network.scorer(self.gmm.scorer)
        return self.mixtures.scorer

    @property
    def scale(self) -> float:
        return HYBRID_ACOUSTIC_SCALE if self.is_hybrid else GMM_ACOUSTIC_SCALE

    @property
    def gmm_system(self) -> "AcousticModel":
        return self

    def inputs(self, features: np.ndarray) -> np.ndarray:
        """Return the [frames, width] array that `scorer` scores, from the (adapted) features."""
        if self.network is None:
            return moments(features)
        if self.tandem is None:
            return self.network.inputs(features)
        return moments(
            transformed(np.hstack([features, self.network.states(features)]), self.tandem.projection)
        )

"""The acoustic model: from audio to the inputs that the search scores."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from e2e.audio.reading import Clip
from e2e.baselines.hmm.gmm import Gmm, Scorer, moments
from e2e.baselines.hmm.graph import Graph, Topology, transcript_graph
from e2e.baselines.hmm.lexicon import Lexicon
from e2e.baselines.hmm.transforms import spliced, transformed
from e2e.baselines.hmm.tying import Tying
from e2e.frontend.classic import FeatureConfig, extract
from e2e.frontend.classic.features import deltas

if TYPE_CHECKING:
    from e2e.baselines.hmm.network import Network

GMM_SCALE, HYBRID_SCALE = 0.07, 0.3
"""Acoustic scores are scaled so that an LM weight near 1 is right, as it is for the other recognisers."""


@dataclass(frozen=True)
class Frontend:
    """Static features with their deltas or, given a `projection`, spliced and projected in their place."""

    config: FeatureConfig
    projection: np.ndarray | None = None

    def statics(self, clips: Sequence[Clip], sample_rate: int) -> list[np.ndarray]:
        return extract(clips, sample_rate, replace(self.config, deltas=0))

    def features(self, statics: np.ndarray) -> np.ndarray:
        if self.projection is not None:
            reach = (self.projection.shape[1] - 1) // statics.shape[1] // 2
            return transformed(spliced(statics, reach), self.projection)
        parts = [statics]
        for _ in range(self.config.deltas):
            parts.append(deltas(parts[-1], self.config.delta_reach) if len(statics) else statics)
        return np.hstack(parts, dtype=np.float32)


@dataclass(frozen=True)
class Tandem:
    """Mixtures over the features and, beside them, a network's states, all through `projection`."""

    projection: np.ndarray
    gmm: Gmm


@dataclass(frozen=True)
class AcousticModel:
    """If there is an `unadapted` model for a first pass, `gmm` expects features adapted to the speaker.

    A `network` scores the senones in place of `gmm`, or feeds `tandem`, which does. So do mixtures
    that are `refined` by MMI or MAP, while `gmm` still finds each speaker's transform.
    """

    lexicon: Lexicon
    topology: Topology
    tying: Tying
    frontend: Frontend
    gmm: Gmm
    unadapted: Gmm | None = None
    network: "Network | None" = None
    tandem: Tandem | None = None
    refined: Gmm | None = None

    @property
    def is_hybrid(self) -> bool:
        return self.network is not None and self.tandem is None

    @property
    def mixtures(self) -> Gmm:
        """Those that score the `inputs`, unless it is a hybrid."""
        return self.tandem.gmm if self.tandem else self.refined or self.gmm

    def with_mixtures(self, gmm: Gmm) -> "AcousticModel":
        if self.tandem:
            return replace(self, tandem=replace(self.tandem, gmm=gmm))
        return replace(self, refined=gmm) if self.unadapted else replace(self, gmm=gmm)

    @cached_property
    def scorer(self) -> Scorer:
        if self.network and self.is_hybrid:
            return self.network.scorer(self.gmm.scorer)
        return self.mixtures.scorer

    @property
    def scale(self) -> float:
        return HYBRID_SCALE if self.is_hybrid else GMM_SCALE

    def graph(self, words: Sequence[str]) -> Graph:
        return transcript_graph([self.lexicon.spell_or_stand_in(word) for word in words], self.topology)

    def inputs(self, features: np.ndarray) -> np.ndarray:
        """What `scorer` takes."""
        if self.network is None:
            return moments(features)
        if self.tandem is None:
            return self.network.inputs(features)
        return moments(
            transformed(np.hstack([features, self.network.states(features)]), self.tandem.projection)
        )

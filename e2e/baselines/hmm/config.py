"""Which HMM system to train."""

import math
from dataclasses import dataclass, field
from typing import Literal

from e2e.frontend.classic import FeatureConfig
from e2e.frontend.classic.config import check_fields
from lm.support.errors import InputError

SYSTEMS = ("mono", "tri", "lda", "sat", "hybrid", "tandem")


@dataclass(frozen=True)
class NetworkConfig:
    """The Conformer of the hybrid and tandem systems.

    Args:
        width: channels in each block
        blocks: number of blocks
        epochs: passes over the training data
        learning_rate: the peak, after warm-up
        dropout: applied to each layer's output
    """

    width: int = 96
    blocks: int = 3
    epochs: int = 12
    learning_rate: float = 3e-3
    dropout: float = 0.1

    def __post_init__(self) -> None:
        check_fields(
            self,
            width=(8, 4096),
            blocks=(1, 64),
            epochs=(1, 10_000),
            learning_rate=(1e-9, 1),
            dropout=(0, 0.9),
        )


@dataclass(frozen=True)
class HmmConfig:
    """An HMM recogniser. What is null is chosen from the data.

    Args:
        system: the last stage: monophones, tied triphones, LDA with MLLT, speaker adaptation, or a network
        units: what has an HMM; auto is phones with a lexicon, words if they are few, else letters
        states: states in the HMM of a unit
        leaves: tied states of the triphones
        gaussians: Gaussians in all the mixtures together
        method: count over all paths, or over the best one
        iterations: re-estimations in each stage
        variance_floor: no variance falls below this share of the data's
        splice: frames on each side that LDA sees
        lda_dims: dimensions that LDA keeps
        lm_order: order of the n-gram of the transcripts, which decodes when no other is given
        max_hours: train on an even sample of this size if there is more audio
        seed: for splitting Gaussians and for the network
        guess: whether to learn spelling to sound from the lexicon, for the words that it lacks
        mmi: iterations of discriminative training after the last stage; 2 are usually enough
    """

    system: Literal["mono", "tri", "lda", "sat", "hybrid", "tandem"] = "sat"
    units: Literal["auto", "phones", "letters", "words", "characters"] = "auto"
    states: int | None = None
    leaves: int | None = None
    gaussians: int | None = None
    method: Literal["baum-welch", "viterbi"] = "viterbi"
    iterations: int = 12
    variance_floor: float = 0.3
    splice: int = 4
    lda_dims: int = 40
    lm_order: int = 3
    max_hours: float = 20.0
    seed: int = 0
    features: FeatureConfig = field(default_factory=lambda: FeatureConfig(normalize="utterance"))
    network: NetworkConfig = field(default_factory=NetworkConfig)
    guess: bool = True
    mmi: int = 0

    def __post_init__(self) -> None:
        check_fields(
            self,
            states=(1, 100),
            leaves=(1, 100_000),
            gaussians=(1, 10_000_000),
            iterations=(1, 1000),
            variance_floor=(1e-6, 1),
            splice=(0, 20),
            lda_dims=(1, 200),
            lm_order=(1, 10),
            max_hours=(1e-3, math.inf),
            seed=(0, 2**32),
            mmi=(0, 100),
        )
        if self.mmi and self.system == "hybrid":
            raise InputError("mmi trains mixtures, and a hybrid has none. Choose another system.")

    def reaches(self, system: str) -> bool:
        return SYSTEMS.index(self.system) >= SYSTEMS.index(system)

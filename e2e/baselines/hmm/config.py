"""The configuration of HMM training."""

import math
from dataclasses import dataclass, field
from typing import Literal

from e2e.frontend.classic import FeatureConfig
from e2e.frontend.classic.config import check_fields
from lm.support.errors import InputError

SYSTEMS = ("mono", "tri", "lda", "sat", "hybrid", "tandem")
LF_MMI_MIN_HOURS = 3.0
"""With less speech, a network learns better from speaker-adapted features than from log-Mel features."""


@dataclass(frozen=True)
class HybridConfig:
    """The network of the hybrid and tandem systems. Settings that are null suit the encoder and the data.

    Args:
        width: the size of each block's output
        blocks: the number of blocks
        epochs: passes over the training data
        learning_rate: the peak learning rate, reached after warm-up
        dropout: the dropout probability of each layer's output
        encoder: of a hybrid: a TDNN-F on log-Mel features, trained by LF-MMI, or a small Conformer on fMLLR
            features, which a tandem system always has; auto takes the TDNN-F from three hours of speech
    """

    width: int | None = None
    blocks: int | None = None
    epochs: int | None = None
    learning_rate: float | None = None
    dropout: float | None = None
    encoder: Literal["auto", "tdnnf", "conformer"] = "auto"

    def __post_init__(self) -> None:
        check_fields(
            self,
            width=(8, 4096),
            blocks=(1, 64),
            epochs=(1, 10_000),
            learning_rate=(1e-9, 1),
            dropout=(0, 0.9),
        )


NetworkConfig = HybridConfig  # its released name


@dataclass(frozen=True)
class HmmConfig:
    """The settings for training an HMM recogniser. Those that are null are chosen from the data.

    Args:
        system: the last training stage: monophones, tied triphones, LDA+MLLT, speaker-adaptive training
            (SAT) with fMLLR, or a hybrid or tandem neural network
        units: the modelling units; auto is phones with a lexicon, whole words if they are few, else letters
        states: emitting states in the HMM of one unit
        leaves: tied triphone states (senones), which are the leaves of the decision trees
        gaussians: the total number of Gaussians in all mixtures
        method: Baum-Welch training, which sums over all paths, or Viterbi training on the best path
        iterations: re-estimation iterations in each stage
        variance_floor: the variance floor, as a fraction of the global variance of the features
        splice: frames of context on each side that are spliced together before LDA
        lda_dims: the feature dimension after LDA
        lm_order: the order of the n-gram of the transcripts, which is used when no other LM is given
        max_hours: train on a random sample of this many hours if there is more audio
        seed: the random seed for splitting Gaussians and for the network
        guess: whether a grapheme-to-phoneme (G2P) model pronounces the words that the lexicon lacks
        mmi: iterations of boosted MMI training after the last stage; 2 are usually enough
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
    network: HybridConfig = field(default_factory=HybridConfig)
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
            raise InputError("MMI trains Gaussian mixtures, and a hybrid has none. Choose another system.")
        if self.network.encoder == "tdnnf" and self.system == "tandem":
            raise InputError("A tandem system has a Conformer. Leave --network.encoder out.")

    def has_tdnnf(self, hours: float) -> bool:
        """Return whether the system is a hybrid with a TDNN-F, given the hours of training speech."""
        encoder = self.network.encoder
        is_chosen = encoder == "tdnnf" or (encoder == "auto" and hours >= LF_MMI_MIN_HOURS)
        return self.system == "hybrid" and is_chosen

    def reaches(self, system: str) -> bool:
        """Return whether the configured system is `system` or a later one in `SYSTEMS`."""
        return SYSTEMS.index(self.system) >= SYSTEMS.index(system)

"""The configuration of a DTW recogniser."""

import math
from dataclasses import dataclass
from typing import Literal

from e2e.frontend.classic.config import FeatureConfig, check_fields

Distance = Literal["cityblock", "euclidean", "squared", "mahalanobis"]
_DEFAULT_FEATURES = FeatureConfig(low_hertz=100.0, cepstra=12, deltas=1, endpoint_db=25.0, normalize="level")


@dataclass(frozen=True)
class Warping:
    """The constraints on the warping path between two isolated words.

    Args:
        steps: the step pattern (the local continuity constraint)
        band: the Sakoe-Chiba band: frames that a path may stray from the diagonals through its two
            corners; null is no limit
        slack: end-point relaxation: frames that may stay unmatched at each end
        normalize: whether to divide a path's cost by its length
    """

    steps: Literal["symmetric", "weighted", "asymmetric", "sakoe-chiba"] = "asymmetric"
    band: int | None = None
    slack: int = 0
    normalize: bool = True

    def __post_init__(self) -> None:
        check_fields(self, band=(0, 100_000), slack=(0, 1000))


@dataclass(frozen=True)
class DtwConfig:
    """The settings for training a DTW template recogniser.

    Args:
        distance: the local distance between two frames
        templates: the most templates for each word; auto is 24, or 6 for connected words; null keeps all
        reduction: the template of a cluster of examples: their DTW barycentre average, or their medoid
        connected: whether a clip may hold several words; null decides by the training transcripts
        reject: reject a word whose cost per frame is above this; two examples of a word are about 1 apart
        word_penalty: the word insertion penalty for connected words; its negative is the default length bonus
        warp_penalty: the cost of repeating or skipping a template frame in connected words
        sample_rate: the model's sample rate in Hz; null takes the corpus's own, up to 16 kHz
    """

    features: FeatureConfig = _DEFAULT_FEATURES
    warping: Warping = Warping()
    distance: Distance = "mahalanobis"
    templates: int | Literal["auto"] | None = "auto"
    reduction: Literal["average", "medoid"] = "average"
    connected: bool | None = None
    reject: float | None = None
    word_penalty: float = 1.0
    warp_penalty: float = 0.03
    sample_rate: int | None = None

    def __post_init__(self) -> None:
        if self.templates != "auto":
            check_fields(self, templates=(1, math.inf))
        check_fields(
            self,
            reject=(0, math.inf),
            word_penalty=(0, 1000),
            warp_penalty=(0, 1000),
            sample_rate=(4000, 192_000),
        )

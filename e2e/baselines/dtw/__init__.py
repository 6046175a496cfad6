"""Recognition by dynamic time warping (DTW) against recorded templates, for isolated or connected words."""

from e2e.baselines.dtw.config import DtwConfig
from e2e.baselines.dtw.recognizer import DtwRecognizer
from e2e.baselines.dtw.training import train_dtw

__all__ = ["DtwConfig", "DtwRecognizer", "train_dtw"]

"""The configuration of MFCC, filter bank, LPC and PLP features."""

import math
from dataclasses import dataclass
from typing import Any, Literal, get_args, get_origin, get_type_hints

from lm.support.errors import InputError

PITCH_DIMS = 3  # voicing, log pitch and delta pitch


def check_fields(config: Any, **ranges: tuple[float, float]) -> None:
    """Validate a dataclass: its `Literal` fields against their choices, and the named numbers' `ranges`."""
    for name, hint in get_type_hints(type(config)).items():
        value = getattr(config, name)
        if get_origin(hint) is Literal and value not in get_args(hint):
            raise InputError(f"{name} must be one of {', '.join(get_args(hint))}, not {value!r}.")
    for name, (low, high) in ranges.items():
        value = getattr(config, name)
        if value is not None and not low <= value <= high:
            limits = f"from {low:g} to {high:g}" if math.isfinite(high) else f"at least {low:g}"
            raise InputError(f"{name} must be {limits}, not {value!r}.")


@dataclass(frozen=True)
class FeatureConfig:
    """Features for the HMM and DTW recognisers.

    Args:
        kind: MFCC, log-Mel filter bank, LPC coefficients, LPC cepstra, or perceptual linear prediction (PLP)
        frame_seconds: the frame shift
        window_seconds: the length of the analysis window
        window: the shape of the analysis window
        preemphasis: the pre-emphasis coefficient a in x[n] - a x[n-1]
        dither: the level of noise that is added against digital silence, as a share of the clip's peak
        subtraction: the over-subtraction factor of spectral subtraction; 0 is off, 1 to 3 is usual
        bands: the number of Mel filters, for mfcc, fbank and plp
        low_hertz: the lower edge of the filter bank
        high_hertz: the upper edge of the filter bank; null is half the sample rate
        order: the order of the linear predictor, for lpc, lpcc and plp
        cepstra: the number of cepstral coefficients, c0 included
        lifter: the cepstral lifter L in 1 + L/2 sin(pi n / L); 0 is off
        energy: whether the frame's log energy replaces c0
        deltas: 1 appends deltas, and 2 appends delta-deltas too
        delta_reach: the delta window, in frames on each side
        endpoint_db: endpointing trims frames at both ends that are this far below the loudest; null keeps all
        normalize: subtract each clip's peak level, or the cepstral mean (CMN) of each utterance or speaker;
            a clip without a speaker uses its own mean
        normalize_variance: whether to scale to unit variance as well (CMVN)
        pitch: whether to append voicing, log pitch and delta pitch
    """

    kind: Literal["mfcc", "fbank", "lpc", "lpcc", "plp"] = "mfcc"
    frame_seconds: float = 0.01
    window_seconds: float = 0.025
    window: Literal["hamming", "hann", "rectangular"] = "hamming"
    preemphasis: float = 0.97
    dither: float = 1e-4
    subtraction: float = 0.0
    bands: int = 23
    low_hertz: float = 20.0
    high_hertz: float | None = None
    order: int = 12
    cepstra: int = 13
    lifter: float = 22.0
    energy: bool = False
    deltas: int = 2
    delta_reach: int = 2
    endpoint_db: float | None = None
    normalize: Literal["none", "level", "utterance", "speaker"] = "speaker"
    normalize_variance: bool = False
    pitch: bool = False

    def __post_init__(self) -> None:
        check_fields(
            self,
            frame_seconds=(0.001, 0.1),
            window_seconds=(self.frame_seconds, 0.2),
            preemphasis=(0, 1),
            dither=(0, 1),
            subtraction=(0, 100),
            bands=(2, 256),
            low_hertz=(0, 100_000),
            high_hertz=(self.low_hertz + 1, 200_000),
            order=(1, self.bands if self.kind == "plp" else 64),
            cepstra=(1, self.bands if self.kind == "mfcc" else 256),
            lifter=(0, 1000),
            deltas=(0, 3),
            delta_reach=(1, 20),
            endpoint_db=(1, 200),
        )

    @property
    def dims(self) -> int:
        """The size of a feature vector, deltas included."""
        static = {"fbank": self.bands, "lpc": self.order + 1}.get(self.kind, self.cepstra)
        if self.pitch:
            static += PITCH_DIMS
        return static * (1 + self.deltas)

"""MFCC, filter bank, LPC and PLP feature extraction, with deltas and CMVN."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from e2e.audio.reading import Clip
from e2e.frontend.classic.config import FeatureConfig
from e2e.frontend.classic.endpoints import speech_span
from e2e.frontend.classic.linear_prediction import (
    auditory_spectrum,
    autocorrelation,
    levinson_durbin,
    predictor_cepstra,
)
from e2e.frontend.classic.pitch import pitch_features
from e2e.frontend.classic.spectrum import (
    TINY,
    cut_frames,
    dithered,
    frame_energy,
    frame_shift_samples,
    mel_filters,
    power_spectrum,
)

_MIN_STD = 1e-3  # so that CMVN does not blow up a constant feature


def extract(clips: Sequence[Clip], sample_rate: int, config: FeatureConfig) -> list[np.ndarray]:
    """Return float32 features [frames, config.dims] for each clip. A clip shorter than a frame gets none.

    Frame t covers the time from t to t + 1 frame shifts, counted from the start of `speech_span`.
    """
    features = [_clip_features(clip.samples, sample_rate, config) for clip in clips]
    if config.normalize in ("utterance", "speaker"):
        groups = defaultdict(list)
        for number, clip in enumerate(clips):
            pooled = config.normalize == "speaker" and clip.speaker is not None
            groups[clip.speaker if pooled else (number,)].append(features[number])
        for group in groups.values():
            _apply_cmvn(group, config)
    return features


def _clip_features(samples: np.ndarray, sample_rate: int, config: FeatureConfig) -> np.ndarray:
    """Return one clip's static features and deltas, before CMVN."""
    frames = cut_frames(dithered(samples, config.dither), sample_rate, config)
    if len(frames) == 0:
        return np.zeros((0, config.dims), np.float32)
    parts = [_static_features(frames, sample_rate, config).astype(np.float32)]
    if config.normalize == "level":
        level = parts[0] if config.kind == "fbank" else parts[0][:, 0]
        level -= level.max()
    if config.pitch:
        centres = (np.arange(len(frames)) + 0.5) * frame_shift_samples(sample_rate, config) / sample_rate
        parts = [np.hstack([parts[0], pitch_features(samples, sample_rate, centres)])]
    for _ in range(config.deltas):
        parts.append(deltas(parts[-1], config.delta_reach))
    features = np.hstack(parts)
    return features if config.endpoint_db is None else features[speech_span(samples, sample_rate, config)]


def _static_features(frames: np.ndarray, sample_rate: int, config: FeatureConfig) -> np.ndarray:
    """Return the features of `config.kind` for the waveform frames [frames, window], without deltas."""
    if config.kind in ("lpc", "lpcc"):
        power = power_spectrum(frames, config, max_lag=config.order)
    else:
        power = power_spectrum(frames, config)
        filters, centres = mel_filters(power.shape[1], sample_rate, config)
        power = np.maximum(power @ filters, TINY)
        if config.kind == "fbank":
            return np.log(power)
        if config.kind == "plp":
            power = auditory_spectrum(power, centres)

    if config.kind == "mfcc":
        static = _liftered(_dct(np.log(power), config.cepstra), config.lifter)
    else:
        predictor, error = levinson_durbin(autocorrelation(power, config.order))
        if config.kind == "lpc":
            static = np.column_stack([np.log(error), predictor])
        else:
            static = _liftered(predictor_cepstra(predictor, error, config.cepstra), config.lifter)
    if config.energy:
        static[:, 0] = np.log(frame_energy(frames))
    return static


def _dct(bands: np.ndarray, count: int) -> np.ndarray:
    """Return the first `count` terms of each row's orthonormal DCT-II."""
    size = bands.shape[1]
    terms = np.arange(size)[:count]
    scale = np.sqrt(np.where(terms > 0, 2, 1) / size)
    basis = np.cos(np.pi / size * (np.arange(size)[:, None] + 0.5) * terms) * scale
    return np.einsum("tb,bc->tc", bands, basis.astype(bands.dtype))


def _liftered(cepstra: np.ndarray, lifter: float) -> np.ndarray:
    if lifter == 0:
        return cepstra
    return cepstra * (1 + lifter / 2 * np.sin(np.pi * np.arange(cepstra.shape[1]) / lifter))


def deltas(features: np.ndarray, half_window: int) -> np.ndarray:
    """Return the regression deltas d_t = Σ_k k x_{t+k} / Σ_k k², for k from -half_window to half_window."""
    steps = range(-half_window, half_window + 1)
    padded = np.pad(features, ((half_window, half_window), (0, 0)), "edge")
    slope = sum(k * padded[half_window + k :][: len(features)] for k in steps)
    return np.asarray(slope / sum(k * k for k in steps))


def _apply_cmvn(group: Sequence[np.ndarray], config: FeatureConfig) -> None:
    """Apply cepstral mean and variance normalisation (CMVN) in place, with statistics pooled over `group`.

    Deltas keep their mean, which is near zero whatever the channel.
    """
    frames = np.concatenate(group)
    if len(frames) == 0:
        return
    mean = frames.mean(axis=0, dtype=np.float64)
    mean[config.dims // (1 + config.deltas) :] = 0
    std = np.maximum(frames.std(axis=0, dtype=np.float64), _MIN_STD) if config.normalize_variance else 1.0
    for features in group:
        features[:] = (features - mean) / std

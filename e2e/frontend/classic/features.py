"""The chain from clips to feature vectors."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from e2e.audio.reading import Clip
from e2e.frontend.classic.config import FeatureConfig
from e2e.frontend.classic.endpoints import speech_span
from e2e.frontend.classic.pitch import pitch_features
from e2e.frontend.classic.prediction import autocorrelation, levinson_durbin, loudness, predictor_cepstra
from e2e.frontend.classic.spectrum import (
    TINY,
    cut_frames,
    dithered,
    frame_energy,
    frame_step,
    mel_filters,
    power_spectrum,
)


def extract(clips: Sequence[Clip], sample_rate: int, config: FeatureConfig) -> list[np.ndarray]:
    """Float32 [frames, config.dims] for each clip; no frames for a clip shorter than one.

    Frame t stands for the time from t to t + 1 frame steps, counted from the start of `speech_span`.
    """
    features = [_clip_features(clip.samples, sample_rate, config) for clip in clips]
    if config.normalize in ("utterance", "speaker"):
        groups = defaultdict(list)
        for number, clip in enumerate(clips):
            pooled = config.normalize == "speaker" and clip.speaker is not None
            groups[clip.speaker if pooled else (number,)].append(features[number])
        for group in groups.values():
            _normalize(group, config)
    return features


def _clip_features(samples: np.ndarray, sample_rate: int, config: FeatureConfig) -> np.ndarray:
    frames = cut_frames(dithered(samples, config.dither), sample_rate, config)
    if len(frames) == 0:
        return np.zeros((0, config.dims), np.float32)
    parts = [_static(frames, sample_rate, config).astype(np.float32)]
    if config.normalize == "level":
        level = parts[0] if config.kind == "fbank" else parts[0][:, 0]
        level -= level.max()
    if config.pitch:
        centres = (np.arange(len(frames)) + 0.5) * frame_step(sample_rate, config) / sample_rate
        parts = [np.hstack([parts[0], pitch_features(samples, sample_rate, centres)])]
    for _ in range(config.deltas):
        parts.append(deltas(parts[-1], config.delta_reach))
    features = np.hstack(parts)
    return features if config.endpoint_db is None else features[speech_span(samples, sample_rate, config)]


def _static(frames: np.ndarray, sample_rate: int, config: FeatureConfig) -> np.ndarray:
    if config.kind in ("lpc", "lpcc"):
        power = power_spectrum(frames, config, reach=config.order)
    else:
        power = power_spectrum(frames, config)
        filters, centres = mel_filters(power.shape[1], sample_rate, config)
        power = np.maximum(power @ filters, TINY)
        if config.kind == "fbank":
            return np.log(power)
        if config.kind == "plp":
            power = loudness(power, centres)

    if config.kind == "mfcc":
        static = _liftered(_cosine_transform(np.log(power), config.cepstra), config.lifter)
    else:
        predictor, error = levinson_durbin(autocorrelation(power, config.order))
        if config.kind == "lpc":
            static = np.column_stack([np.log(error), predictor])
        else:
            static = _liftered(predictor_cepstra(predictor, error, config.cepstra), config.lifter)
    if config.energy:
        static[:, 0] = np.log(frame_energy(frames))
    return static


def _cosine_transform(bands: np.ndarray, count: int) -> np.ndarray:
    """The first `count` terms of each row's orthonormal DCT-II."""
    size, terms = bands.shape[1], np.arange(bands.shape[1])[:count]
    basis = np.cos(np.pi / size * (np.arange(size)[:, None] + 0.5) * terms) * np.sqrt(
        (1 + (terms > 0)) / size
    )
    return np.einsum("tb,bc->tc", bands, basis.astype(bands.dtype))


def _liftered(cepstra: np.ndarray, lifter: float) -> np.ndarray:
    if lifter == 0:
        return cepstra
    return cepstra * (1 + lifter / 2 * np.sin(np.pi * np.arange(cepstra.shape[1]) / lifter))


def deltas(features: np.ndarray, reach: int) -> np.ndarray:
    """The least-squares slope: d_t = Σ_k k x_{t+k} / Σ_k k², for k from -reach to reach."""
    steps = range(-reach, reach + 1)
    padded = np.pad(features, ((reach, reach), (0, 0)), "edge")
    slope = sum(k * padded[reach + k :][: len(features)] for k in steps)
    return np.asarray(slope / sum(k * k for k in steps))


def _normalize(group: Sequence[np.ndarray], config: FeatureConfig) -> None:
    """In place. Deltas keep their mean, which is near zero whatever the channel."""
    frames = np.concatenate(group)
    if len(frames) == 0:
        return
    mean = frames.mean(axis=0, dtype=np.float64)
    mean[config.dims // (1 + config.deltas) :] = 0
    spread = np.maximum(frames.std(axis=0, dtype=np.float64), 1e-3) if config.normalize_variance else 1.0
    for features in group:
        features[:] = (features - mean) / spread

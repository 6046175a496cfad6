"""The audio, spectrogram and alignment of an utterance for the report, made while the model is loaded."""

import base64
import io
from typing import Any

import numpy as np
import soundfile
from PIL import Image

from e2e.audio.reading import Clip, resample
from e2e.decoding.alignment_map import AlignmentMap
from e2e.formats.json_formats import word_as_json
from e2e.hypothesis import Hypothesis
from e2e.recognizers.base import Recognizer
from lm.support.errors import InputError

_SAMPLE_RATE = 16000
_PEAK_AMPLITUDE = 0.9
_PRE_EMPHASIS = 0.97
_WINDOW_SAMPLES = 400
_MIN_HOP_SAMPLES = 80
_DYNAMIC_RANGE_DB = 65
_MIN_PEAK_DB = -20  # so that near silence is drawn pale
_DARKEST_GREY = 60  # of 255
_WIDTH_PIXELS = 900
_HEIGHT_PIXELS = 160
_MAX_ALIGNMENT_ROWS = 48  # with more, a row is too thin to see
_ALIGNMENT_RGB = (240, 90, 20)
_MAX_ALIGNMENT_OPACITY = 160  # of 255


def example_media(
    recognizer: Recognizer, clip: Clip, encoded: Any, hypothesis: Hypothesis
) -> dict[str, Any] | None:
    """Return an utterance's entry in ``examples.json``, or None if it is too short for a spectrogram.

    Media are in base 64. Positions are fractions of the picture's width or height.
    """
    seconds = len(clip.samples) / recognizer.sample_rate
    if seconds <= _WINDOW_SAMPLES / _SAMPLE_RATE:
        return None
    samples = resample(clip.samples, recognizer.sample_rate, _SAMPLE_RATE)
    samples = _PEAK_AMPLITUDE * samples / max(float(np.abs(samples).max()), 1e-3)
    return {
        "mp3": _mp3(samples),
        "spectrogram": _spectrogram(samples, min(1.0, recognizer.sample_rate / _SAMPLE_RATE)),
        "words": [
            [word.text, round(word.start / seconds, 4), round(word.end / seconds, 4)]
            for word in hypothesis.words
        ],
        "segment": {
            "start": 0.0,
            "end": round(seconds, 3),
            "text": hypothesis.text,
            "words": list(map(word_as_json, hypothesis.words)),
        },
        "alignment": _alignment(recognizer, encoded, hypothesis),
    }


def _mp3(samples: np.ndarray) -> str:
    """Encode the samples as MP3, which is the only compressed format that every browser plays."""
    file = io.BytesIO()
    soundfile.write(file, samples, _SAMPLE_RATE, format="MP3", compression_level=0.9)
    return base64.b64encode(file.getvalue()).decode()


def _spectrogram(samples: np.ndarray, bandwidth: float) -> str:
    """Return a JPEG that is dark where there is energy. It shows the fraction `bandwidth` of the bins."""
    emphasised = samples[1:] - _PRE_EMPHASIS * samples[:-1]
    padded = np.pad(emphasised, _WINDOW_SAMPLES // 2)
    hop = max(_MIN_HOP_SAMPLES, len(samples) // _WIDTH_PIXELS)
    frames = np.lib.stride_tricks.sliding_window_view(padded, _WINDOW_SAMPLES)[::hop]
    bins = int(bandwidth * _WINDOW_SAMPLES / 2)
    power = np.abs(np.fft.rfft(frames * np.hanning(_WINDOW_SAMPLES))[:, :bins]) ** 2
    decibels = 10 * np.log10(power + 1e-10)
    lightness = np.clip((max(decibels.max(), _MIN_PEAK_DB) - decibels) / _DYNAMIC_RANGE_DB, 0, 1)
    image = Image.fromarray((_DARKEST_GREY + (255 - _DARKEST_GREY) * lightness.T[::-1]).astype(np.uint8))
    return _image_base64(image.resize((image.width, _HEIGHT_PIXELS)), "JPEG", quality=55)


def _alignment(recognizer: Recognizer, encoded: Any, hypothesis: Hypothesis) -> dict[str, Any] | None:
    """Return the model's own alignment of the hypothesis, such as its cross-attention, if it has one."""
    if not hypothesis.text:
        return None
    try:
        alignment = recognizer.alignment_map(encoded, hypothesis)
    except InputError:
        return None
    if not alignment.weights.size:
        return None
    return {"name": alignment.name, "png": _overlay(alignment.weights), "labels": _labels(alignment)}


def _overlay(weights: np.ndarray) -> str:
    """Return a transparent PNG of `weights`, [labels, frames], with the first label at the bottom.

    Each row is scaled by its maximum, and a large map is max-pooled.
    """
    weights = np.nan_to_num(weights)
    opacity = weights / np.maximum(weights.max(axis=1, keepdims=True), 1e-6)
    for axis, limit in enumerate((_MAX_ALIGNMENT_ROWS, _WIDTH_PIXELS // 3)):
        size = opacity.shape[axis]
        pool_starts = np.linspace(0, size, min(size, limit), endpoint=False, dtype=int)
        opacity = np.maximum.reduceat(opacity, pool_starts, axis)
    pixels = np.full((*opacity.shape, 4), (*_ALIGNMENT_RGB, 0), np.uint8)
    pixels[..., 3] = _MAX_ALIGNMENT_OPACITY * opacity[::-1].clip(0, 1)
    return _image_base64(Image.fromarray(pixels), "PNG", optimize=True)


def _labels(alignment: AlignmentMap) -> list[list[Any]]:
    """Return [label, x, y] at the centre of mass of each row, or nothing if there are too many to read."""
    rows, frames = alignment.weights.shape
    if rows > _MAX_ALIGNMENT_ROWS:
        return []
    weights = np.nan_to_num(alignment.weights)
    centres = weights @ (np.arange(frames) + 0.5) / np.maximum(weights.sum(axis=1), 1e-6) / frames
    return [
        [label, round(float(centre), 4), round((row + 0.5) / rows, 4)]
        for row, (label, centre) in enumerate(zip(alignment.labels, centres, strict=True))
        if centre
    ]


def _image_base64(image: Image.Image, image_format: str, **options: Any) -> str:
    file = io.BytesIO()
    image.save(file, image_format, **options)
    return base64.b64encode(file.getvalue()).decode()

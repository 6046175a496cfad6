"""The picture of an analysis: waveform, spectrogram with formants, pitch and intensity, and the words."""

import logging
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from e2e.evaluation.report.charts import save_png
from e2e.hypothesis import Word
from e2e.phonetics.analysis import RATE, Analysis
from e2e.phonetics.framing import frames_at

log = logging.getLogger(__name__)

_INCHES_PER_SECOND = 2.2
_WIDTH_INCHES = (11, 44)
_SPECTROGRAM_COLUMNS = 4000
_WINDOW_SECONDS = 0.008  # a broadband spectrogram, which shows formants and not harmonics
_FFT_SIZE = 512
_DYNAMIC_RANGE_DB = 55
_PITCH_COLOUR = "#2563c9"
_INTENSITY_COLOUR = "#0f9070"
_FORMANT_COLOUR = "#e02424"


def draw(
    path: Path, samples: np.ndarray, analysis: Analysis, words: Sequence[Word], start: float, end: float
) -> None:
    """Draw the stretch from `start` to `end` seconds into a PNG file."""
    width = float(np.clip((end - start) * _INCHES_PER_SECOND, *_WIDTH_INCHES))
    figure = Figure(figsize=(width, 7.5), layout="constrained")
    heights = [1, 4, 2, 0.5] if words else [1, 4, 2]
    panels = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    waveform, spectrogram, pitch = panels[:3]
    shown = samples[round(start * RATE) : round(end * RATE)]
    frames = (analysis.times >= start) & (analysis.times <= end)
    times = analysis.times[frames]

    waveform.plot(start + np.arange(len(shown)) / RATE, shown, color="black", linewidth=0.4)
    for pause in analysis.pauses:
        waveform.axvspan(*pause, color="#fde68a", zorder=0)
    waveform.set_title("Yellow marks the pauses, and red the formants.", loc="left", fontsize=10)
    waveform.set(ylabel="amplitude")

    _draw_spectrogram(spectrogram, shown, start, end)
    spectrogram.plot(times, analysis.formants[frames], ".", color=_FORMANT_COLOUR, markersize=2.5)
    spectrogram.set(ylim=(0, analysis.formant_ceiling), ylabel="frequency (Hz)")

    pitch.plot(times, analysis.pitch[frames], ".-", color=_PITCH_COLOUR, markersize=3)
    pitch.set_ylabel("pitch (Hz)", color=_PITCH_COLOUR)
    pitch.set_ylim(0, 1.15 * np.nanmax(analysis.pitch[frames], initial=100))
    intensity = pitch.twinx()
    intensity.plot(times, analysis.intensity[frames], color=_INTENSITY_COLOUR, linewidth=1)
    intensity.set_ylabel("intensity (dB)", color=_INTENSITY_COLOUR)

    if words:
        _draw_words(panels[3], [word for word in words if word.end > start and word.start < end])
    panels[-1].set(xlim=(start, end), xlabel="time (s)")
    with warnings.catch_warnings(record=True, action="always") as caught:
        save_png(figure, path)
    if any("missing from font" in str(warning.message) for warning in caught):
        log.warning(f"{path}: its font lacks some letters. The table and the TextGrid have them all.")


def _draw_spectrogram(axes: Axes, samples: np.ndarray, start: float, end: float) -> None:
    window = np.hanning(round(_WINDOW_SECONDS * RATE))
    times = np.linspace(0, end - start, _SPECTROGRAM_COLUMNS)
    pre_emphasized = np.diff(samples, prepend=0)
    spectra = np.fft.rfft(frames_at(pre_emphasized, RATE, times, len(window)) * window, _FFT_SIZE)
    decibels = 20 * np.log10(np.abs(spectra.T) + 1e-10)
    floor = decibels.max() - _DYNAMIC_RANGE_DB
    axes.imshow(
        decibels, "Greys", vmin=floor, origin="lower", aspect="auto", extent=(start, end, 0, RATE / 2)
    )


def _draw_words(axes: Axes, words: Sequence[Word]) -> None:
    axes.set(yticks=[], ylim=(0, 1))
    for word in words:
        axes.axvspan(word.start, word.end, facecolor="#eef2f7", edgecolor="#6b7280")
        middle = (word.start + word.end) / 2
        axes.text(
            middle, 0.5, word.text, ha="center", va="center", fontsize=9, clip_on=True, parse_math=False
        )

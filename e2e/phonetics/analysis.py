"""The measurements of a recording: a track of frames, its pauses and syllables, and those of any stretch."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.signal import find_peaks

from e2e.frontend.classic.pitch import STEP_SECONDS, track_pitch
from e2e.hypothesis import Word
from e2e.phonetics.formants import FORMANTS, track_formants
from e2e.phonetics.framing import frames_at
from lm.support.errors import InputError

RATE = 16000
MIN_PAUSE_SECONDS = 0.25
_STEP_SAMPLES = round(STEP_SECONDS * RATE)
_CHUNK_FRAMES = 2000  # are measured at a time, which bounds the memory
_CONTEXT_FRAMES = 100
_INTENSITY_WINDOW_SECONDS = 0.064  # of a Kaiser window, which is Praat's for a pitch from 100 Hz up
_KAISER_BETA = 20.24
_REFERENCE_POWER = 2e-5**2  # a full-scale sample counts as 1 Pa, as in Praat
_MAX_VOICED_RANGE_DB = 40  # below the loudest frames. Anything periodic that is quieter is hum.
_MIN_VOICED_FRAMES = 5  # in a row, somewhere in the recording
# A brief pitch far above the upper quartile is a formant's ringing or a fricative, and counts as unvoiced.
_MAX_PITCH_RATIO = 2.5
_MAX_PITCH_ERROR_FRAMES = 8
_SILENCE_RANGE_DB = 25  # below the loudest frames
_NOISE_MARGIN_DB = 6  # a sound must also be this much above the quietest frames
_MIN_SILENCE_RANGE_DB = 10
_MIN_SOUND_SECONDS = 0.05  # a shorter click does not end a pause
_MIN_SYLLABLE_DIP_DB = 2
_MAX_SNAP_SECONDS = 0.5
# The formant ceiling in Hz for voices up to each median pitch: typically men, women and children.
_CEILING_BY_PITCH = {160: 5000, 300: 5500, np.inf: 6500}


@dataclass(frozen=True)
class Analysis:
    """What was measured in a recording. Arrays have a row for each frame, and NaN in unvoiced frames.

    Args:
        pitch: The fundamental frequency (F0) in Hz.
        intensity: In dB, for every frame.
        formants, bandwidths: In Hz, [frames, formants].
        formant_ceiling: The highest frequency at which a formant was looked for, in Hz.
        sounds: The start and end in seconds of each stretch between pauses, [stretches, 2].
        syllables: The time of each syllable's nucleus, in seconds.
    """

    duration: float
    pitch: np.ndarray
    intensity: np.ndarray
    formants: np.ndarray
    bandwidths: np.ndarray
    formant_ceiling: float
    sounds: np.ndarray
    syllables: np.ndarray

    @classmethod
    def of(
        cls,
        samples: np.ndarray,
        name: str,
        *,
        formant_ceiling: float | None = None,
        bandwidth: float = RATE / 2,
        min_pause: float = MIN_PAUSE_SECONDS,
    ) -> Self:
        """Measure samples at `RATE`, or raise InputError if nothing in them is voiced.

        Args:
            name: What messages call the recording.
            formant_ceiling: In Hz. The default goes by the median pitch.
            bandwidth: Half the recording's own sample rate, which the ceiling cannot exceed.
            min_pause: The shortest silence that counts as a pause, in seconds.
        """
        intensity, pitch = np.zeros((2, len(samples) // _STEP_SAMPLES))
        for chunk, frames, times in _chunks(samples):
            intensity[frames] = _intensity(chunk, times)
            pitch[frames] = track_pitch(chunk, RATE).hertz[(times / STEP_SECONDS).astype(int)]
        peak = np.quantile(intensity, 0.99) if len(intensity) else 0.0
        is_voiced = (pitch > 0) & (intensity > max(peak - _MAX_VOICED_RANGE_DB, 0))
        if np.diff(_runs(is_voiced)).max(initial=0) < _MIN_VOICED_FRAMES:
            raise InputError(
                f"{name}: has no voiced sound, so there is no pitch and no vowel to measure. It may be "
                "silence, noise or whispering. Check that this is the right file and the right channel."
            )
        too_high = pitch > _MAX_PITCH_RATIO * np.quantile(pitch[is_voiced], 0.75)
        for first, stop in _runs(too_high):
            is_voiced[first:stop] &= stop - first > _MAX_PITCH_ERROR_FRAMES
        by_pitch = next(
            hertz for limit, hertz in _CEILING_BY_PITCH.items() if np.median(pitch[is_voiced]) < limit
        )
        ceiling = min(formant_ceiling or by_pitch, bandwidth, RATE / 2)
        resonances = np.full((len(pitch), 2, FORMANTS), np.nan)
        for chunk, frames, times in _chunks(samples):
            if (voiced := is_voiced[frames]).any():
                own = frames[voiced]
                resonances[own] = track_formants(chunk, RATE, times[voiced], pitch[own], ceiling)
        above_noise = min(np.quantile(intensity, 0.01) + _NOISE_MARGIN_DB, peak - _MIN_SILENCE_RANGE_DB)
        threshold = max(peak - _SILENCE_RANGE_DB, above_noise)
        # A syllable's nucleus is a voiced peak of intensity (de Jong and Wempe, 2009).
        peaks = find_peaks(np.pad(intensity, 1), height=threshold, prominence=_MIN_SYLLABLE_DIP_DB)[0] - 1
        return cls(
            duration=len(samples) / RATE,
            pitch=np.where(is_voiced, pitch, np.nan),
            intensity=intensity,
            formants=resonances[:, 0],
            bandwidths=resonances[:, 1],
            formant_ceiling=ceiling,
            sounds=_sounds(intensity > threshold, min_pause),
            syllables=_time_of(peaks[is_voiced[peaks]]),
        )

    @property
    def times(self) -> np.ndarray:
        """The centre of each frame, in seconds."""
        return _time_of(np.arange(len(self.pitch)))

    @property
    def pauses(self) -> np.ndarray:
        """The start and end of each pause, [pauses, 2]. Silence before and after the speech is no pause."""
        return self.sounds.ravel()[1:-1].reshape(-1, 2)

    def snapped_to_pauses(self, words: Sequence[Word]) -> list[Word]:
        """Return aligned words with the boundaries next to a silence moved onto its edges, if those are near.

        A model's word times are less exact than the edges of a silence.
        """
        snapped = list(words)
        middles = [(word.start + word.end) / 2 for word in words]
        for (start, end), (first, stop) in zip(
            self.sounds, np.searchsorted(middles, self.sounds), strict=True
        ):
            if first < stop and abs(words[first].start - start) < _MAX_SNAP_SECONDS:
                snapped[first] = replace(snapped[first], start=float(start))
            if first < stop and abs(words[stop - 1].end - end) < _MAX_SNAP_SECONDS:
                snapped[stop - 1] = replace(snapped[stop - 1], end=float(end))
        return snapped

    def measure(self, start: float, end: float) -> dict[str, float]:
        """Return the measurements of a stretch, by their column names. What cannot be measured is NaN.

        Pitch and formants are medians over the voiced frames. Intensity is the mean energy.
        """
        frames = slice(round(start / STEP_SECONDS), round(end / STEP_SECONDS))
        pitch = self.pitch[frames]
        power = 10 ** (self.intensity[frames] / 10)
        syllables = int(np.diff(np.searchsorted(self.syllables, [start, end]))[0])
        return {
            "start": start,
            "end": end,
            "duration": end - start,
            "pitch_hz": _quantile(pitch, 0.5),
            "pitch_low_hz": _quantile(pitch, 0.05),
            "pitch_high_hz": _quantile(pitch, 0.95),
            "intensity_db": 10 * np.log10(power.mean()) if len(power) else np.nan,
            **{
                f"f{number}_hz": _quantile(track, 0.5)
                for number, track in enumerate(self.formants[frames].T, 1)
            },
            "voiced_seconds": np.isfinite(pitch).sum() * STEP_SECONDS,
            "syllables": syllables,
            "syllables_per_second": syllables / (end - start) if end > start else np.nan,
        }

    def summary(self) -> dict[str, float]:
        """Return the measurements from the first sound to the last, with those of the pauses."""
        row = self.measure(self.sounds[0, 0], self.sounds[-1, 1])
        pause_seconds = float(np.diff(self.pauses).sum())
        return row | {
            "articulation_rate": row["syllables"] / (row["duration"] - pause_seconds),
            "pauses": len(self.pauses),
            "pause_seconds": pause_seconds,
            "formant_ceiling_hz": self.formant_ceiling,
        }


def _chunks(samples: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield each chunk's samples with some context, the numbers of its frames, and their times within it."""
    count = len(samples) // _STEP_SAMPLES
    for start in range(0, count, _CHUNK_FRAMES):
        frames = np.arange(start, min(start + _CHUNK_FRAMES, count))
        first = max(start - _CONTEXT_FRAMES, 0)
        chunk = samples[first * _STEP_SAMPLES : (frames[-1] + 1 + _CONTEXT_FRAMES) * _STEP_SAMPLES]
        yield chunk, frames, _time_of(frames - first)


def _intensity(samples: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the intensity in dB at `times`, without any DC offset. Digital silence has 0 dB."""
    window = np.kaiser(round(_INTENSITY_WINDOW_SECONDS * RATE), _KAISER_BETA)
    frames = frames_at(samples - samples.mean(), RATE, times, len(window))
    power = (frames - frames.mean(axis=1, keepdims=True)) ** 2 @ (window / window.sum())
    return 10 * np.log10(np.maximum(power / _REFERENCE_POWER, 1))


def _sounds(is_loud: np.ndarray, min_pause: float) -> np.ndarray:
    """Return the stretches of sound in seconds, joined over silences that are shorter than a pause."""
    runs = _runs(is_loud)
    lengths = np.diff(runs)[:, 0]
    runs = runs[lengths >= min(round(_MIN_SOUND_SECONDS / STEP_SECONDS), lengths.max())]
    is_pause = runs[1:, 0] - runs[:-1, 1] >= round(min_pause / STEP_SECONDS)
    return np.column_stack([runs[np.r_[True, is_pause], 0], runs[np.r_[is_pause, True], 1]]) * STEP_SECONDS


def _runs(flags: np.ndarray) -> np.ndarray:
    """Return the first index and the end of each run of True, [runs, 2]."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def _time_of(frames: np.ndarray) -> np.ndarray:
    return (frames + 0.5) * STEP_SECONDS


def _quantile(values: np.ndarray, share: float) -> float:
    known = values[np.isfinite(values)]
    return float(np.quantile(known, share)) if len(known) else np.nan

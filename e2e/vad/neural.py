"""Neural voice activity detection (VAD) with Silero VAD, on one thread of ONNX Runtime.

samples ─▶ automatic gain control (AGC) ─▶ a speech probability each 32 ms ─▶ hysteresis ─▶ regions
"""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from e2e.audio.reading import resample, resampler
from e2e.frontend.classic.spectrum import frame_shift_samples
from e2e.vad.base import FRAMING, MAX_WORD_SECONDS, VadFrames, VadStream
from e2e.vad.energy import EnergyVad, has_speech
from e2e.vad.filters import running_max, running_mean

_MODEL_PATH = Path(__file__).with_name("silero") / "silero_vad_16k_sequence.onnx"
_SAMPLE_RATE = 16000
_STEP_SAMPLES = 512  # Silero gives one probability for each step of 32 ms
_CONTEXT_SAMPLES = 64  # from before a step, which Silero reads with it
_STATE_SHAPE = (1, 1, 128)

_AGC_STEPS = 47  # the loudest of the last 1.5 s sets the gain
_AGC_TARGET_RMS = 0.06
_MIN_RMS = 1e-7

# A frame is 10 ms. Music and noises reach high probabilities too, but seldom hold them as a syllable does.
_REGION_THRESHOLD = 0.2  # a region is a run of frames above this
_ONSET_FRAMES = 16
_ONSET_THRESHOLD = 0.8  # which the mean over _ONSET_FRAMES must reach somewhere in a region
_ONSET_THRESHOLD_IN_CONVERSATION = 0.5  # or this, close to certain speech
_CONVERSATION_REACH_FRAMES = 200
_CERTAIN_FRAMES = 32
_CERTAIN_THRESHOLD = 0.93  # for the mean over _CERTAIN_FRAMES
_AUDIBLE_REACH_FRAMES = 60  # a sound this close to a region may be a syllable that Silero has missed
_PAUSE_CONTEXT_FRAMES = 61
_PAUSE_POWER_RATIO = 300  # a pause is 25 dB below the peak of its context

# A single word needs only to pass _REGION_THRESHOLD, for a tenth of a second.
_WORD_STEPS = 3
_WORD_PADDING_SAMPLES = 4000


class NeuralVad:
    """A `Vad` that finds speech with Silero VAD, and the short pauses within it by their energy.

    It rejects music and noises, and its results do not depend on the gain.

    Args:
        defers_to_energy: Where Silero is certain of no speech at all, return what the energy VAD finds,
            with no frame marked as certain. A model that was trained or adapted on the user's corpus may
            have learnt sounds that Silero does not know, such as whispers, song or tones.
    """

    def __init__(self, defers_to_energy: bool = False) -> None:
        self.defers_to_energy = defers_to_energy

    def classify_frames(self, samples: np.ndarray, sample_rate: int) -> VadFrames:
        energy = EnergyVad().classify_frames(samples, sample_rate)
        padded = np.pad(resample(samples, sample_rate, _SAMPLE_RATE), (0, 2 * _STEP_SAMPLES))
        steps = _steps_of_frames(0, len(energy.power), sample_rate)
        probabilities = _Silero().probabilities(padded)[steps]
        certain = running_mean(probabilities, _CERTAIN_FRAMES, "constant") > _CERTAIN_THRESHOLD
        if self.defers_to_energy and not certain.any():
            return VadFrames(energy.power, energy.digital_silence, energy.audible, energy.speech, certain)

        in_conversation = running_max(certain, 2 * _CONVERSATION_REACH_FRAMES + 1)
        threshold = np.where(in_conversation, _ONSET_THRESHOLD_IN_CONVERSATION, _ONSET_THRESHOLD)
        onsets = running_mean(probabilities, _ONSET_FRAMES, "constant") > threshold
        regions = _runs_with_any(probabilities > _REGION_THRESHOLD, onsets)

        # Silero's probability falls too slowly to show the pauses between phrases.
        is_faint = _PAUSE_POWER_RATIO * energy.power < running_max(energy.power, _PAUSE_CONTEXT_FRAMES)
        speech = regions & (energy.speech | ~is_faint) & ~energy.digital_silence
        audible = speech | (energy.audible & running_max(regions, 2 * _AUDIBLE_REACH_FRAMES + 1))
        certain = speech & running_max(certain, _CERTAIN_FRAMES)
        return VadFrames(energy.power, energy.digital_silence, audible, speech, certain)

    def has_speech(self, samples: np.ndarray, sample_rate: int) -> bool:
        if not has_speech(samples, sample_rate):
            return False
        if self.defers_to_energy or len(samples) > MAX_WORD_SECONDS * sample_rate:
            return True
        padded = np.pad(resample(samples, sample_rate, _SAMPLE_RATE), _WORD_PADDING_SAMPLES)
        return bool(running_mean(_Silero().probabilities(padded), _WORD_STEPS).max() > _REGION_THRESHOLD)

    def stream(self, sample_rate: int) -> VadStream:
        return _NeuralStream(sample_rate, EnergyVad().stream(sample_rate) if self.defers_to_energy else None)


def speech_probabilities(samples: np.ndarray, sample_rate: int, times: np.ndarray) -> np.ndarray:
    """Return Silero's probability of speech at each of `times`, in seconds."""
    padded = np.pad(resample(samples, sample_rate, _SAMPLE_RATE), (0, _STEP_SAMPLES))
    probabilities = _Silero().probabilities(padded)
    centres = (np.arange(len(probabilities)) + 0.5) * (_STEP_SAMPLES / _SAMPLE_RATE)
    return np.interp(times, centres, probabilities).astype(np.float32)


class _NeuralStream:
    """Silero's decisions for a stream, with hysteresis. A frame is also speech if `fallback` says so."""

    def __init__(self, sample_rate: int, fallback: VadStream | None) -> None:
        self._sample_rate = sample_rate
        self._resample = resampler(sample_rate, _SAMPLE_RATE)
        self._silero = _Silero()
        self._fallback = fallback
        self._fallback_frames = np.zeros(0, bool)  # those that have not been returned yet
        self._in_speech = False
        self._steps_done = 0
        self._frames_done = 0

    def accept_waveform(self, samples: np.ndarray) -> np.ndarray:
        decisions = []
        for probability in self._silero.probabilities(self._resample(samples)):
            threshold = _REGION_THRESHOLD if self._in_speech else _ONSET_THRESHOLD_IN_CONVERSATION
            self._in_speech = probability > threshold
            decisions.append(self._in_speech)
        most_frames = 5 * len(decisions)  # a step has a little over three
        steps = _steps_of_frames(self._frames_done, most_frames, self._sample_rate) - self._steps_done
        speech = np.array(decisions, bool)[steps[steps < len(decisions)]]
        self._steps_done += len(decisions)
        self._frames_done += len(speech)
        if self._fallback:
            waiting = np.append(self._fallback_frames, self._fallback.accept_waveform(samples))
            due, self._fallback_frames = np.split(waiting, [len(speech)])
            speech[: len(due)] |= due
        return speech


class _Silero:
    """Silero VAD behind a causal AGC, with the state that both carry through one signal at 16 kHz."""

    def __init__(self) -> None:
        self._unread = np.zeros(_CONTEXT_SAMPLES, np.float32)
        self._recent_rms = np.zeros(_AGC_STEPS - 1, np.float32)
        self._hidden = np.zeros(_STATE_SHAPE, np.float32)
        self._cell = np.zeros(_STATE_SHAPE, np.float32)

    def probabilities(self, samples: np.ndarray) -> np.ndarray:
        """Return the speech probability of each step that the next `samples` complete."""
        self._unread = np.concatenate([self._unread, samples], dtype=np.float32)
        if len(self._unread) < _CONTEXT_SAMPLES + _STEP_SAMPLES:
            return np.zeros(0, np.float32)
        steps = sliding_window_view(self._unread, _CONTEXT_SAMPLES + _STEP_SAMPLES)[::_STEP_SAMPLES]
        self._unread = self._unread[len(steps) * _STEP_SAMPLES :]
        rms = np.concatenate([self._recent_rms, steps.std(axis=1)])
        self._recent_rms = rms[len(steps) :]
        gains = _AGC_TARGET_RMS / (sliding_window_view(rms, _AGC_STEPS).max(axis=1) + _MIN_RMS)
        steps = (steps - steps.mean(axis=1, keepdims=True)) * gains[:, None]
        probabilities, self._hidden, self._cell = _session().run(
            ["speech_probs", "hn", "cn"], {"input": steps, "h": self._hidden, "c": self._cell}
        )
        return probabilities.ravel()


@cache
def _session() -> Any:
    from lm.support.onnx_session import open_session  # ONNX Runtime takes a tenth of a second to import

    return open_session(_MODEL_PATH, threads=1)


def _steps_of_frames(first: int, count: int, sample_rate: int) -> np.ndarray:
    """Return the number of Silero's step in which each of `count` frames ends, from the frame `first` on."""
    last_samples = np.arange(first + 1, first + count + 1) * frame_shift_samples(sample_rate, FRAMING) - 1
    return last_samples * _SAMPLE_RATE // (sample_rate * _STEP_SAMPLES)


def _runs_with_any(frames: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """Return `frames` without those runs of True in which no frame is marked."""
    run_numbers = np.cumsum(~frames)
    return frames & np.isin(run_numbers, run_numbers[frames & marks])

"""Sharing out the time of a run that adapts, by what this machine is measured to do."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch

from e2e.data.audio import read_clip
from e2e.models.network import Network
from e2e.pipeline.sizing import Profile
from e2e.recognizers.neural.recognizer import NeuralRecognizer
from lm.errors import InputError

_SPEEDS = (1.0, 0.9, 1.1, 0.95, 1.05, 0.85, 1.15)
_DEFAULT_SECONDS = 600
_FEWEST_CLIPS = 8
# Shares of the time. Training has what is left.
_UNTOUCHED_DEV, _TEST, _TUNING, _ENCODING = 0.07, 0.1, 0.1, 0.28
# An epoch, as a multiple of the time to encode it.
_EPOCH = {"head": 0.1, "decoder": 0.6, "all": 4.0}


@dataclass(frozen=True)
class Pace:
    """Seconds of work for a clip of the corpus's mean length."""

    untouched: float
    """To encode it with the model as it came."""
    search: float
    adapted: float
    """To encode it as the adapted model will."""

    @classmethod
    def measure(cls, start: NeuralRecognizer, bare: Network, profile: Profile) -> Self:
        mean = min(profile.clip_seconds, start.longest_seconds)
        typical = sorted(profile.sample, key=lambda each: abs((each.duration or 0) - mean))[:3]
        clips = [
            read_clip(
                replace(u, duration=min(u.duration or 0, 1.5 * mean, start.longest_seconds)),
                start.sample_rate,
            )
            for u in typical
        ]
        scale = mean * start.sample_rate / max(1, sum(len(clip.samples) for clip in clips))
        encoder = NeuralRecognizer(bare.eval(), {}, start.normalizer)
        encoder.settings = start.settings
        encoder.encode(clips[:1])  # the first call pays for starting up
        adapted, encoded = _timed(lambda: encoder.encode(clips)) * scale, []
        untouched = _timed(lambda: encoded.extend(start.encode(clips[:2]))) / len(encoded)
        is_slow = start.heads and start.has_slow_search(start.settings)
        search = (
            _timed(lambda: start.decode_lists(encoded, start.settings)) / len(encoded) if is_slow else 0.0
        )
        return cls(untouched, max(search, 0.02 * untouched), adapted)


def _timed(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    with torch.inference_mode():
        work()
    return time.perf_counter() - start


@dataclass(frozen=True)
class Budget:
    """Plain data. Numbers of clips are upper limits."""

    seconds: float
    ways: list[str]
    """One training after the other."""
    speeds: list[float]
    untouched_dev: int
    dev: int
    test: int
    tuning_seconds: float
    clip_seconds: float
    """To recognise a clip with the adapted model."""

    @classmethod
    def share_out(cls, seconds: float | None, spent: float, way: str, pace: Pace, profile: Profile) -> Self:
        """`way` is the costliest that suits the model."""
        encoding = pace.adapted * len(profile.utterances)
        cheapest = "head" if way == "decoder" else way
        seconds = seconds or max(_DEFAULT_SECONDS, spent + 2 * encoding * (1 + _EPOCH[way]))
        left, needed = seconds - spent, encoding * (1 + _EPOCH[cheapest])
        if left < needed:
            enough = math.ceil((spent + 30 + 1.6 * encoding * (1 + _EPOCH[way])) / 60)
            raise InputError(
                f"--time {seconds:g}s is too short: starting took {spent:.0f} s, and one pass over "
                f"{profile.hours * 60:.0f} minutes of speech takes {needed:.0f} s on this machine. "
                f"Give it --time {enough}m or more."
            )
        spare = left - encoding
        if way == "decoder" and 0.55 * spare < encoding * _EPOCH[way]:
            way = "head"
        speeds = int(_ENCODING * left / encoding) if way != "all" else 1
        adapted = pace.adapted + 0.4 * pace.search

        def clips(share: float, cost: float) -> int:
            return max(_FEWEST_CLIPS, int(share * spare / cost))

        return cls(
            seconds,
            ["decoder", "head"] if way == "decoder" else [way],
            sorted(_SPEEDS[: max(1, speeds)]),
            clips(_UNTOUCHED_DEV, pace.untouched + 3 * pace.search),
            clips(_TUNING, adapted + 2 * pace.search),
            clips(_TEST, pace.untouched + 2 * pace.search),
            _TUNING * spare,
            adapted,
        )

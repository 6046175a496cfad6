"""Sharing out the time of a run that adapts, by what this machine is measured to do."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

from e2e.data.clips import read_clip
from e2e.pipeline.sizing import Profile
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from e2e.training.adaptation import Adaptation
from lm.support.errors import InputError

_SPEEDS = (1.0, 0.9, 1.1, 0.95, 1.05, 0.85, 1.15)
_DEFAULT_SECONDS, _STARTING_SECONDS = 600, 30
_FEWEST_CLIPS, _TIMED_SECONDS = 8, 20
# Shares of the time.
_UNTOUCHED_DEV, _TEST, _TUNING, _ENCODING, _TRAINING = 0.06, 0.1, 0.1, 0.28, 0.55
# A pass of training over the corpus, as a multiple of the time to encode it. Two need that done first.
_PASS = {"head": 0.15, "decoder": 0.6, "all": 4.0}


@dataclass(frozen=True)
class Pace:
    """Seconds of work for a clip of the corpus's mean length."""

    untouched: float
    """To encode it with the model as it came."""
    search: float
    adapted: float
    """To encode it as the adapted model will."""

    @classmethod
    def measure(cls, start: TorchRecognizer, adaptation: Adaptation, profile: Profile) -> Self:
        """`start` is of no more use afterwards."""
        mean = min(profile.clip_seconds, start.longest_seconds)
        typical = sorted(profile.sample, key=lambda each: abs((each.duration or 0) - mean))
        clips = [
            read_clip(each, start.sample_rate, mean)
            for each in typical[: max(2, round(_TIMED_SECONDS / mean))]
        ]
        start.encode(clips[:1])  # the first call pays for starting up
        untouched, encoded = _timed(lambda: start.encode(clips[:2]))
        is_slow = start.heads and start.has_slow_search(start.settings)
        search = (
            _timed(lambda: start.decode_lists(encoded, start.settings))[0] if is_slow else 0.02 * untouched
        )
        encoder = TorchRecognizer(adaptation.bare(start).eval(), {}, start.normalizer)
        encoder.settings = start.settings
        heard = sum(len(clip.samples) for clip in clips) / start.sample_rate
        adapted = _timed(lambda: encoder.encode(clips))[0] * mean / heard
        return cls(untouched / len(encoded), search / len(encoded), adapted)


def _timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start, result = time.perf_counter(), work()
    return time.perf_counter() - start, result


@dataclass(frozen=True)
class Budget:
    """Plain data. Numbers of clips are upper limits."""

    seconds: float
    speeds: dict[str, list[float]]
    """Of the audio, for each way to train in its turn."""
    untouched_dev: int
    dev: int
    test: int
    tuning_seconds: float
    encoding_seconds: float
    """Of the training set at one speed."""
    clip_seconds: float
    """To recognise a clip with the adapted model."""

    @classmethod
    def share_out(
        cls, seconds: float | None, spent: float, ways: Sequence[str], pace: Pace, profile: Profile
    ) -> Self:
        """Of `ways`, the first that has time for a pass is taken. If the last is a head, that follows it."""
        encoding = pace.adapted * len(profile.utterances)
        costs = {way: encoding * (_PASS[way] + (way != "all")) for way in ways}
        least = min(costs.values())
        seconds = seconds or max(_DEFAULT_SECONDS, spent + 3 * least)
        if (left := seconds - spent) < least:
            enough = math.ceil((spent + _STARTING_SECONDS + least / _TRAINING) / 60)
            raise InputError(
                f"--time {seconds:g}s is too short: starting took {spent:.0f} s, and one pass over "
                f"{profile.hours * 60:.0f} minutes of speech takes {least:.0f} s on this machine. "
                f"Give it --time {enough}m or more."
            )
        way = next((each for each in ways if costs[each] <= _TRAINING * left), ways[-1])
        cached = _ENCODING * left / encoding
        counts = {
            "all": min(3, _TRAINING * left / (encoding * _PASS["all"])),
            "decoder": min(3, cached),
            "head": 1 if way == "all" else cached,
        }
        spare, adapted = left - encoding, pace.adapted + 0.4 * pace.search

        def clips(share: float, cost: float) -> int:
            return max(_FEWEST_CLIPS, int(share * spare / cost))

        return cls(
            seconds,
            {each: sorted(_SPEEDS[: max(1, int(counts[each]))]) for each in (way, ways[-1])},
            clips(_UNTOUCHED_DEV, pace.untouched + 2 * pace.search),
            clips(_TUNING, adapted + pace.search),
            clips(_TEST, pace.untouched + 1.5 * pace.search),
            _TUNING * spare,
            encoding,
            adapted,
        )

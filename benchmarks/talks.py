"""Simulated talks for the diarization benchmark: readers who take turns, cut from a manifest's clips."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import cycle

import numpy as np

from e2e.data.clips import read_clip
from e2e.data.manifest import read_manifest
from e2e.formats.segment import Segment

RATE = 16000
FRAME = 160
TURN_SECONDS = (1, 8)
PAUSE_SECONDS = (0, 0.6)
GAIN_DB = (-6, 6)
SILENCE_DB = -35  # below a clip's loudest frame
CUT_REACH_FRAMES = 20


@dataclass(frozen=True)
class Talk:
    samples: np.ndarray
    turns: list[Segment]


def clips_by_speaker(manifest):
    speakers = defaultdict(list)
    for row in sorted(read_manifest(manifest), key=lambda row: row.id):
        speakers[row.speaker].append(row)
    return speakers


def reader_turns(rows, rng):
    """Yield a reader's clips in pieces, which are cut at quiet frames and have no silence at their ends."""
    first = rng.integers(len(rows))
    for row in cycle(rows[first:] + rows[:first]):
        samples = read_clip(row, RATE).samples
        power = (samples[: len(samples) // FRAME * FRAME].reshape(-1, FRAME) ** 2).mean(axis=1)
        audible = np.flatnonzero(power > power.max() * 10 ** (SILENCE_DB / 10))
        while len(audible):
            start = audible[0]
            wanted = start + round(100 * rng.uniform(*TURN_SECONDS))
            nearby = power[wanted : wanted + 2 * CUT_REACH_FRAMES]
            cut = wanted + (nearby.argmin() if len(nearby) else 0)
            stop = audible[audible < cut][-1] + 1
            audible = audible[audible >= cut]
            if stop - start >= 100 * TURN_SECONDS[0]:
                yield samples[start * FRAME : stop * FRAME]


def simulate(speakers, count, seconds, seed):
    """Return a talk of `count` speakers. Each has one of the first turns, and then the order is random."""
    rng = np.random.default_rng(seed)
    names = [str(name) for name in rng.choice(sorted(speakers), count, replace=False)]
    sources = {name: reader_turns(speakers[name], rng) for name in names}
    gains = {name: 10 ** (rng.uniform(*GAIN_DB) / 20) for name in names}
    parts, turns, position = [], [], 0
    while position < seconds * RATE:
        if len(turns) < count:
            name = names[len(turns)]
        else:
            name = str(rng.choice([each for each in names if each != turns[-1].speaker] or names))
        speech = next(sources[name]) * np.float32(gains[name])
        pause = np.zeros(round(RATE * rng.uniform(*PAUSE_SECONDS)), np.float32)
        turns.append(Segment("", position / RATE, (position + len(speech)) / RATE, name))
        parts += [speech, pause]
        position += len(speech) + len(pause)
    samples = np.concatenate(parts)
    samples += 3e-4 * rng.standard_normal(len(samples), np.float32)
    return Talk(samples, turns)

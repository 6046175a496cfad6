"""A recogniser for the chords of `tests.tones` that needs no training, and long recordings for it."""

from itertools import groupby

import numpy as np
from scipy.ndimage import binary_closing, find_objects, label

from e2e.hypothesis import Hypothesis, Word
from e2e.recognizers.base import Recognizer
from e2e.text.normalizer import Normalizer
from lm.support.errors import InputError
from tests.tones import RATE, WORDS, say

_ROOTS = {"a": 400, "b": 700, "c": 1000, "d": 1400, "e": 550}
_TIME = np.arange(320) / RATE
_PROBES = np.exp(2j * np.pi * np.outer(_TIME, list(_ROOTS.values()))) * np.hanning(320)[:, None]


class ChordRecognizer(Recognizer):
    """Like a real model, it makes words of any noise, and misspells a word that is cut in two."""

    kind = "chords"
    clip_seconds = 2.0

    def __init__(self, deaf_to=()):
        super().__init__(RATE, Normalizer())
        self.deaf_to = deaf_to
        self.batches = []

    def encode(self, clips):
        self.batches.append([len(clip.samples) / RATE for clip in clips])
        return [list(_words(clip.samples)) for clip in clips]

    def decode(self, encoded, settings):
        return [self._best([w for w in words if w.text not in self.deaf_to], settings) for words in encoded]

    def _best(self, words, settings):
        ranked = [_hypothesis(words[: len(words) - n], -len(words) * (1 + n)) for n in range(settings.nbest)]
        return _hypothesis(words, ranked[0].score, tuple(ranked) if settings.nbest > 1 else ())

    def align(self, encoded, text):
        if len(text.split()) > len(encoded):
            raise InputError("the text is too long for the clip.")
        pairs = list(zip(text.split(), encoded, strict=False))
        words = [
            Word(name, heard.start, heard.end, 0.9 if name == heard.text else 0.1) for name, heard in pairs
        ]
        return _hypothesis(words, sum(name == heard.text for name, heard in pairs) - len(encoded))

    def resolve(self, settings):
        return settings

    alignment_map = tunable = state = from_state = None


def _hypothesis(words, score, nbest=()):
    return Hypothesis(" ".join(w.text for w in words), score, {"ctc": score}, tuple(words), nbest=nbest)


def _words(samples):
    strength = np.abs(samples[: len(samples) // 320 * 320].reshape(-1, 320) @ _PROBES)
    letters = np.array(list(_ROOTS))[strength.argmax(axis=1)]
    sounding = binary_closing(strength.max(axis=1) > 0.3 * strength.max(), np.ones(3))
    for (frames,) in find_objects(label(sounding)[0]):
        text = "".join(letter for letter, run in groupby(letters[frames]) if len(list(run)) > 2) or "a"
        yield Word(text, frames.start / 50, frames.stop / 50, 0.3 if text == "dab" else 0.9)


def joined(count, gap=0.5, seed=0, gains=(1,)):
    """`count` clips with `gap` seconds of zeros after each: the samples, and each text with its times."""
    rng = np.random.default_rng(seed)
    parts, clips, start = [], [], 0.0
    for number in range(count):
        text = " ".join(rng.choice(WORDS, rng.integers(2, 6)))
        samples = say(text, rng) * np.float32(gains[number % len(gains)])
        parts += [samples, np.zeros(round(gap * RATE), np.float32)]
        clips.append((text, start, start + len(samples) / RATE))
        start += len(samples) / RATE + gap
    return np.concatenate(parts), clips


def whole_text(clips):
    return " ".join(text for text, _, _ in clips)

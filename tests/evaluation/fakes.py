"""A recogniser whose words come from a script, so that tests know the right result."""

import json

import numpy as np
import soundfile

from e2e.decoding.alignment_map import AlignmentMap
from e2e.hypothesis import Hypothesis, Word
from e2e.recognizers.base import Recognizer
from e2e.text.normalizer import Normalizer

RATE = 8000


class Scripted(Recognizer):
    """`script(id, settings)` is what it recognises. `batches`, `seconds` and `searches` record its calls."""

    kind = "scripted"

    def __init__(self, script, version=0, **settings):
        super().__init__(RATE, Normalizer())
        self.script, self.version = script, version
        self.settings = self.settings.updated(**settings)
        self.batches, self.seconds, self.searches = [], [], []

    def resolve(self, settings):
        return settings.with_defaults(beam=4, lm_weight=0.5 if settings.lm else 0.0, length_bonus=0.0)

    def tunable(self, settings):
        return ({"lm_weight": (0.0, 2.0)} if settings.lm else {}) | {"length_bonus": (-2.0, 2.0)}

    def encode(self, clips):
        self.batches.append([clip.id for clip in clips])
        self.seconds += [len(clip.samples) / RATE for clip in clips]
        return [(clip.id, len(clip.samples) / RATE) for clip in clips]

    def decode(self, encoded, settings):
        settings = self.resolve(settings)
        self.searches.append(settings)
        found = []
        for clip in encoded:
            best = self.align(clip, self.script(clip[0], settings))
            nbest = (best, Hypothesis("other", -9.0, {"ctc": -9.0})) if settings.nbest > 1 else ()
            found.append(Hypothesis(best.text, best.score, best.parts, best.words, nbest=nbest))
        return found

    def align(self, encoded, text):
        step = encoded[1] / max(len(text.split()), 1)
        words = tuple(Word(word, n * step, (n + 1) * step, 0.75) for n, word in enumerate(text.split()))
        return Hypothesis(text, -3.0, {"ctc": -2.0, "lm": -1.0}, words)

    def alignment_map(self, encoded, hypothesis):
        labels = hypothesis.text.split()
        return AlignmentMap("scripted", np.eye(len(labels)).repeat(5, axis=1), labels)

    def state(self):
        return {}, {"weights": np.array([self.version])}

    @classmethod
    def from_state(cls, config, arrays, sample_rate, normalizer):
        raise NotImplementedError


def write_set(folder, texts, speakers=2, seed=0):
    """A manifest of noise clips of different lengths, one for each id in `texts`."""
    rng = np.random.default_rng(seed)
    folder.mkdir(parents=True, exist_ok=True)
    rows = []
    for number, (name, text) in enumerate(texts.items()):
        soundfile.write(folder / f"{number}.wav", rng.normal(0, 0.1, rng.integers(800, 4000)), RATE)
        rows.append({"id": name, "audio_filepath": f"{number}.wav", "text": text})
        rows[-1]["speaker"] = f"s{number % speakers}"
    manifest = folder / "set.jsonl"
    manifest.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return manifest


def read_rows(path):
    return [json.loads(line) for line in path.read_text(encoding="utf-8").splitlines()]

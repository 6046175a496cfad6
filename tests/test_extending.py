"""What docs/development.md says it takes to add a head, a frontend, an LM and a corpus layout."""

import shutil

import numpy as np
from torch import nn

import e2e
import lm.loading
from e2e.data.importers import layouts
from e2e.data.importers.corpus import Corpus, Entry
from e2e.data.manifest import read_manifest
from e2e.frontend.kinds import FRONTENDS
from e2e.frontend.logmel import LogMel
from e2e.models.parts import FrameClassifier
from e2e.recognizers.backends.torch.layers import LAYERS
from e2e.recognizers.backends.torch.layers.ctc import CtcLayers
from lm.model import WORDS, LanguageModel
from lm.support.container import Container
from tests import tiny, tones


class Squashed(LogMel):
    def forward(self, samples, lengths):
        features, frames = super().forward(samples, lengths)
        return features.tanh(), frames


class Deep(FrameClassifier):
    def __init__(self, memory_size: int, labels: int):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(memory_size, 32), nn.ReLU(), nn.Linear(32, labels))

    def forward(self, memory, frames):
        return self.layers(memory).float().log_softmax(-1), frames


class RootedLoss(CtcLayers):
    def losses(self, lesson, objective):
        losses, fits = super().losses(lesson, objective)
        return (1 + losses).sqrt(), fits


class Dislike(LanguageModel):
    units = WORDS

    @classmethod
    def load(cls, path):
        return cls()

    def unit_scores(self, units):
        return [-1e3 * (unit.lower() == "bad") for unit in [*units, "</s>"]]

    def __contains__(self, unit):
        return True


def said(text):
    return tones.say(text, np.random.default_rng(0)), tones.RATE


def test_a_head_and_a_frontend(toy_data, tmp_path, monkeypatch):
    monkeypatch.setitem(LAYERS, Deep, RootedLoss)
    monkeypatch.setitem(FRONTENDS, "squashed", Squashed)
    flags = "--model.features=squashed", f"--model.decoder={__name__}.Deep"
    model = e2e.load(tiny.fit(tiny.recipe(tmp_path / "recipe.yaml"), toy_data, tmp_path, *flags))
    assert (type(model.network.frontend), type(model.heads["ctc"].layers)) == (Squashed, RootedLoss)
    assert model.transcribe(*said("bad ace")).text == "bad ace"


def test_a_language_model(toy_hybrid, tmp_path, monkeypatch):
    monkeypatch.setitem(lm.loading.KINDS, "lm-dislike", (__name__, "Dislike"))
    Container("lm-dislike", 1, {}, {}).write(tmp_path / "lm.e2e")
    assert e2e.load(toy_hybrid).transcribe(*said("bad")).text == "bad"
    assert e2e.load(toy_hybrid, lm=tmp_path / "lm.e2e").transcribe(*said("bad")).text != "bad"


def test_a_corpus_layout(toy_data, tmp_path, monkeypatch, cli):
    def read_names(tree):
        entries = [Entry("", str(path), path.stem.partition("=")[2], path.stem) for path in tree.recordings]
        return Corpus("texts in the names", entries) if all(entry.text for entry in entries) else None

    monkeypatch.setattr(layouts, "LAYOUTS", (*layouts.LAYOUTS, layouts.Layout("names", read_names)))
    (tmp_path / "source").mkdir()
    for row in (rows := read_manifest(toy_data / "train.jsonl")[:10]):
        shutil.copy(row.audio, tmp_path / "source" / f"{row.id}={row.text}.wav")
    assert cli("prepare", tmp_path / "source", "--out", tmp_path / "data").status == 0
    found = [row.text for path in (tmp_path / "data").glob("*.jsonl") for row in read_manifest(path)]
    assert sorted(found) == sorted(row.text for row in rows)

"""Adding a pretrained family, a head with its search, a frontend, an LM and a corpus layout from outside."""

import json
import shutil
from itertools import product

import numpy as np
import pytest
import safetensors.torch
from torch import nn

import e2e
import lm.loading
from e2e.data.importers import layouts
from e2e.data.importers.corpus import Corpus, Entry
from e2e.data.manifest import read_manifest
from e2e.decoding.alignment_map import AlignmentMap
from e2e.decoding.base import Decoding, DecodingDefaults
from e2e.decoding.registry import HEADS, HeadKind
from e2e.families.base import Family
from e2e.families.registry import FAMILIES, family_of
from e2e.frontend.kinds import FRONTENDS
from e2e.frontend.logmel import FrontendConfig, LogMel
from e2e.hypothesis import Hypothesis
from e2e.models import Conformer
from e2e.models.heads.classifiers import Projection
from e2e.models.network import Network
from e2e.models.parts import FrameClassifier, HeadLoss
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from e2e.recognizers.base import Origin
from e2e.search.alignment import align_words, ctc_log_prob, ctc_posteriors
from e2e.text.normalizer import Normalizer
from e2e.text.tokenizer import Tokenizer
from lm.model import WORDS, LanguageModel
from lm.support.container import Container
from tests import tiny, tones


class Squashed(LogMel):
    def forward(self, samples, lengths):
        features, frames = super().forward(samples, lengths)
        return features.tanh(), frames


class WordListHead(FrameClassifier):
    """A head with its own layers and its own loss."""

    head_kind = "word-list"

    def __init__(self, memory_size: int, labels: int):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(memory_size, 32), nn.ReLU(), nn.Linear(32, labels))

    def forward(self, memory, frames):
        return self.layers(memory).float().log_softmax(-1), frames

    def compute_loss(self, inputs, objective):
        losses, fits = super().compute_loss(inputs, objective)
        return HeadLoss((1 + losses).sqrt(), fits)


class WordListDecoding(Decoding):
    """A new kind of search: it scores every sentence of one or two known words, and takes the best."""

    defaults = DecodingDefaults(beam=1)

    def prepare(self, rows):
        return list(rows)

    def search(self, encodings, context):
        texts = [" ".join(words) for count in (1, 2) for words in product(tones.WORDS, repeat=count)]
        sentences = [tuple(self.tokenize(text)) for text in texts]
        lists = []
        for encoding in encodings:
            ranked = sorted(zip(self.log_probs(encoding, sentences, None), texts, sentences, strict=True))
            found = [Hypothesis(text, s, {self.name: s}, tokens=tokens) for s, text, tokens in ranked[::-1]]
            lists.append(found[: context.settings.nbest])
        return lists

    def log_probs(self, encoding, sentences, language):
        return [ctc_log_prob(self.output(encoding), each, self.vocabulary.blank) for each in sentences]

    def align(self, encoding, tokens, language):
        pieces, blank = self.vocabulary.pieces, self.vocabulary.blank
        return align_words(self.output(encoding), tokens, pieces, blank, self.frame_seconds)

    def alignment_map(self, encoding, tokens, language):
        weights = ctc_posteriors(self.output(encoding), tokens, self.vocabulary.blank)
        return AlignmentMap("word list", weights, self.token_labels(tokens))


class ToneEncoder(Conformer):
    """The encoder of the new family, by which its adapted models are known."""


class ToneFamily(Family):
    """A pretrained family whose checkpoint is a config.json, a tokenizer and the weights."""

    title = "a tone model"
    encoder_class = ToneEncoder

    def accepts(self, config):
        return config["model_type"] == "tones"

    def load(self, snapshot, language):
        config = snapshot.read("config.json")
        tokenizer = Tokenizer((snapshot.folder / "tokenizer.model").read_bytes())
        encoder = ToneEncoder(**config["encoder"])
        frontend = LogMel(FrontendConfig(**config["frontend"]))
        network = Network(frontend, encoder, ctc=Projection(encoder.output_size, len(tokenizer)))
        network.load_state_dict(safetensors.torch.load_file(snapshot.folder / "model.safetensors"))
        return TorchRecognizer(network.eval(), tokenizer, Normalizer(), Origin(snapshot.name))

    def default_adaptation_method(self, recognizer):
        return "top"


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


def test_a_head_with_a_new_kind_of_search_and_a_frontend(toy_data, tmp_path, monkeypatch, cli):
    kind = HeadKind("word-list", "word list", f"{__name__}:WordListDecoding")
    monkeypatch.setitem(HEADS, "word-list", kind)
    monkeypatch.setitem(FRONTENDS, "squashed", Squashed)
    flags = "--model.features=squashed", f"--model.decoder={__name__}.WordListHead"
    path = tiny.fit(tiny.recipe(tmp_path / "recipe.yaml"), toy_data, tmp_path, *flags)
    assert type(e2e.load(path).network.frontend) is Squashed
    assert cli("export", path, "--out", tmp_path / "export").status == 0
    for model in (path, tmp_path / "export"):
        found = e2e.load(model, search="word-list", nbest=3).transcribe(*said("bad ace"))
        assert (found.text, list(found.parts), len(found.nbest)) == ("bad ace", ["word-list"], 3)
        assert [word.text for word in found.words] == ["bad", "ace"]
    # Only this search is bound to two words.
    assert len(e2e.load(path).transcribe(*said("bad ace dab")).words) == 2
    assert "word-list" in cli("transcribe", "--help").out


def test_a_pretrained_family(toy_hybrid, toy_data, tmp_path, monkeypatch, cli):
    trained, folder = e2e.load(toy_hybrid), tmp_path / "checkpoint"
    network = trained.network.without("decoder")
    config = {name: network.blueprint()[name]["arguments"] for name in ("frontend", "encoder")}
    folder.mkdir()
    (folder / "config.json").write_text(json.dumps({"model_type": "tones", **config}))
    (folder / "tokenizer.model").write_bytes(trained.tokenizer.proto)
    safetensors.torch.save_model(network, folder / "model.safetensors")
    with pytest.raises(e2e.InputError, match="tones"):
        e2e.load(folder)

    monkeypatch.setitem(FAMILIES, "tones", ToneFamily())
    assert e2e.load(folder).transcribe(*said("bad ace")).text == "bad ace"
    recipe = tiny.recipe(tmp_path / "recipe.yaml", epochs=1)
    flags = f"--model.init_from={folder}", "--model.optimization.lr=0.001"
    adapted = e2e.load(tiny.fit(recipe, toy_data, tmp_path / "run", *flags))
    assert family_of(adapted) is FAMILIES["tones"]
    assert adapted.transcribe(*said("bad ace")).text == "bad ace"
    # The family's own default method trains the top block, and leaves the layers below it alone.
    before, after = network.encoder.state_dict(), adapted.network.encoder.state_dict()
    assert {name.split(".")[0] for name in before if not before[name].equal(after[name])} == {"blocks"}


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

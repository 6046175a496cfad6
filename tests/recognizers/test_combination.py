import json
from dataclasses import replace

import numpy as np
import pytest

import e2e
from e2e.audio.reading import Clip
from e2e.hypothesis import Hypothesis, Word
from e2e.recognizers.base import Recognizer
from e2e.recognizers.combination import SystemCombination
from e2e.search.settings import SearchSettings
from e2e.text.normalizer import Normalizer
from lm.ngram.model import NgramModel
from tests import tones
from tests.test_stored_formats import FIXTURES


class FixedRecognizer(Recognizer):
    """Always recognises `text`. The acoustic score of any text is the sum of its `word_scores`."""

    alignment_map = tunable = state = from_state = None

    def __init__(self, text, shift=0.0, **word_scores):
        super().__init__(16000, Normalizer())
        self.text, self.shift, self.word_scores = text, shift, word_scores

    def resolve(self, settings):
        return settings

    def encode(self, clips):
        return list(clips)

    def decode(self, encoded, settings):
        words = (Word(w, n + self.shift, n + 1 + self.shift, 1.0) for n, w in enumerate(self.text.split()))
        return [Hypothesis(self.text, words=tuple(words))] * len(encoded)

    def align(self, encoded, text):
        return Hypothesis(text, sum(self.word_scores.get(word, 0) for word in text.split()))


@pytest.mark.parametrize(
    ("settings", "text"),
    [
        ({"second_weight": 0}, "the cat sat down"),
        ({"second_weight": 0.3}, "the bat sat down"),
        ({"second_weight": 0.6}, "the bat sat"),
        ({"second_weight": 0.6, "length_bonus": 1}, "the bat sat down"),
        ({"second_weight": 0.6, "hotwords": ["Cat"]}, "the Cat sat"),
    ],
)
def test_each_disagreement_goes_to_the_higher_weighted_score(settings, text):
    both = SystemCombination(
        FixedRecognizer("the cat sat down", cat=1, down=2),
        FixedRecognizer("The bat sat", 0.4, bat=4, down=-2),
    )
    both.settings = SearchSettings(**settings)
    heard = both.transcribe(tones.say("bad cab ace bed dab bad cab ace bed", np.random.default_rng(0)), 16000)
    times = [time for word in heard.words for time in (word.start, word.end)]
    assert heard.text == text and times == sorted(times)


def test_a_second_model_is_tuned_stored_and_used(cli, toy_hybrid, toy_data, tmp_path):
    tuned, flags = tmp_path / "both.yaml", ("--second", FIXTURES / "hmm-v1.e2e", "--search=ctc", "--trials=2")
    assert "second_weight" in cli("tune", toy_hybrid, toy_data / "dev.jsonl", *flags, "--out", tuned).out
    cli("evaluate", toy_hybrid, toy_data / "test.jsonl", "--config", tuned, "--out", tmp_path)
    result = json.loads((tmp_path / "result.json").read_text())
    assert (result["kind"], result["wer"]) == ("seconded", 0)
    with pytest.raises(e2e.InputError, match="--second names"):
        e2e.load(toy_hybrid, second_weight=0.5)


class NbestRecognizer(FixedRecognizer):
    """Has an n-best list of `texts`, and counts its searches."""

    is_lf_mmi_hybrid = True

    def __init__(self, *texts, **word_scores):
        super().__init__(texts[0], **word_scores)
        self.texts, self.searches = texts, 0

    def decode(self, encoded, settings):
        self.searches += len(encoded)
        nbest = [FixedRecognizer(text).decode([None], settings)[0] for text in self.texts[: settings.nbest]]
        return [replace(nbest[0], nbest=tuple(nbest))] * len(encoded)


def test_the_best_compatible_alternatives_of_a_whole_nbest_list_are_taken_with_one_search():
    first = NbestRecognizer("the cat sat on a mat", bat=-9, rat=-1, hat=-1, map=-1)
    texts = "the bat sat on a mat", "the rat sat on a mat", "the hat sat on a mat", "the bat sat on a map"
    both = SystemCombination(first, NbestRecognizer(*texts, bat=5, rat=4, hat=3, map=2))
    encoded = both.encode([Clip(np.zeros(100, np.float32))])
    found = [both.decode(encoded, SearchSettings(second_weight=w))[0] for w in (0.1, 0.25, 0.5, 0.9)]
    assert [each.text for each in found] == [
        "the cat sat on a mat",
        "the rat sat on a mat",
        "the rat sat on a map",
        "the bat sat on a map",
    ]
    assert (found[2].parts["first"], found[2].parts["second"], found[2].score) == (-1, 3, 2)
    assert first.searches == 1


def test_a_hybrid_hmms_own_weights_count():
    second = NbestRecognizer("the cat")
    both = SystemCombination(FixedRecognizer("the cat sat", sat=1), second)
    second.settings = SearchSettings(length_bonus=-2)
    assert both.recognize([Clip(np.zeros(100, np.float32))])[0].text == "the cat"


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        ("hybrid-v1.e2e", {"search": "ctc"}),
        ("hybrid-v1.e2e", {"ctc_weight": 0.4}),
        ("transducer-v2.e2e", {"prior_weight": 0.3}),
        ("hmm-hybrid-v3.e2e", {"unknown_penalty": 0.5}),
        ("hmm-hybrid-v3.e2e", {"unknown_penalty": 0.5, "neural_lm": FIXTURES / "lm-lstm-v1.e2e"}),
        ("dtw-v2.e2e", {"unknown_penalty": 0.5}),
    ],
)
def test_a_text_is_scored_as_the_search_scores_it(tmp_path, model, settings):
    NgramModel.estimate([["bad", "cab"], ["ace", "bed"]], 2).save(tmp_path / "lm.bin")
    recognizer = e2e.load(
        FIXTURES / model, lm=tmp_path / "lm.bin", lm_weight=0.1, length_bonus=0.2, **settings
    )
    [encoded] = recognizer.encode([Clip(tones.say("bad dab", np.random.default_rng(0)))])
    [best] = recognizer.decode([encoded], recognizer.settings)
    parts = recognizer.score_parts(encoded, best.text, recognizer.resolve(recognizer.settings))
    assert "dab" in best.text and parts["unknown"] < 0
    assert sum(parts.values()) == pytest.approx(best.score, abs=0.02)

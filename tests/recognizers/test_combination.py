import json

import numpy as np
import pytest

import e2e
from e2e.hypothesis import Hypothesis, Word
from e2e.recognizers.base import Recognizer
from e2e.recognizers.combination import SystemCombination
from e2e.search.settings import SearchSettings
from e2e.text.normalizer import Normalizer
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

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import e2e
from e2e.audio.reading import Clip
from e2e.baselines.hmm.lexicon import Lexicon
from e2e.baselines.hmm.lexicon_words import lexicon_words
from e2e.baselines.hmm.recognizer import HmmRecognizer
from e2e.search.settings import SearchSettings
from lm.ngram.model import NgramModel
from tests.tones import WORDS, say

FIXTURES = Path(__file__).parents[2] / "fixtures"


def entries_of(words):
    return {word: [" ".join(word)] for word in words}


def test_lexicon_words_share_little_probability_and_inflections_get_the_most():
    ngram = NgramModel.estimate([["walk", "walks", "talk", "sing", "sings"], ["ring", "rings"]], 2)
    entries = entries_of(["walk", "talks", "sklat", "wngsr", "zoo"])
    lexicon = Lexicon("phones", sorted(set("walktsingr")), entries)
    terms = lexicon_words(ngram, lexicon)
    assert terms.keys() == {"talks", "sklat", "wngsr"}  # the model has no phones for "zoo"
    assert max(terms, key=terms.get) == "talks"
    assert sum(math.exp(term + ngram.unigrams[ngram.unknown]) for term in terms.values()) < 0.05
    assert lexicon_words(ngram, replace(lexicon, entries=entries_of(["walk"]))) == {}


@pytest.mark.parametrize("has_lm_file", [False, True])
def test_a_hybrid_recognises_a_word_that_only_its_lexicon_has(tmp_path, has_lm_file):
    stored = e2e.load(FIXTURES / "hmm-hybrid-v3.e2e")
    lexicon = Lexicon("phones", stored.model.lexicon.units, entries_of(WORDS))
    ngram = NgramModel.estimate([["bad", "cab"], ["ace", "bed", "bad"]], 2)
    hybrid = HmmRecognizer(replace(stored.model, lexicon=lexicon), ngram, 16000, stored.normalizer)
    settings = SearchSettings(lm_weight=0.5)
    if has_lm_file:
        ngram.save(tmp_path / "lm.bin")
        settings = settings.updated(lm=str(tmp_path / "lm.bin"))
    [encoded] = hybrid.encode([Clip(say("bad dab", np.random.default_rng(1)))])
    [best] = hybrid.decode([encoded], settings)
    assert best.text == "bad dab"
    log_prob = ngram.score(["bad", "dab"]) + lexicon_words(ngram, lexicon)["dab"]
    assert best.parts["lm"] == pytest.approx(0.5 * log_prob, abs=1e-3)
    assert best.parts["acoustic"] == pytest.approx(hybrid.fit_of(encoded, best.text), abs=1e-2)
    assert "dab" not in hybrid.decode([encoded], settings.updated(closed_vocabulary=True))[0].text

from collections import defaultdict
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rapidfuzz.distance import Levenshtein
from scipy.special import softmax

import e2e
import lm
from e2e.audio.reading import Clip
from e2e.baselines.hmm import lattice
from e2e.baselines.hmm.graph import NO_WORD
from e2e.baselines.hmm.htk import _escaped
from e2e.baselines.hmm.rescoring import LatticeRescorer
from e2e.data.clips import read_clip
from e2e.search.settings import SearchSettings
from e2e.text.tokenizer import Tokenizer
from lm.ngram.model import NgramModel
from lm.support.errors import InputError
from tests.tones import RATE, WORDS, say

FIXTURES = Path(__file__).parents[2] / "fixtures"


def built(links):
    """From (source, target, word, gain) in order. Node n lies at frame n, and the last is the end."""
    best, edges, last = defaultdict(lambda: -np.inf, {0: 0.0}), [], links[-1][1]
    for source, target, word, gain in links:
        best[target] = max(best[target], best[source] + gain)
        node = lattice.END if target == last else target + 1
        edges.append((source and source + 1, node, word, target, best[source] + gain))
    return lattice.WordLattice(np.array(edges, lattice.EDGE))


def random_links(seed):
    rng, words = np.random.default_rng(seed), [NO_WORD, 0, 1, 2]
    pairs = [(target - step, target) for target in range(1, 6) for step in (1, 1, 2) if step <= target]
    return [(*pair, int(rng.choice(words)), rng.normal()) for pair in pairs]


def every_path(links, node=0):
    """Each as its score, and its words with their frames."""
    paths = [
        (gain + score, [(word, source, target)] * (word != NO_WORD) + spans)
        for source, target, word, gain in links
        if source == node
        for score, spans in every_path(links, target)
    ]
    return paths or [(0.0, [])]


@given(st.integers(0, 999), st.lists(st.integers(0, 3), max_size=6))
def test_the_oracle_is_the_nearest_of_all_paths(seed, reference):
    links = random_links(seed)
    distances = (Levenshtein.distance([s[0] for s in spans], reference) for _, spans in every_path(links))
    assert built(links).oracle_errors(reference) == min(distances)


@given(st.integers(0, 999), st.lists(st.integers(0, 2), min_size=1, max_size=3))
def test_a_phrase_has_the_posterior_of_the_paths_that_say_it(seed, phrase):
    paths, expected = every_path(random_links(seed)), defaultdict(float)
    shares = softmax([lattice._POSTERIOR_SCALE * score for score, _ in paths])
    for share, (_, spans) in zip(shares, paths, strict=True):
        for part in (spans[first : first + len(phrase)] for first in range(len(spans))):
            if [word for word, *_ in part] == phrase:
                expected[part[0][1], part[-1][2]] += share
    assert built(random_links(seed))._phrase_posteriors(phrase) == pytest.approx(expected)


@given(st.integers(0, 999))
def test_detours_are_paths_with_other_words_and_come_best_first(seed):
    found, scores = built(random_links(seed)), defaultdict(list)
    for score, spans in every_path(random_links(seed)):
        scores[tuple(spans)].append(pytest.approx(score))
    paths = [found.best_path_with(detours) for detours in ([], *([each] for each in found.detours()))]
    assert all(path.score in scores[path.spans] for path in paths)
    assert len({path.words for path in paths}) == len(paths)
    assert np.diff([path.score for path in paths]).max(initial=0) < 1e-9
    assert paths[0].score == pytest.approx(next(found.paths()).score)


@given(st.integers(0, 999))
def test_a_second_pass_takes_all_the_detours_that_gain(letter_hmm, seed):
    """Its LM has no context here, so the best of 3⁵ paths follows from ten detours."""
    rng, decoder = np.random.default_rng(seed), letter_hmm.decoder(SearchSettings())
    language, gains, unigrams = decoder.space.language, rng.normal(size=(5, 3)), 2 * rng.normal(size=3)

    def scores(texts):
        sentences = [[language.words.index(word) for word in text.split()] for text in texts]
        return [language.log_prob(words) + unigrams[words].sum() for words in sentences]

    found = built([(i, i + 1, word, gains[i, word]) for i, word in product(range(5), range(3))])
    best = LatticeRescorer(decoder, scores, 0.5, "neural_lm").best(found, np.arange(6), nbest=4)
    totals = gains + 0.5 * unigrams
    assert best.text.split() == [language.words[word] for word in totals.argmax(axis=1)]
    assert best.score == pytest.approx(totals.max(axis=1).sum()) == sum(best.parts.values())
    assert len({other.text for other in best.nbest}) == 4


def test_every_kind_of_lm_rescores(letter_hmm, tmp_path):
    units, pieces, neural = Tokenizer.train(WORDS).units, tmp_path / "lm.bin", FIXTURES / "lm-lstm-v1.e2e"
    NgramModel.estimate(map(units.split, ["bad ace", "cab"]), 3, units=units).save(pieces)
    encoded = letter_hmm.encode([Clip(say("bad ace", np.random.default_rng(1)))])
    own = letter_hmm.ngram.score(["bad", "ace"])
    for path in (pieces, neural):
        model = lm.load(path)
        score = model.score(model.units.split("bad ace"))
        (alone,) = letter_hmm.decode(encoded, SearchSettings(lm=path, lm_weight=0.7))
        (beside,) = letter_hmm.decode(encoded, SearchSettings(neural_lm=path, neural_lm_weight=0.3))
        assert alone.text == beside.text == "bad ace"
        assert alone.parts["lm"] == pytest.approx(0.7 * score, abs=1e-3)
        assert (beside.parts["lm"], beside.parts["neural_lm"]) == pytest.approx(
            (own / 2, 0.3 * score), abs=1e-3
        )
        assert alone.parts["acoustic"] == pytest.approx(beside.parts["acoustic"], abs=1e-3)
    with pytest.raises(InputError, match="give the word n-gram as --lm"):
        letter_hmm.resolve(SearchSettings(lm=pieces, neural_lm=neural))


def best_of_slf(path):
    """As HTK would find it: the score, the sum of the LM's log-probabilities, and each word with its end."""
    rows = [dict(field.split("=", 1) for field in line.split()) for line in path.read_text().splitlines()]
    header = {key: value for row in rows[:4] for key, value in row.items()}
    times, links = [float(row["t"]) for row in rows if "I" in row], [row for row in rows if "J" in row]
    assert (len(times), len(links)) == (int(header["N"]), int(header["L"])) and times == sorted(times)
    best = {0: (0.0, 0.0, [])}
    for link in sorted(links, key=lambda link: int(link["S"])):
        (score, log_prob, words), end, is_word = best[int(link["S"])], int(link["E"]), link["W"] != "!NULL"
        score += float(link["a"]) + float(header["lmscale"]) * float(link["l"])
        score += float(header["wdpenalty"]) * is_word
        longer = score, log_prob + float(link["l"]), words + [(link["W"], times[end])] * is_word
        best[end] = max(best.get(end, longer), longer)
    return best[len(times) - 1]


def test_htk_files_hold_what_the_search_found(cli, letter_hmm, tones, held_out, tmp_path):
    letter_hmm.save(model := tmp_path / "hmm.e2e")
    done = cli("baseline", "lattices", model, tones / "test.jsonl", "--out", tmp_path, "--lm-weight", 0.8)
    assert done.status == 0 and "WER     0.00%" in done.out and "oracle  0.00%" in done.out
    hypotheses = e2e.load(model, lm_weight=0.8).recognize([read_clip(each, RATE) for each in held_out])
    for utterance, best in zip(held_out, hypotheses, strict=True):
        score, log_prob, words = best_of_slf(tmp_path / f"{utterance.id}.slf")
        assert words == [(word.text, pytest.approx(word.end)) for word in best.words]
        assert log_prob == pytest.approx(letter_hmm.ngram.score(best.text.split()), abs=1e-3)
        assert score * letter_hmm.model.scale == pytest.approx(best.score, abs=0.05)
    refused = cli("baseline", "lattices", FIXTURES / "dtw-v1.e2e", tones / "test.jsonl", "--out", tmp_path)
    assert refused.status == 2 and "not an HMM" in refused.err


def test_names_are_escaped_as_htk_reads_them():
    assert list(map(_escaped, ["'em", "o'er", "a b\\"])) == [r"\'em", "o'er", r"a\040b\\"]

from itertools import combinations, product

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import log_softmax, logsumexp

from e2e.search.ctc import CtcBeamSearch
from e2e.search.internal_lm import InternalLm
from e2e.search.transducer.search import TransducerSearch
from e2e.text.tokenizer import Tokenizer
from lm.neural.model import NeuralModel
from lm.neural.networks import NetworkConfig
from lm.ngram.model import NgramModel
from lm.support.errors import InputError

LABELS = ["<blank>", "▁a", "▁b", "▁c"]
SENTENCES = [[1, 2], [1, 2, 3], [3, 3, 1], [2]]
seeds = st.integers(0, 10_000)


class Table:
    """A predictor that looks up the last two tokens, and a joiner that adds."""

    state_size, context = 1, 2

    def __init__(self, random):
        self.rows = random.normal(0, 1.5, (4, 4, 4)).astype(np.float32)

    def predict(self, tokens, states):
        read = np.concatenate([states.astype(int), tokens], axis=1)
        return self.rows[read[:, :-1], read[:, 1:]], read[:, -1:].astype(np.float32)

    def join(self, encoded, predicted):
        return log_softmax(encoded + predicted, axis=-1)

    def step(self, frame, tokens):
        return self.join(frame, self.rows[(0, 0, *tokens)[-2:]])

    def log_prob(self, encoded, tokens):
        def path(times):
            counts = [sum(each < t for each in times) for t in range(len(encoded))]
            return sum(
                self.step(encoded[t], tokens[:u])[tokens[u] if t in times else 0]
                for t, u in enumerate(counts)
            )

        return logsumexp([path(times) for times in combinations(range(len(encoded)), len(tokens))])


def problem(seed, frames):
    random = np.random.default_rng(seed)
    return Table(random), random.normal(0, 2, (frames, 4)).astype(np.float32)


def words(tokens):
    return [LABELS[token][1:] for token in tokens]


@pytest.fixture(scope="module")
def ngram():
    return NgramModel.estimate(map(words, SENTENCES), 2)


@given(seeds, st.integers(1, 4))
def test_a_wide_beam_finds_what_brute_force_does(ngram, seed, frames):
    (joint, encoded), prior = problem(seed, frames), InternalLm.of(SENTENCES, 4)
    options = {"prior": prior, "prior_weight": 0.3, "hotwords": ["c"], "hotword_weight": 0.4, "nbest": 3}
    found = TransducerSearch(joint, LABELS, 0, ngram, 0.7, 0.5, 200, **options).decode(encoded)
    scores = {
        tokens: joint.log_prob(encoded, tokens)
        + 0.7 * sum(ngram.unit_scores(words(tokens)))
        + 0.5 * len(tokens)
        + 0.4 * tokens.count(3)
        - 0.3 * prior.log_prob(tokens)
        for count in range(frames + 1)
        for tokens in product((1, 2, 3), repeat=count)
    }
    best = sorted(scores, key=scores.get, reverse=True)[:3]
    assert [each.tokens for each in found.nbest] == best
    assert [each.score for each in found.nbest] == pytest.approx([scores[each] for each in best], abs=1e-3)


@given(seeds)
def test_a_beam_of_one_is_greedy_and_words_lie_in_order(seed):
    (joint, encoded), tokens = problem(seed, 20), ()
    for frame in encoded:
        tokens += tuple(filter(None, [joint.step(frame, tokens).argmax()]))
    found = TransducerSearch(joint, LABELS, 0, beam=1, frame_seconds=0.05).decode(encoded)
    assert found.tokens == tokens
    times = [time for word in found.words for time in (word.start, word.end)]
    assert times == sorted(times) and times[-1] <= 1 and all(0 < word.confidence <= 1 for word in found.words)


@given(seeds, st.lists(st.integers(0, 30), max_size=4), st.booleans())
def test_chunks_and_batches_change_nothing(ngram, seed, cuts, is_ctc):
    joint, encoded = problem(seed, 30)
    arguments = LABELS, 0, ngram, 0.5, 1.0, 4
    search = CtcBeamSearch(*arguments) if is_ctc else TransducerSearch(joint, *arguments)
    encoded = log_softmax(encoded, axis=1)
    live = search.live(30)
    for chunk in np.split(encoded, sorted(cuts)):
        live.advance(chunk)
    assert (
        live.finish() == search.decode(encoded) == search.decode_batch([encoded[:7], encoded, encoded[3:]])[1]
    )


def test_the_internal_lm_is_a_distribution_and_bad_frames_are_refused():
    prior = InternalLm.of(SENTENCES, 4)
    assert np.exp(prior.log_probs).sum(1) == pytest.approx(1)
    # After "a" came only "b", twice. Of nine tokens three were "b".
    assert np.exp(prior.log_probs[1, 2]) == pytest.approx((2 + 4 / 13) / 3)
    joint, encoded = problem(0, 3)
    with pytest.raises(InputError, match="not finite"):
        TransducerSearch(joint, LABELS, 0).decode(encoded * np.nan)


def test_a_neural_lm_in_the_search_finds_what_brute_force_does():
    tokenizer = Tokenizer.train(["a ab ba", "b a"])
    labels = ["<blank>", *tokenizer.pieces[3:]]
    torch.manual_seed(0)
    model = NeuralModel(NetworkConfig("lstm", width=16, layers=1).build(len(tokenizer)), tokenizer.units)
    for seed in range(4):
        joint, encoded = problem(seed, 3)
        scores = {
            tokens: joint.log_prob(encoded, tokens) + 0.7 * model.score([labels[each] for each in tokens])
            for count in range(4)
            for tokens in product((1, 2, 3), repeat=count)
        }
        found = TransducerSearch(joint, labels, 0, model, 0.7, 0.0, 200).decode(encoded)
        assert found.score == pytest.approx(max(scores.values()), abs=1e-3)

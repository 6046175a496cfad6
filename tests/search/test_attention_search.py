import itertools

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from e2e.decoding import defaults
from e2e.decoding.attention import EncoderOutput
from e2e.decoding.encoding import Encoding
from e2e.decoding.language_models import FusionLms
from e2e.decoding.passes import DecodingPasses
from e2e.models.parts import Selection
from e2e.search.attention.ctc_prefix import CtcPrefixScorer
from e2e.search.internal_lm import InternalLm
from e2e.search.loops import without_loops
from e2e.search.settings import SearchSettings
from e2e.text.normalizer import Normalizer
from e2e.text.tokenizer import EOS, Tokenizer
from lm.neural.model import NeuralModel
from lm.neural.networks import NetworkConfig
from lm.ngram.model import NgramModel
from tests import tiny

TEXT = ["a b", "ab a", "b", "ab ab b", "a"]
TOKENIZER = Tokenizer.train(TEXT)  # three special pieces, and ▁, a and b
NGRAMS = {
    "none": None,
    "words": NgramModel.estimate([line.split() for line in TEXT], 2),
    "pieces": NgramModel.estimate(map(TOKENIZER.units.split, TEXT), 3, TOKENIZER.units),
}
pytestmark = pytest.mark.usefixtures("no_gradients")


@pytest.fixture(scope="module")
def no_gradients():
    with torch.no_grad():
        yield


def encoding(frames, seed):
    random = torch.Generator().manual_seed(seed)
    logits = 2 * torch.randn(frames, 6, generator=random)
    return heard(logits, torch.randn(frames, 16, generator=random))


def heard(logits, memory):
    return Encoding(
        {"ctc": logits.log_softmax(-1).numpy(), "attention": EncoderOutput(memory.numpy())},
        0.06 * len(memory),
    )


def decoding(network, ngram=None, neural=None, prior=None, **given):
    heads = tiny.heads(network, TOKENIZER)
    resolved = defaults.resolve(heads, SearchSettings(**given))
    return DecodingPasses(heads, resolved, FusionLms(ngram, neural), Normalizer(), prior)


def ctc_log_prob(log_probs, tokens):
    targets = torch.tensor(tokens, dtype=torch.long)
    return -torch.nn.functional.ctc_loss(
        torch.tensor(log_probs), targets, (len(log_probs),), (len(tokens),), reduction="sum"
    ).item()


@given(st.integers(1, 4), st.lists(st.integers(3, 5), max_size=3), st.integers(0, 99))
@settings(max_examples=25)
def test_ctc_prefix_scores_equal_the_sum_over_all_paths(frames, prefix, seed):
    log_probs = encoding(frames, seed).outputs["ctc"]
    starts, exact = np.zeros(6), 0.0
    for path in itertools.product(range(6), repeat=frames):
        spelled = [label for label, _ in itertools.groupby(path) if label]
        if spelled[: len(prefix)] == prefix:
            probability = np.exp(log_probs[range(frames), path].sum())
            if len(spelled) > len(prefix):
                starts[spelled[len(prefix)]] += probability
            else:
                exact += probability

    scorer, so_far = CtcPrefixScorer([log_probs, encoding(7, seed).outputs["ctc"]]), 0.0
    scorer.start(2)
    for token in prefix:
        so_far += scorer.score(None)[0, 0, token]
        scorer.reorder(Selection(None, np.zeros((2, 1), int), np.full((2, 1), token)))
    np.testing.assert_allclose(
        np.exp(so_far + scorer.score(None)[0, 0, 1:]), starts[1:], rtol=1e-4, atol=1e-12
    )
    assert np.exp(so_far + scorer.finish()[0, 0]) == pytest.approx(exact, rel=1e-4, abs=1e-12)


@pytest.mark.parametrize("decoder", tiny.DECODERS)
@pytest.mark.parametrize(("ngram", "neural"), [("none", None), ("words", "lstm"), ("pieces", "transformer")])
def test_a_wide_beam_equals_exhaustive_search(decoder, ngram, neural):
    network, ngram = tiny.network(decoder=decoder, vocabulary=6), NGRAMS[ngram]
    neural = neural and NeuralModel(NetworkConfig(neural, 8, 2, 2).build(6), TOKENIZER.units)
    weights = {"lm_weight": 0.6, "length_bonus": 0.8, "unknown_penalty": 0, "neural_lm_weight": 0.4}
    weights["prior_weight"], prior = 0.2, InternalLm.of(map(TOKENIZER.encode, TEXT), 6)
    search = decoding(
        network, ngram, neural, prior, beam=100, nbest=5, ctc_weight=0.3, lm="n", neural_lm="m", **weights
    )
    clips = [encoding(frames, seed) for seed, frames in enumerate((4, 2, 3))]
    for clip, found in zip(clips, search.nbest(clips), strict=True):
        sentences = [
            each
            for size in range(len(clip.outputs["ctc"]) + 1)
            for each in itertools.product((3, 4, 5), repeat=size)
        ]
        scores = 0.7 * np.array(search.head.log_probs(clip, sentences, None))
        for number, tokens in enumerate(sentences):
            units = [TOKENIZER.pieces[token] for token in tokens]
            scores[number] += 0.3 * ctc_log_prob(clip.outputs["ctc"], tokens) + (
                0.4 * neural.score(units) if neural else 0
            )
            scores[number] -= 0.2 * prior.log_prob(tokens)
            units = TOKENIZER.decode(tokens).split() if ngram is NGRAMS["words"] else units
            scores[number] += 0.8 * len(units) + (0.6 * ngram.score(units) if ngram else 0)
        best = np.argsort(-scores)[:5]
        assert [hypothesis.tokens for hypothesis in found] == [sentences[number] for number in best]
        assert [hypothesis.score for hypothesis in found] == pytest.approx(scores[best], abs=1e-3)
        assert sum(found[0].parts.values()) == pytest.approx(found[0].score)
        assert found[0].parts["prior"] == pytest.approx(-0.2 * prior.log_prob(found[0].tokens), abs=1e-4)


@pytest.mark.parametrize("decoder", tiny.DECODERS)
@pytest.mark.parametrize("ctc_weight", [0, 0.5, 1])
def test_results_do_not_depend_on_the_batch(decoder, ctc_weight):
    network = tiny.network(decoder=decoder, vocabulary=6)
    clips = [encoding(frames, seed) for seed, frames in enumerate((12, 1, 5, 20))]
    options = {"beam": 3, "ctc_weight": ctc_weight, "lm": "n", "length_bonus": 1}
    together, alone = (
        decoding(network, NGRAMS["words"], batch_size=size, **options).nbest(clips) for size in (4, 1)
    )
    assert [best.tokens for (best,) in together] == [best.tokens for (best,) in alone]
    assert [best.score for (best,) in together] == pytest.approx([best.score for (best,) in alone], abs=1e-3)


def biased(end_bias):
    network = tiny.network(decoder="speller", vocabulary=6, ctc=False)
    network.decoder.output.weight.zero_()
    network.decoder.output.bias.copy_(torch.tensor([-30, -30, end_bias, -30, 0, -9]))
    return network


def test_a_decoder_that_never_ends_is_stopped_and_loses_its_repeats():
    found = decoding(biased(-20), beam=2).nbest([encoding(2, 0), encoding(100, 1)])
    assert [best.text for (best,) in found] == ["a", "a"]
    assert found[0][0].score == pytest.approx(-20, abs=0.01)  # the end is scored once


@pytest.mark.parametrize(
    ("written", "seconds", "was_stopped", "left"),
    [
        ("one one one one one one", 2.5, False, "one one one one one one"),
        ("so fast that nobody would follow it", 1.0, False, "so fast that nobody would follow it"),
        ("he went to the door to the door to the door to the door", 2.0, False, "he went to the door"),
        ("he said it was it was it was it was it was late", 2.0, False, "he said it was late"),
        ("it goes on and never says a word twice", 1.0, True, "it goes on"),
    ],
)
def test_only_a_runaway_loses_its_repeats(written, seconds, was_stopped, left):
    words = written.split()
    kept = without_loops([f" {word}".encode() for word in words], seconds, was_stopped)
    assert " ".join(words[place] for place in kept) == left


def test_the_empty_hypothesis_does_not_win_by_being_short():
    ((best,),) = decoding(biased(-5), beam=4).nbest([encoding(5, 0)])
    assert best.tokens
    assert EOS not in best.tokens


def test_ctc_overrules_a_decoder_that_ends_at_once():
    network = tiny.network(decoder="speller", vocabulary=6)
    network.decoder.output.bias[EOS] = 8
    clear = heard(40 * torch.eye(6)[[3, 4, 0, 5]], torch.randn(4, 16))
    assert decoding(network).texts([clear]) == ["ab"]

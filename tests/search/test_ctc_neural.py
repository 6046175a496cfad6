import pytest
import torch

from e2e import InputError
from e2e.search import CtcBeamSearch
from e2e.search.prefixes import neural_lm
from e2e.text.tokenizer import Tokenizer
from lm.neural.model import NeuralModel, PrefixTree
from lm.neural.networks import NetworkConfig
from tests.ctc import LETTERS, all_sequences, noise, piece_lm, text_score, word_lm

SENTENCES = ("a ab ba", "ab ab b", "aab a ba", "b a")
TOKENIZER = Tokenizer.train(SENTENCES)
LABELS = [*reversed(TOKENIZER.pieces[3:]), "<blank>"]


@pytest.fixture(scope="module", params=["lstm", "transformer"])
def model(request):
    torch.manual_seed(0)
    network = NetworkConfig(request.param, width=16, layers=1, heads=2).build(len(TOKENIZER))
    for weights in network.parameters():
        torch.nn.init.normal_(weights, std=0.4)
    return NeuralModel(network, TOKENIZER.units)


@pytest.fixture
def tree_sizes(monkeypatch):
    """The size of the tree after each call to the network."""
    sizes, extend = [], PrefixTree.extend

    def recording(tree, parents, tokens):
        sizes.append(len(tree) + len(tokens))
        return extend(tree, parents, tokens)

    monkeypatch.setattr(PrefixTree, "extend", recording)
    return sizes


@pytest.mark.parametrize("ngram", [None, "words", "pieces"])
def test_it_agrees_with_exhaustive_search(model, ngram):
    ngram = {None: None, "words": word_lm(*SENTENCES), "pieces": piece_lm(TOKENIZER, *SENTENCES)}[ngram]
    options = {"lm": ngram, "lm_weight": 0.4, "length_bonus": 1.5, "unknown_penalty": 1.0}
    if ngram:
        search = CtcBeamSearch(LABELS, 3, beam=200, neural_lm=model, neural_lm_weight=0.7, **options)
    else:
        search = CtcBeamSearch(LABELS, 3, model, 0.7, 1.5, beam=200)
    batch = [noise(seed, seed % 5, 4, sharpness=3) for seed in range(15)]
    language = {
        tokens: model.score([LABELS[token] for token in tokens]) for tokens in all_sequences(batch[4], 3)
    }
    for log_probs, found in zip(batch, search.decode_batch(batch), strict=True):
        scores = {
            tokens: ctc + 0.7 * language[tokens] + text_score(tokens, LABELS, **options)
            for tokens, ctc in all_sequences(log_probs, 3).items()
        }
        assert found.tokens == max(scores, key=scores.get)
        assert found.score == pytest.approx(scores[found.tokens], abs=1e-4)
        assert found.parts["neural_lm" if ngram else "lm"] == pytest.approx(
            0.7 * language[found.tokens], abs=1e-4
        )


def test_utterances_share_calls_and_get_the_words_they_get_alone(model, tree_sizes):
    batch = [noise(frames, frames, 4, sharpness=3) for frames in (40, 5, 0, 33, 38)]
    search = CtcBeamSearch(LABELS, 3, model, 0.5, 1.0, beam=6)
    together = search.decode_texts(batch)
    assert len(tree_sizes) <= 41
    assert together == [search.decode(log_probs).text for log_probs in batch]


def test_a_full_tree_is_built_anew_with_the_same_result(model, tree_sizes, monkeypatch):
    log_probs, search = noise(0, 150, 4), CtcBeamSearch(LABELS, 3, model, 0.3, 1.0, beam=16)
    expected, unbounded = search.decode(log_probs), max(tree_sizes)
    tree_sizes.clear()
    monkeypatch.setattr(neural_lm, "MAX_NODES", 50)
    assert search.decode(log_probs).tokens == expected.tokens
    assert max(tree_sizes) < unbounded / 2


def test_at_weight_0_it_is_never_called(model, tree_sizes):
    log_probs = noise(0, 30, 4)
    assert CtcBeamSearch(LABELS, 3, model, 0, 0).decode(log_probs) == CtcBeamSearch(LABELS, 3).decode(
        log_probs
    )
    assert not tree_sizes


def test_an_lm_that_does_not_fit_is_refused(model):
    with pytest.raises(InputError, match="another tokenizer's pieces"):
        CtcBeamSearch(LETTERS, 0, model)
    with pytest.raises(InputError, match="lm must be an n-gram"):
        CtcBeamSearch(LABELS, 3, model, neural_lm=model)
    with pytest.raises(InputError, match="Give it as lm"):
        CtcBeamSearch(LABELS, 3, neural_lm=word_lm(*SENTENCES))

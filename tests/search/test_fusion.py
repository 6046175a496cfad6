import logging

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lm
from e2e import InputError
from e2e.search.compatibility import check_language_model
from e2e.search.fusion import Fusion
from e2e.text.tokenizer import Tokenizer
from tests.ctc import LETTERS, piece_lm, text_score, word_lm

SENTENCES = ["a ab ba", "ab ab b", "aab a ba", "b a", "abba ab a"]
PIECES = ["", "▁", "a", "b", "▁a", "▁ab", "ba", "b▁a"]
phrases = st.lists(st.text("ab", min_size=1, max_size=3), min_size=1, max_size=3).map(" ".join)


def stepwise(fusion, tokens):
    states, total = fusion.start(1), 0.0
    for token in tokens:
        scores, after = fusion.extend(states, np.array([[token]]))
        states, total = after[:, 0], total + scores[0, 0]
    return total + fusion.finish(states)[0]


def assert_scores_as_defined(tokens, labels, **options):
    fusion, expected = Fusion(labels, 0, **options), text_score(tokens, labels, **options)
    assert stepwise(fusion, tokens) == pytest.approx(expected, abs=1e-3)
    assert sum(fusion.parts(tokens).values()) == pytest.approx(expected, abs=1e-3)


@given(
    tokens=st.lists(st.integers(1, len(PIECES) - 1), max_size=10),
    order=st.integers(0, 3),
    closed=st.booleans(),
    hotwords=st.lists(phrases, max_size=4),
)
def test_steps_and_parts_add_up_to_the_definition(tokens, order, closed, hotwords):
    assert_scores_as_defined(
        tokens,
        PIECES,
        lm=word_lm(*SENTENCES, order=order) if order else None,
        lm_weight=0.7,
        length_bonus=0.3,
        unknown_penalty=1.1,
        closed_vocabulary=closed and order > 0,
        hotwords=hotwords,
        hotword_weight=2.0,
    )


@given(st.lists(st.sampled_from("ab"), max_size=8), st.lists(phrases.map(lambda text: text[::2]), max_size=5))
def test_hotwords_that_overlap_and_contain_each_other_all_count(words, hotwords):
    hotwords = [" ".join(phrase.replace(" ", "")) for phrase in hotwords]
    tokens = [LETTERS.index(letter) for letter in "  ".join(words)]
    assert_scores_as_defined(tokens, LETTERS, hotwords=hotwords, hotword_weight=1.0)


@given(st.data())
def test_an_alphabet_of_more_than_64_letters(data):
    labels = ["", " ", *map(chr, range(0x4E00, 0x4E00 + 100))]
    spelling = st.lists(st.sampled_from([2, 3, 64, 65, 66, 67, 101]), min_size=1, max_size=3)
    vocabulary = data.draw(st.lists(spelling, min_size=1, max_size=20))
    said = data.draw(st.lists(st.sampled_from(vocabulary) | spelling, max_size=4))
    model = word_lm(" ".join("".join(labels[token] for token in word) for word in vocabulary))
    tokens = [token for word in said for token in (*word, 1)]
    assert_scores_as_defined(tokens, labels, lm=model, lm_weight=1.0, unknown_penalty=2.0)


def test_a_piece_ngram_scores_each_token():
    tokenizer = Tokenizer.train(SENTENCES, "bpe", 10)
    model = piece_lm(tokenizer, *SENTENCES)
    for text in ("", "ab ba", "bbb a abba"):
        assert_scores_as_defined(
            tokenizer.encode(text), tokenizer.pieces, lm=model, lm_weight=0.5, length_bonus=1.0
        )


def test_a_piece_ngram_fits_the_same_pieces_in_another_order_and_spelling():
    model = piece_lm(Tokenizer.train(SENTENCES), *SENTENCES)
    parts = Fusion(["B", "|", "A", "<pad>"], 3, model, 1.0).parts([1, 2, 0])
    assert parts["lm"] == pytest.approx(model.score(["▁", "a", "b"]))


def test_many_states_and_tokens_at_once_score_as_each_alone():
    fusion = Fusion(PIECES, 0, word_lm(*SENTENCES), 1.0, 0.5, hotwords=["ab a"])
    _, states = fusion.extend(fusion.start(1), np.array([[2, 5, 6]]))
    tokens = np.array([[1, 3], [4, 2], [7, 1]])
    scores, after = fusion.extend(states[0], tokens)
    for row, column in np.ndindex(3, 2):
        alone, state = fusion.extend(states[:, row], tokens[row : row + 1, column : column + 1])
        assert (alone[0, 0], state[0, 0].tolist()) == (scores[row, column], after[row, column].tolist())


def test_a_word_is_scored_from_its_first_letter():
    fusion = Fusion(LETTERS, 0, word_lm("the cat", "the dog", "the end"), 1.0)
    (scores,), _ = fusion.extend(fusion.start(1), np.array([[LETTERS.index(letter) for letter in "tcx"]]))
    assert 0 > scores[0] >= scores[1] > scores[2]


def test_case_counts_only_if_labels_and_lm_both_have_both():
    model = word_lm("a b", "a b", "a a", "A b", order=1)
    assert Fusion(["", " ", "a", "b", "A"], 0, model, 1.0).parts([4])["lm"] == pytest.approx(
        model.score(["A"])
    )
    assert Fusion(["", " ", "A", "B"], 0, model, 1.0).parts([2])["lm"] == pytest.approx(model.score(["a"]))


def test_an_lm_without_unk_scores_an_unknown_word_as_its_rarest(tmp_path):
    arpa = "\\data\\\nngram 1=4\n\n\\1-grams:\n-99\t<s>\n-1\t</s>\n-0.5\ta\n-2\tb\n\n\\end\\\n"
    (tmp_path / "closed.arpa").write_text(arpa)
    fusion = Fusion(LETTERS, 0, lm.load(tmp_path / "closed.arpa"), 1.0)
    assert fusion.parts([LETTERS.index("z")])["lm"] == pytest.approx(-3 * np.log(10), abs=1e-3)


def test_a_hotword_in_a_script_without_spaces_matches_inside_the_text():
    fusion = Fusion(["", "我", "北", "京"], 0, hotwords=["北京"], hotword_weight=3.0)
    assert fusion.parts([1, 2, 3, 1])["hotwords"] == pytest.approx(3)
    assert fusion.parts([1, 2, 1, 2])["hotwords"] == pytest.approx(0)


def test_a_hotword_that_the_labels_cannot_write_is_refused():
    with pytest.raises(InputError, match="'café' has 'é'"):
        Fusion(LETTERS, 0, hotwords=["café"])


def test_a_closed_vocabulary_needs_a_word_lm():
    with pytest.raises(InputError, match="needs a word LM"):
        Fusion(LETTERS, 0, closed_vocabulary=True)


def test_an_lm_over_another_tokenizers_pieces_is_refused():
    model = piece_lm(Tokenizer.train(SENTENCES, "bpe", 10), *SENTENCES)
    with pytest.raises(InputError, match=r"another tokenizer's pieces.*▁a"):
        Fusion(Tokenizer.train(SENTENCES).pieces, 0, model)


@pytest.mark.parametrize("labels", [LETTERS, ["yes", "no", "ok"]])
def test_an_lm_of_another_language_is_refused(labels):
    model = word_lm("да нет не знаю", "я не знаю да", "нет нет да", "он не я ok", "мы вы они оно это то")
    with pytest.raises(InputError, match=r"another language.*не"):
        check_language_model(model, labels)


def test_an_lm_that_the_labels_spell_only_in_part_warns_once(caplog):
    model = word_lm("un café", "un été", "le thé")
    with caplog.at_level(logging.WARNING, "e2e"):
        check_language_model(model, LETTERS)
        check_language_model(model, LETTERS)
    assert caplog.text.count("letters spell only") == 1

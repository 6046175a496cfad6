import io
from itertools import chain

import numpy as np
import pytest
import sentencepiece
import tokenizers
from hypothesis import given
from hypothesis import strategies as st
from tokenizers import decoders, models, pre_tokenizers, trainers

import lm
from e2e import InputError
from e2e.search import CtcBeamSearch
from e2e.search.fusion import Fusion
from e2e.search.labels import read_labels
from tests.ctc import LETTERS, spoken, word_lm

TEXT = ["the cat sat on the mat", "a cat ran, the dog sat.", "that hat | this ## one @@ too"] * 3


def path(tokens, outputs, blank):
    frames = list(chain.from_iterable((token, token, blank) for token in tokens))
    return np.log(np.eye(outputs)[frames] + 1e-9)


@pytest.mark.parametrize(
    ("labels", "blank", "said", "text"),
    [
        ([" ", "a", "b", "<pad>"], 3, "a| |b", "a b"),
        (["'", "a", "b", "|", "[UNK]", "[PAD]"], 5, [1, 0, 3, 2], "a' b"),
        (["<s>", "<pad>", "</s>", "<unk>", "|", "A"], 0, [5, 5, 4, 5], "AA A"),
        (["-", "|", "E", "T"], 0, [2, 2, 1, 3], "EE T"),
        (["_", "'", "A", " "], 0, "A| |A", "A A"),
        ([" ", "a", "-", ""], 3, "a|-|a", "a-a"),
        ([" ", "a", "_"], 2, "a|a", "aa"),
        (["<blank>", "<unk>", "<space>", "a", "<sos/eos>"], 0, "a|<space>|a|<sos/eos>", "a a"),
        (["<unk>", "▁a", "b", "|", "▁b"], 0, [1, 2, 3, 1], "ab| a"),
        (["<blank>", "<unk>", "你", "好", "<sos/eos>"], 0, "你|好", "你好"),
        (["<blk> 0\n", "▁a 1\n", "b 2\n"], 0, [1, 2, 1], "ab a"),
        (["<blank>", "th@@", "e", "c@@", "at"], 0, "th@@|e|c@@|at|e", "the cat e"),
        (["<blank>", "_the", "_c", "at"], 0, "_the|_c|at", "the cat"),
        (["<pad>", "AA", "K", "SH", "IY"], 0, "SH|IY|K", "SH IY K"),
        (["<pad>", "|", "Ġ", "A"], 0, [2, 3, 1, 3], "ĠA A"),
        (["<blk>", "▁ƋţŅ", "ƌ", "ŋţ", *map(chr, range(340, 380))], 0, [1, 2, 3], "你好"),
    ],
)
def test_the_blank_and_the_notation_are_told_from_the_labels(labels, blank, said, text):
    tokens = [labels.index(name) for name in said.split("|")] if isinstance(said, str) else said
    assert CtcBeamSearch(labels).decode(path(tokens, len(labels), blank)).text == text


@pytest.mark.parametrize(
    "labels", [[" ", "a", "'"], ["a", "b", "<unk>"], ["-", "a", "[PAD]"], ["<unk>", "a", "_"], ["ε", "α"], []]
)
def test_a_blank_that_cannot_be_told_is_asked_for(labels):
    with pytest.raises(InputError, match="Give its index as blank"):
        CtcBeamSearch(labels)


def test_a_blank_that_follows_the_labels_unlisted():
    labels, output = ["<unk>", "▁a", "b"], path([1, 2, 2], 4, 3)
    with pytest.raises(InputError, match="give blank=3"):
        CtcBeamSearch(labels).decode(output)
    assert CtcBeamSearch(labels, blank=3).decode(output).text == "abb"


@pytest.mark.parametrize("added", [["<s>", "</s>"], ["#0", "#1"]])
def test_special_labels_at_the_end_need_no_output(added):
    search, output = CtcBeamSearch(["a", "|", "[UNK]", "[PAD]", *added]), path([0, 1, 0], 4, 3)
    assert search.decode(output).text == search.decode(np.exp(output)).text == "a a"
    with pytest.raises(InputError, match="3 scores a frame for 6 labels"):
        search.decode(output[:, :3])


def trained(kind):
    """The labels, and the tokenizer's own encode and decode."""
    if kind == "byte fallback":
        proto = io.BytesIO()
        sentencepiece.SentencePieceTrainer.train(
            sentence_iterator=iter(TEXT), model_writer=proto, vocab_size=290, model_type="bpe",
            byte_fallback=True, minloglevel=2,
        )  # fmt: skip
        pieces = sentencepiece.SentencePieceProcessor(model_proto=proto.getvalue())
        return pieces.id_to_piece(list(range(290))), pieces.encode, pieces.decode
    options = {"special_tokens": ["<pad>"], "show_progress": False, "vocab_size": 55}
    tokenizer = tokenizers.Tokenizer(models.WordPiece(unk_token="<pad>") if kind == "##" else models.BPE())
    tokenizer.pre_tokenizer = pre_tokenizers.Whitespace()
    if kind == "##":
        tokenizer.decoder, trainer = decoders.WordPiece(), trainers.WordPieceTrainer(**options)
    elif kind == "</w>":
        tokenizer.model = models.BPE(end_of_word_suffix=kind)
        tokenizer.decoder = decoders.BPEDecoder()
        trainer = trainers.BpeTrainer(end_of_word_suffix=kind, **options)
    else:
        tokenizer.pre_tokenizer, tokenizer.decoder = pre_tokenizers.ByteLevel(), decoders.ByteLevel()
        options |= {"vocab_size": 280, "initial_alphabet": pre_tokenizers.ByteLevel.alphabet()}
        trainer = trainers.BpeTrainer(**options)
    tokenizer.train_from_iterator(TEXT, trainer)
    vocabulary = tokenizer.get_vocab()
    return sorted(vocabulary, key=vocabulary.get), lambda text: tokenizer.encode(text).ids, tokenizer.decode


@pytest.mark.parametrize("kind", ["##", "</w>", "byte level", "byte fallback"])
def test_the_text_is_that_of_the_labels_own_tokenizer(kind):
    labels, encode, decode = trained(kind)
    for text in ["the cat sat on that mat", "a dog | ran, too.", *["naïve 你好 🙂"] * ("byte" in kind)]:
        tokens = encode(text)
        found = CtcBeamSearch(labels).decode(path(tokens, len(labels), 0))
        assert [word.text for word in found.words] == found.text.split() == decode(tokens).split()


@pytest.mark.parametrize("kind", ["byte level", "byte fallback"])
@pytest.mark.parametrize("said", ["the café 你好", "THE CAFÉ 你好"])
def test_a_word_lm_and_hotwords_see_whole_characters(kind, said):
    labels, encode, _ = trained(kind)
    model = word_lm("the café 你好", "the cat")
    parts = Fusion(labels, 0, model, 1.0, hotwords=["你好"], hotword_weight=2.0).parts(encode(said))
    expected = {"lm": model.score(said.lower().split()), "length": 0, "unknown": 0, "hotwords": 2}
    assert parts == pytest.approx(expected, abs=1e-4)


@given(st.lists(st.sampled_from([0x20, 0x61, 0xC2, 0xA0, 0x85, 0xE3, 0x80, 0xFF]), max_size=8))
def test_any_bytes_give_text_and_a_time_for_each_word(data):
    labels = [*(f"<0x{byte:02X}>" for byte in range(256)), "<blk>"]
    found = CtcBeamSearch(labels, beam=2).decode(path(data, 257, 256))
    assert found.text.split() == bytes(data).decode(errors="replace").split()
    assert all(word.start < word.end for word in found.words)


@given(st.lists(st.text("ab_#@|▁Ġ<>/w0 \n", max_size=4), max_size=6))
def test_any_labels_are_read_or_refused(names):
    try:
        labels = read_labels(names, None)
    except InputError:
        return
    assert len(labels.written) == len(names) and not labels.written[labels.blank]


@pytest.mark.parametrize("boundary", ["|", "<space>", "▁", "_", ""])
@pytest.mark.parametrize("case", [str.lower, str.upper])
def test_an_arpa_file_over_characters_scores_each_character(tmp_path, boundary, case):
    def units(text):
        return " ".join(boundary if letter == " " else letter for letter in case(text))

    word_lm(*map(units, ["the cat sat", "a cat ran"]), order=4).save(tmp_path / "characters.arpa")
    model = lm.load(tmp_path / "characters.arpa")
    found = CtcBeamSearch(LETTERS, lm=model, lm_weight=1.0, hotwords=["the cat"]).decode(
        spoken([*"the ", {"c": 0.4, "s": 0.6}, *"at ran"])
    )
    assert (found.text, found.parts["unknown"], found.parts["hotwords"]) == (
        "the cat ran",
        0,
        pytest.approx(5),
    )
    assert found.parts["lm"] == pytest.approx(model.score(units("the cat ran").split()), abs=1e-4)


def test_an_lm_over_the_characters_of_a_script_without_spaces():
    model = word_lm("我 在 北 京", "北 京")
    parts = Fusion(["", "▁", "我", "在", "北京"], 0, model, 1.0).parts([1, 2, 3, 4])
    assert (parts["lm"], parts["unknown"]) == (pytest.approx(model.score([*"我在北京"]), abs=1e-4), 0)


def test_letters_are_words_in_a_closed_vocabulary():
    fusion = Fusion(LETTERS, 0, word_lm("a b c d e f"), closed_vocabulary=True)
    assert (fusion.parts([2, 1, 3])["unknown"], fusion.parts([2, 3])["unknown"]) == (0, -np.inf)


def test_an_arpa_file_over_pieces_fits_only_those_pieces():
    model, labels = word_lm("▁the ▁c at", "▁c at ▁s at"), ["<blk>", "▁the", "▁c", "▁s", "at"]
    assert Fusion(labels, 0, model, 1.0).parts([1, 3, 4])["lm"] == pytest.approx(
        model.score(["▁the", "▁s", "at"])
    )
    with pytest.raises(InputError, match="another tokenizer's pieces"):
        Fusion(LETTERS, 0, model)
    with pytest.raises(InputError, match="over characters, but the model writes longer pieces"):
        Fusion(labels, 0, word_lm("t h e | c a t"))

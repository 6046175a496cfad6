"""The words of scripts without spaces, and their times."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from e2e.decoding.encoding import Encoding
from e2e.decoding.word_times import words_from_attention
from e2e.hypothesis import join_words, split_words
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from e2e.search.settings import SearchSettings
from e2e.text.normalizer import Normalizer
from e2e.text.vocabulary import CharacterVocabulary
from tests import tiny

DIVIDED = [
    "你|好，|「世|界」。",
    "我|用|iPhone|打|110。",
    "きょ|う|は|コー|ヒー",
    "ไป|มา|ดี",
    "ໄປ|ມາ|ດີ",
    "ខ្ញុំ|ទៅ",
    "မြန်|မာ",
    "བོད་|སྐད།",
]


@pytest.mark.parametrize("divided", DIVIDED)
def test_a_text_is_divided_into_syllables_and_joined_again(divided):
    assert split_words(divided.replace("|", "")) == divided.split("|")
    assert join_words(divided.split("|")) == divided.replace("|", "")


def test_scripts_with_spaces_keep_them():
    assert join_words(split_words("안녕 하세요, my friend")) == "안녕 하세요, my friend"


@given(st.text("你。「ょไปัា្မ်བ་a1, ", max_size=12))
def test_any_text_is_put_together_as_it_was(text):
    text = " ".join(text.split())
    assert join_words(split_words(text), text) == text


@pytest.mark.parametrize("divided", DIVIDED)
def test_words_get_their_times_from_tokens_that_are_single_bytes(divided):
    spellings = [bytes([byte]) for byte in divided.replace("|", "").encode()]
    words = words_from_attention(spellings, np.zeros(len(spellings)), np.eye(len(spellings)), 1.0)
    assert [word.text for word in words] == divided.split("|")
    edges = np.cumsum([0, *(len(word.encode()) for word in divided.split("|"))])
    for word, first, last in zip(words, edges, edges[1:], strict=False):
        assert first - 0.2 <= word.start < word.end <= last + 0.2


@pytest.mark.parametrize("search", ["greedy", "ctc"])
def test_a_ctc_model_times_each_word(search):
    vocabulary = CharacterVocabulary.of(["", "你", "好", "世界"], 0)
    ours = TorchRecognizer(tiny.network(vocabulary=4), vocabulary, Normalizer())
    log_probs = np.log(np.eye(4)[[0, 1, 0, 0, 2, 0, 0, 3, 0]] * 0.97 + 0.01).astype(np.float32)
    (found,) = ours.decode([Encoding({"ctc": log_probs}, 9 * ours.frame_seconds)], SearchSettings(search))
    assert (found.text, [word.text for word in found.words]) == ("你好世界", ["你", "好", "世界"])
    for word, frame in zip(found.words, (1, 4, 7), strict=True):
        assert (
            word.start <= (frame + 0.5) * ours.frame_seconds <= word.end <= (frame + 3) * ours.frame_seconds
        )

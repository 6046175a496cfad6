import pytest

from e2e.text.tokenizer import UNKNOWN, Tokenizer
from lm.support.errors import InputError

SENTENCES = ["the cat sat", "नमस्ते दुनिया", "привет мир", "你好世界", "it's 007", "می\u200cروم"]


@pytest.mark.parametrize("kind", ["char", "unigram", "bpe"])
@pytest.mark.parametrize("size", [1, 50, 5000])
def test_every_script_survives_at_any_size(kind, size):
    tokenizer = Tokenizer.train(SENTENCES, kind, size)
    assert [tokenizer.decode(tokenizer.encode(sentence)) for sentence in SENTENCES] == SENTENCES
    assert UNKNOWN in tokenizer.encode("ß")


def test_too_large_a_size_is_lowered_with_a_notice(caplog):
    size = len(Tokenizer.train(SENTENCES, "unigram", 5000))
    assert f"Using {size} pieces, not 5000: the largest" in caplog.text


def test_empty_transcripts_are_refused():
    with pytest.raises(InputError, match="all empty"):
        Tokenizer.train(["", ""])

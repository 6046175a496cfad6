"""SentencePiece tokenizers. Id 0 is the CTC blank, 1 the unknown piece, 2 the sentence's start and end."""

import io
import logging
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import sentencepiece

from e2e.text.vocabulary import Vocabulary
from lm.model import Units
from lm.support.errors import InputError

log = logging.getLogger(__name__)

BLANK, UNKNOWN, EOS = 0, 1, 2
TokenizerKind = Literal["char", "unigram", "bpe"]
_MOST_SENTENCES = 100_000  # more add time and memory, and change the pieces little


@dataclass(frozen=True)
class TokenizerConfig:
    """The SentencePiece tokenizer, learnt from the training transcripts.

    Args:
        kind: Characters, or pieces chosen by the unigram model or by byte-pair encoding.
        size: Number of pieces, three special ones included. Characters ignore it.
    """

    kind: TokenizerKind = "char"
    size: int = 256


class Tokenizer(Vocabulary):
    kind = "tokenizer"
    blank, end = BLANK, EOS

    def __init__(self, proto: bytes) -> None:
        self.proto = proto
        self.units = Units(proto)
        self.pieces = self.units.pieces
        self.spellings = tuple(
            piece.replace("▁", " ").encode() if token > EOS else b""
            for token, piece in enumerate(self.pieces)
        )
        self._processor = sentencepiece.SentencePieceProcessor(model_proto=proto)

    @classmethod
    def train(
        cls, sentences: Iterable[str], kind: TokenizerKind = "char", size: int = 256, quiet: bool = False
    ) -> "Tokenizer":
        """Learn from normalised text. `size` is ignored for characters, and bent to what the text allows."""
        text = [sentence for sentence in sentences if sentence]
        if not text:
            raise InputError("The training transcripts are all empty, so there is nothing to learn.")
        alphabet = set().union(*text) | {" "}
        smallest = len(alphabet) + 3
        if len(text) > _MOST_SENTENCES:
            text = [*text[:: len(text) // _MOST_SENTENCES + 1], *sorted(alphabet)]
        proto = io.BytesIO()
        sentencepiece.SentencePieceTrainer.train(
            sentence_iterator=iter(text),
            model_writer=proto,
            model_type=kind,
            vocab_size=smallest if kind == "char" else max(size, smallest),
            hard_vocab_limit=False,
            character_coverage=1.0,
            normalization_rule_name="identity",
            max_sentence_length=1 << 20,
            pad_id=BLANK,
            pad_piece="<blank>",
            unk_id=UNKNOWN,
            eos_id=EOS,
            bos_id=-1,
            num_threads=1,
            use_all_vocab=kind == "char",
            minloglevel=2,
        )
        tokenizer = cls(proto.getvalue())
        if kind != "char" and len(tokenizer) != size and not quiet:
            bound = "largest" if len(tokenizer) < size else "smallest"
            log.warning(f"Using {len(tokenizer)} pieces, not {size}: the {bound} size this text allows.")
        return tokenizer

    def encode(self, text: str) -> list[int]:
        return self._processor.encode(text)

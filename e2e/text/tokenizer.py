"""SentencePiece tokenizers. Token 0 is the CTC blank, 1 is unknown, and 2 starts and ends a sentence."""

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

BLANK = 0
UNKNOWN = 1
EOS = 2
_SPECIAL_TOKENS = 3
TokenizerKind = Literal["char", "unigram", "bpe"]
_MAX_TRAINING_SENTENCES = 100_000  # more add time and memory, and change the pieces little
_MAX_SENTENCE_BYTES = 1 << 20


@dataclass(frozen=True)
class TokenizerConfig:
    """The settings of the SentencePiece tokenizer, which is trained on the training transcripts.

    Args:
        kind: Characters, or subword pieces from the unigram model or from byte-pair encoding (BPE).
        size: The vocabulary size, including three special tokens. It is ignored for characters.
    """

    kind: TokenizerKind = "char"
    size: int = 256


class Tokenizer(Vocabulary):
    """A SentencePiece vocabulary (Kudo and Richardson, 2018). `proto` is the serialised model."""

    kind = "tokenizer"
    blank = BLANK
    end = EOS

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
        """Train a tokenizer on normalised text.

        `size` is ignored for characters. Otherwise it is clipped to what the text allows, with a warning
        unless `quiet` is set.
        """
        text = [sentence for sentence in sentences if sentence]
        if not text:
            raise InputError("The training transcripts are all empty, so there is nothing to learn.")
        alphabet = set().union(*text) | {" "}
        min_size = len(alphabet) + _SPECIAL_TOKENS
        if len(text) > _MAX_TRAINING_SENTENCES:
            # Subsample, and add the alphabet so that no rare character is lost.
            text = [*text[:: len(text) // _MAX_TRAINING_SENTENCES + 1], *sorted(alphabet)]
        proto = io.BytesIO()
        sentencepiece.SentencePieceTrainer.train(
            sentence_iterator=iter(text),
            model_writer=proto,
            model_type=kind,
            vocab_size=min_size if kind == "char" else max(size, min_size),
            hard_vocab_limit=False,
            character_coverage=1.0,
            normalization_rule_name="identity",
            max_sentence_length=_MAX_SENTENCE_BYTES,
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

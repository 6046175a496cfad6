"""Vocabularies: the mapping between a head's token ids and text."""

import codecs
import json
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

from lm.support.errors import InputError


class Vocabulary(ABC):
    """The base class of vocabularies. Each is built from `proto`, the bytes that a model file stores."""

    kinds: ClassVar[dict[str, type["Vocabulary"]]] = {}
    """The subclasses by `kind`."""
    kind: ClassVar[str]
    """The name under which model files store this class."""
    proto: bytes
    pieces: tuple[str, ...]
    """The name of each token, for display."""
    spellings: tuple[bytes, ...]
    """The UTF-8 bytes of each token, which may be only part of a character. Special tokens have none."""
    blank: int = -1
    """The id of the CTC blank, or -1 if there is none."""
    end: int = -1
    """The id of the end-of-sentence (EOS) token, or -1 if there is none."""

    def __init_subclass__(cls) -> None:
        Vocabulary.kinds[cls.kind] = cls

    @abstractmethod
    def __init__(self, proto: bytes) -> None: ...

    @staticmethod
    def restore(kind: str, proto: bytes) -> "Vocabulary":
        """Rebuild a vocabulary from the `kind` and the `proto` that a model file stores."""
        if kind not in Vocabulary.kinds:
            raise InputError(f"the model has an unknown kind of vocabulary, {kind}. Upgrade e2e-asr.")
        return Vocabulary.kinds[kind](proto)

    @abstractmethod
    def encode(self, text: str) -> list[int]:
        """Return the token ids of a text."""

    def decode(self, tokens: Sequence[int]) -> str:
        """Return the text of the token ids, with single spaces between words."""
        return " ".join(b"".join(self.spellings[token] for token in tokens).decode(errors="replace").split())

    def can_spell(self, letter: str) -> bool:
        """Whether the tokens can produce this character."""
        return letter in self.alphabet

    @cached_property
    def alphabet(self) -> frozenset[str]:
        """The characters that occur in the tokens, without the space."""
        return frozenset(b" ".join(self.spellings).decode(errors="ignore")) - {" "}

    def __len__(self) -> int:
        return len(self.pieces)

    def __reduce__(self) -> tuple[type[Self], tuple[bytes]]:
        return type(self), (self.proto,)


def decode_partial_utf8(data: bytes) -> tuple[str, bytes]:
    """Decode UTF-8, and return the text and any trailing bytes of an incomplete character."""
    text, used = codecs.utf_8_decode(data, "ignore", False)
    return text, data[used:]


class CharacterVocabulary(Vocabulary):
    """A plain list of labels, as pretrained CTC models have. Text is encoded by greedy longest match."""

    kind = "characters"

    def __init__(self, proto: bytes) -> None:
        stored = json.loads(proto)
        texts: list[str] = stored["texts"]
        self.proto = proto
        self.blank = stored["blank"]
        self.pieces = tuple(text.replace(" ", "▁") or f"<special{token}>" for token, text in enumerate(texts))
        self.spellings = tuple(text.encode() for text in texts)
        letters = "".join(texts)
        self._match_case = str.upper if letters.isupper() else str.lower if letters.islower() else str
        self._token_ids = {text: token for token, text in enumerate(texts) if text}
        self._label_pattern = re.compile(
            "|".join(map(re.escape, sorted(self._token_ids, key=len, reverse=True)))
        )
        # Subword labels such as " the" carry the word boundary, so the first word needs a space too.
        self._leading_space = " " if any(text[0] == " " and text[1:] for text in self._token_ids) else ""

    @classmethod
    def of(cls, texts: Sequence[str], blank: int) -> Self:
        """Build a vocabulary from each label's text: a space for a word boundary, and empty if special."""
        return cls(json.dumps({"texts": list(texts), "blank": blank}).encode())

    def with_letters(self, letters: str) -> Self:
        """Return this vocabulary with a token appended for each of `letters` that it lacks.

        An upper-case vocabulary becomes lower-case. The existing tokens keep their ids.
        """
        texts = [spelling.decode() for spelling in self.spellings]
        if self._match_case is str.upper:
            texts = [text.lower() for text in texts]
        return self.of([*texts, *sorted(set(letters).difference(*texts))], self.blank)

    def encode(self, text: str) -> list[int]:
        return [
            self._token_ids[label]
            for label in self._label_pattern.findall(self._leading_space + self._match_case(text))
        ]

    def can_spell(self, letter: str) -> bool:
        return self.alphabet.issuperset(self._match_case(letter))


class ByteLevelBpeVocabulary(Vocabulary):
    """Byte-level BPE, as in GPT-2 and Whisper. `proto` is the JSON of the tokenizers library."""

    kind = "byte pairs"

    def __init__(self, proto: bytes) -> None:
        self.proto = proto
        stored = json.loads(proto)
        added = {entry["content"]: entry["id"] for entry in stored["added_tokens"]}
        special = set(added.values())
        ids = stored["model"]["vocab"] | added
        names = {token: name for name, token in ids.items()}
        self.pieces = tuple(names.get(token, "") for token in range(max(names) + 1))
        self.spellings = tuple(
            b"" if token in special else name.translate(_UNICODE_TO_BYTE).encode("latin-1")
            for token, name in enumerate(self.pieces)
        )
        self.end = ids["<|endoftext|>"]

    @cached_property
    def _tokenizer(self) -> Any:
        """The encoder, imported on first use. Recognition only decodes, so the small install lacks it."""
        from tokenizers import Tokenizer

        tokenizer = Tokenizer.from_str(self.proto.decode())
        tokenizer.encode_special_tokens = True  # in a transcript, "<|fr|>" is only text
        return tokenizer

    def encode(self, text: str) -> list[int]:
        return self._tokenizer.encode(" " + text, add_special_tokens=False).ids if text else []

    def can_spell(self, letter: str) -> bool:
        return True


class SubwordVocabulary(Vocabulary):
    """SentencePiece's pieces as the tokenizers library stores them: ``▁`` is a space, ``<0x41>`` a byte."""

    kind = "subwords"

    def __init__(self, proto: bytes) -> None:
        stored = json.loads(proto)
        self.proto = proto
        self.blank, self.end = stored["blank"], stored["end"]
        self._definition = tokenizer = stored["tokenizer"]
        added = {entry["id"] for entry in tokenizer["added_tokens"]}
        known = tokenizer["model"]["vocab"]
        names = (
            {token: name for name, token in known.items()}
            if isinstance(known, dict)
            else dict(enumerate(name for name, _ in known))
        )
        self.spellings = tuple(
            b"" if token in added else _piece_bytes(names.get(token, "")) for token in range(stored["size"])
        )
        self.pieces = tuple(
            names[token] if text else f"<special{token}>" for token, text in enumerate(self.spellings)
        )
        self._has_bytes = b"\xe0" in self.spellings

    @classmethod
    def of(cls, tokenizer: str, size: int, blank: int = -1, end: int = -1) -> Self:
        """Build a vocabulary of `size` tokens from the content of a ``tokenizer.json``."""
        return cls(
            json.dumps(
                {"tokenizer": json.loads(tokenizer), "size": size, "blank": blank, "end": end}
            ).encode()
        )

    @cached_property
    def _tokenizer(self) -> Any:
        """The encoder, imported on first use. Recognition only decodes, so the small install lacks it."""
        from tokenizers import Tokenizer

        return Tokenizer.from_str(json.dumps(self._definition))

    def encode(self, text: str) -> list[int]:
        text = text if self._has_bytes or "A" in self.alphabet else text.lower()
        tokens = self._tokenizer.encode(text, add_special_tokens=False).ids if text else []
        return [token for token in tokens if self.spellings[token]]

    def can_spell(self, letter: str) -> bool:
        return self._has_bytes or letter in self.alphabet or letter.lower() in self.alphabet


def _piece_bytes(piece: str) -> bytes:
    byte = re.fullmatch("<0x([0-9A-F]{2})>", piece)
    return bytes.fromhex(byte[1]) if byte else piece.replace("▁", " ").encode()


# GPT-2 names its tokens with printable characters only: it maps the other bytes, in order, to the code points
# from 256 on. This table maps them back.
_UNICODE_TO_BYTE = dict(enumerate([*range(33), *range(127, 161), 173], 256))

"""What a head's tokens stand for."""

import codecs
import json
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

from lm.support.errors import InputError


class Vocabulary(ABC):
    """Built from `proto`, the bytes that a model file keeps of it."""

    kinds: ClassVar[dict[str, type["Vocabulary"]]] = {}
    kind: ClassVar[str]
    proto: bytes
    pieces: tuple[str, ...]
    """Each token's name."""
    spellings: tuple[bytes, ...]
    """The UTF-8 that each token writes, perhaps a part of a character. Special tokens write nothing."""
    blank: int = -1
    """CTC's blank, and a decoder's `end` of the sentence; -1 where there is none."""
    end: int = -1

    def __init_subclass__(cls) -> None:
        Vocabulary.kinds[cls.kind] = cls

    @abstractmethod
    def __init__(self, proto: bytes) -> None: ...

    @staticmethod
    def restore(kind: str, proto: bytes) -> "Vocabulary":
        if kind not in Vocabulary.kinds:
            raise InputError(f"the model has an unknown kind of vocabulary, {kind}. Upgrade e2e-asr.")
        return Vocabulary.kinds[kind](proto)

    @abstractmethod
    def encode(self, text: str) -> list[int]: ...

    def decode(self, tokens: Sequence[int]) -> str:
        return " ".join(b"".join(self.spellings[token] for token in tokens).decode(errors="replace").split())

    def can_spell(self, letter: str) -> bool:
        return letter in self.alphabet

    @cached_property
    def alphabet(self) -> frozenset[str]:
        return frozenset(b" ".join(self.spellings).decode(errors="ignore")) - {" "}

    def __len__(self) -> int:
        return len(self.pieces)

    def __reduce__(self) -> tuple[type[Self], tuple[bytes]]:
        return type(self), (self.proto,)


def whole_letters(written: bytes) -> tuple[str, bytes]:
    """The text, and the bytes after it that only begin a character."""
    text, used = codecs.utf_8_decode(written, "ignore", False)
    return text, written[used:]


class Characters(Vocabulary):
    """A plain list of labels, as pretrained CTC models have. Text is spelled with the longest that fit."""

    kind = "characters"

    def __init__(self, proto: bytes) -> None:
        stored = json.loads(proto)
        texts: list[str] = stored["texts"]
        self.proto, self.blank = proto, stored["blank"]
        self.pieces = tuple(text.replace(" ", "▁") or f"<special{token}>" for token, text in enumerate(texts))
        self.spellings = tuple(text.encode() for text in texts)
        letters = "".join(texts)
        self._fold = str.upper if letters.isupper() else str.lower if letters.islower() else str
        self._tokens = {text: token for token, text in enumerate(texts) if text}
        self._label = re.compile("|".join(map(re.escape, sorted(self._tokens, key=len, reverse=True))))
        self._lead = " " if any(text[0] == " " and text[1:] for text in self._tokens) else ""

    @classmethod
    def of(cls, texts: Sequence[str], blank: int) -> Self:
        """`texts` has what each label writes: a space for a word boundary, nothing if it is special."""
        return cls(json.dumps({"texts": list(texts), "blank": blank}).encode())

    def with_letters(self, letters: str) -> Self:
        """The same tokens, and after them one for each of `letters` that is new. A model that wrote only
        capitals then writes small letters."""
        texts = [spelling.decode() for spelling in self.spellings]
        texts = [text.lower() for text in texts] if self._fold is str.upper else texts
        return self.of([*texts, *sorted(set(letters).difference(*texts))], self.blank)

    def encode(self, text: str) -> list[int]:
        return [self._tokens[label] for label in self._label.findall(self._lead + self._fold(text))]

    def can_spell(self, letter: str) -> bool:
        return self.alphabet.issuperset(self._fold(letter))


class BytePairs(Vocabulary):
    """Byte-level BPE, as Whisper has it. `proto` is the JSON of the tokenizers library."""

    kind = "byte pairs"

    def __init__(self, proto: bytes) -> None:
        self.proto, stored = proto, json.loads(proto)
        added = {each["content"]: each["id"] for each in stored["added_tokens"]}
        special, ids = set(added.values()), stored["model"]["vocab"] | added
        names = {token: name for name, token in ids.items()}
        self.pieces = tuple(names.get(token, "") for token in range(max(names) + 1))
        self.spellings = tuple(
            b"" if token in special else name.translate(_BYTES).encode("latin-1")
            for token, name in enumerate(self.pieces)
        )
        self.end = ids["<|endoftext|>"]

    @cached_property
    def _tokenizer(self) -> Any:
        """Recognising only reads tokens, so the small install does without this library."""
        from tokenizers import Tokenizer

        tokenizer = Tokenizer.from_str(self.proto.decode())
        tokenizer.encode_special_tokens = True  # in a transcript, "<|fr|>" is only text
        return tokenizer

    def encode(self, text: str) -> list[int]:
        return self._tokenizer.encode(" " + text, add_special_tokens=False).ids if text else []

    def can_spell(self, letter: str) -> bool:
        return True


# In a token's name, the bytes that cannot be seen are moved, in their order, to the code points from 256 on.
_BYTES = dict(enumerate([*range(33), *range(127, 161), 173], 256))

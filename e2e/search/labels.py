"""What the labels of anybody's model write."""

import re
from collections.abc import Sequence
from functools import cached_property, lru_cache
from numbers import Integral
from typing import NamedTuple

import numpy as np

from e2e.search.notations import spell
from lm.support.errors import InputError

SPACE = ord(" ")
_BLANK_NAME = re.compile(r"|[<\[]_*(ctc[_-]?)?(blank|blk|b|ctc|eps|epsilon)_*[>\]]", re.IGNORECASE)
_PAD_NAME = re.compile(r"[<\[]pad[>\]]", re.IGNORECASE)
_BLANK_SIGN = re.compile(r"""[^\w\s|▁'’"!?.,]|[_εϵ]|_*(blank|blk|pad|eps)_*""", re.IGNORECASE)
_PART_OF_A_CHARACTER = re.compile("[\udc80-\udcff]")


class Spellings(NamedTuple):
    """Spelling n is the code points ``letters[starts[n] : starts[n + 1]]``."""

    starts: np.ndarray
    letters: np.ndarray

    @classmethod
    def of(cls, texts: Sequence[str]) -> "Spellings":
        starts = np.cumsum([0, *map(len, texts)], dtype=np.uint32)
        letters = "".join(texts).encode("utf-32-le", "surrogatepass")
        return cls(starts, np.frombuffer(letters, np.int32).copy())


class Labels:
    """`written` has each label's text: a space for a word boundary, nothing for the blank or ``<unk>``.

    With `has_bytes` some are parts of characters, which only `words` and `text` put together.
    """

    def __init__(self, names: tuple[str, ...], blank: int) -> None:
        self.names = names
        self.blank = blank
        self.written = tuple(spell([*names[:blank], "", *names[blank + 1 :]]))
        self.spellings = Spellings.of(self.written)
        self.has_bytes = bool(_PART_OF_A_CHARACTER.search("".join(self.written)))
        self.special = np.array(
            [label for label, text in enumerate(self.written) if not text and label != blank], np.int32
        )

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def alphabet(self) -> str:
        """The characters that labels write whole."""
        return _PART_OF_A_CHARACTER.sub("", "".join(sorted(set("".join(self.written)) - {" "})))

    def words(self, tokens: Sequence[int]) -> list[str]:
        words = "".join([self.written[token] for token in tokens]).split()
        return [utf8(word).decode(errors="replace") for word in words] if self.has_bytes else words

    def text(self, tokens: Sequence[int]) -> str:
        return " ".join(self.words(tokens))


def utf8(text: str) -> bytes:
    """The bytes of what labels write."""
    return text.encode("utf-8", "surrogateescape")


def read_labels(labels: Sequence[str] | Labels, blank: int | None) -> Labels:
    """Equal arguments give the same object, so that what is built from it can be cached.

    A `blank` of None is told from the labels. One of ``len(labels)`` follows them, unlisted, as NeMo's does.
    """
    if isinstance(labels, Labels):
        return labels
    if isinstance(labels, dict | set):
        raise InputError("labels must be a list in the order of the model's outputs: sort them by their ids.")
    names = tuple(labels)
    for index, name in enumerate(names):
        if not isinstance(name, str):
            raise InputError(f"labels must be strings, but label {index} is {name!r}.")
    is_listed = not names or any(map(_BLANK_NAME.fullmatch, names))
    if blank is not None and not (
        isinstance(blank, Integral) and -len(names) <= blank <= len(names) - is_listed
    ):
        raise InputError(f"blank must be the index of one of the {len(names)} labels, not {blank!r}.")
    return _labels(names, None if blank is None else int(blank))


@lru_cache(maxsize=16)
def _labels(names: tuple[str, ...], blank: int | None) -> Labels:
    names = _without_file_syntax(names)
    if blank == len(names):
        return Labels((*names, ""), len(names))
    return Labels(names, _find_blank(names) if blank is None else blank % len(names))


def _without_file_syntax(names: tuple[str, ...]) -> tuple[str, ...]:
    """The lines of a tokens.txt do as labels, with their line ends and with the id after each."""
    if len(names) < 3:
        return names
    if all(name.endswith("\n") for name in names[:-1]):
        names = tuple(name.rstrip("\r\n") for name in names)
    if all(name.endswith((f" {index}", f"\t{index}")) for index, name in enumerate(names)):
        names = tuple(name[: -len(f" {index}")] or " " for index, name in enumerate(names))
    return names


def _find_blank(names: tuple[str, ...]) -> int:
    """Which of several special labels is taken does not matter: `read_frames` adds them all up."""

    def named(pattern: re.Pattern[str]) -> list[int]:
        return [index for index, name in enumerate(names) if pattern.fullmatch(name)]

    first = names[0] if names else " "
    is_sign = bool(_BLANK_SIGN.fullmatch(first)) and not (first == "ε" and "α" in names)
    if blanks := named(_BLANK_NAME):
        candidates = blanks[:1]
    elif pads := named(_PAD_NAME):
        # Transformers' blank is the padding. fairseq's comes just before it, whatever its name.
        candidates = [0] if is_sign and pads[0] == 1 else [0, pads[0]] if is_sign else pads[:1]
    else:
        candidates = [0] if is_sign or not spell([first])[0] else []
        if names[1:] and (names[-1] == "_" or (not candidates and "_" in names and " " in names)):
            candidates.append(names.index("_"))
    if len(candidates) == 1:
        return candidates[0]
    doubt = " or ".join(f"{names[index]!r} (blank={index})" for index in candidates)
    raise InputError(
        f"Cannot tell which label is the CTC blank{doubt and f': {doubt}'}. Give its index as blank. If the "
        f"model has one more output than these labels, as NeMo's have, that is blank={len(names)}."
    )

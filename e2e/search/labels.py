"""A model's output labels: the text of each, and which of them is the blank."""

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
_PART_OF_A_CHARACTER = re.compile("[\udc80-\udcff]")  # a byte that ``surrogateescape`` could not decode


class PackedStrings(NamedTuple):
    """Strings as code points, for kernels. String n is ``letters[starts[n] : starts[n + 1]]``."""

    starts: np.ndarray
    letters: np.ndarray

    @classmethod
    def of(cls, texts: Sequence[str]) -> "PackedStrings":
        starts = np.cumsum([0, *map(len, texts)], dtype=np.uint32)
        letters = "".join(texts).encode("utf-32-le", "surrogatepass")
        return cls(starts, np.frombuffer(letters, np.int32).copy())


class Labels:
    """A model's labels, with the text that each adds to a transcript.

    Attributes:
        names: The labels as the tokenizer names them.
        blank: The index of the blank.
        written: Each label's text. A word boundary is a space. The blank and ``<unk>`` have no text.
        spellings: The same texts, packed for kernels.
        has_bytes: Whether some labels are single bytes of a character, which only `words` and `text` join.
        special: The indices of the labels without text, apart from the blank.
    """

    def __init__(self, names: tuple[str, ...], blank: int) -> None:
        self.names = names
        self.blank = blank
        self.written = tuple(spell([*names[:blank], "", *names[blank + 1 :]]))
        self.spellings = PackedStrings.of(self.written)
        self.has_bytes = bool(_PART_OF_A_CHARACTER.search("".join(self.written)))
        self.special = np.array(
            [label for label, text in enumerate(self.written) if not text and label != blank], np.int32
        )

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def alphabet(self) -> str:
        """The characters in the labels' texts, without the space and without partial characters."""
        return _PART_OF_A_CHARACTER.sub("", "".join(sorted(set("".join(self.written)) - {" "})))

    def words(self, tokens: Sequence[int]) -> list[str]:
        words = "".join([self.written[token] for token in tokens]).split()
        return [utf8(word).decode(errors="replace") for word in words] if self.has_bytes else words

    def text(self, tokens: Sequence[int]) -> str:
        return " ".join(self.words(tokens))


def utf8(text: str) -> bytes:
    """Return the UTF-8 bytes of labels' text, which may hold escaped bytes of partial characters."""
    return text.encode("utf-8", "surrogateescape")


def read_labels(labels: Sequence[str] | Labels, blank: int | None) -> Labels:
    """Check a list of labels, and return it as `Labels`.

    A `blank` of None is found from the labels' names. A `blank` of ``len(labels)`` is an extra last output
    that is not listed, as in NeMo. Equal arguments give the same object, so that tables built from it can be
    cached.
    """
    if isinstance(labels, Labels):
        return labels
    if isinstance(labels, dict | set):
        raise InputError("labels must be a list in the order of the model's outputs: sort them by their ids.")
    names = tuple(labels)
    for index, name in enumerate(names):
        if not isinstance(name, str):
            raise InputError(f"labels must be strings, but label {index} is {name!r}.")
    lists_blank = not names or any(map(_BLANK_NAME.fullmatch, names))
    max_blank = len(names) - 1 if lists_blank else len(names)
    if blank is not None and not (isinstance(blank, Integral) and -len(names) <= blank <= max_blank):
        raise InputError(f"blank must be the index of one of the {len(names)} labels, not {blank!r}.")
    return _cached_labels(names, None if blank is None else int(blank))


@lru_cache(maxsize=16)
def _cached_labels(names: tuple[str, ...], blank: int | None) -> Labels:
    names = _without_file_syntax(names)
    if blank == len(names):
        return Labels((*names, ""), len(names))
    return Labels(names, _find_blank(names) if blank is None else blank % len(names))


def _without_file_syntax(names: tuple[str, ...]) -> tuple[str, ...]:
    """Strip line ends and trailing ids, so that the lines of a tokens.txt can be given as labels."""
    if len(names) < 3:
        return names
    if all(name.endswith("\n") for name in names[:-1]):
        names = tuple(name.rstrip("\r\n") for name in names)
    if all(name.endswith((f" {index}", f"\t{index}")) for index, name in enumerate(names)):
        names = tuple(name[: -len(f" {index}")] or " " for index, name in enumerate(names))
    return names


def _find_blank(names: tuple[str, ...]) -> int:
    """Return the index of the blank, judged by the labels' names. Raises InputError if that is ambiguous.

    It does not matter which of several special labels is taken, since `to_log_probs` adds them all up.
    """

    def named(pattern: re.Pattern[str]) -> list[int]:
        return [index for index, name in enumerate(names) if pattern.fullmatch(name)]

    first = names[0] if names else " "
    first_is_blank_sign = bool(_BLANK_SIGN.fullmatch(first)) and not (first == "ε" and "α" in names)
    if blanks := named(_BLANK_NAME):
        candidates = blanks[:1]
    elif pads := named(_PAD_NAME):
        # Transformers' blank is the padding. fairseq's comes just before it, whatever its name.
        if not first_is_blank_sign:
            candidates = pads[:1]
        elif pads[0] == 1:
            candidates = [0]
        else:
            candidates = [0, pads[0]]
    else:
        candidates = [0] if first_is_blank_sign or not spell([first])[0] else []
        if names[1:] and (names[-1] == "_" or (not candidates and "_" in names and " " in names)):
            candidates.append(names.index("_"))
    if len(candidates) == 1:
        return candidates[0]
    doubt = " or ".join(f"{names[index]!r} (blank={index})" for index in candidates)
    raise InputError(
        f"Cannot tell which label is the CTC blank{doubt and f': {doubt}'}. Give its index as blank. If the "
        f"model has one more output than these labels, as NeMo's have, that is blank={len(names)}."
    )

"""Detects how a tokenizer marks word boundaries and bytes, and converts its labels to plain text.

The notations are characters, SentencePiece, WordPiece, the BPE of subword-nmt and of wav2letter, byte-level
BPE, and whole words.
"""

import re
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain

from e2e.text.normalizer import is_spaceless

Notation = Callable[[str], str]
"""A function from the name of a label that is not special to its text."""

_SPACE_NAME = re.compile(r"<(space|spc|sp)>|\[space\]", re.IGNORECASE)
_SPECIAL = re.compile(r"<\S+>|\[\w+\]|\s*⁇\s*|")
_BYTE = re.compile(r"<0x([0-9A-Fa-f]{2})>")
_BOUNDARY = re.compile(r"[▁\s]")
_WORD_END = re.compile(r"(</w>|_EOW)$")
_DISAMBIGUATOR = re.compile(r"#\d+")


def _byte_letters() -> tuple[dict[int, int], dict[int, int]]:
    """Return the byte that each code point stands for in GPT-2's byte-level BPE, and in icefall's."""
    shown = [*range(33, 127), *range(161, 173), *range(174, 256)]
    hidden = sorted(set(range(256)) - set(shown))
    runs = (256, 288), (32, 127), (288, 306), (308, 319), (321, 329), (330, 383), (384, 423)
    icefall = chain.from_iterable(range(*run) for run in runs)
    return (
        {byte: byte for byte in shown} | dict(enumerate(hidden, 256)),
        {letter: byte for byte, letter in enumerate(icefall)} | {ord("▁"): ord(" ")},
    )


_GPT2_BYTES, _ICEFALL_BYTES = _byte_letters()
# icefall writes the 32 control bytes and ASCII below this code point, and the other bytes from it on.
_ICEFALL_FIRST_HIGH_LETTER = 288
_ICEFALL_MIN_HIGH_LETTERS = 33  # labels with fewer such letters are taken for ordinary text


def spell(names: Sequence[str]) -> list[str]:
    """Return each label's text: a space for a word boundary, and nothing for a special label like ``<unk>``.

    A byte that is only part of a character stays escaped, as by ``errors="surrogateescape"``.
    """
    listed = len(names)
    while listed and _DISAMBIGUATOR.fullmatch(names[listed - 1]):  # k2 and Kaldi end their tables with these
        listed -= 1
    if listed < len(names) and names[listed] != "#0":
        listed = len(names)
    notation = _detect_notation([name for name in names[:listed] if name == "</w>" or not is_special(name)])
    has_spaces = any(map(_SPACE_NAME.fullmatch, names))
    if has_spaces and notation is _whole_word:
        notation = _character

    def text(name: str) -> str:
        if byte := _BYTE.fullmatch(name):
            return _from_bytes(bytes.fromhex(byte[1]))
        if name == "</w>" or _SPACE_NAME.fullmatch(name):
            return " "
        return "" if is_special(name) else notation(name)

    return [_BOUNDARY.sub(" ", text(name)) for name in names[:listed]] + [""] * (len(names) - listed)


def is_special(name: str) -> bool:
    """Whether a label's name is that of a special token, such as ``<unk>`` or ``[PAD]``."""
    return bool(_SPECIAL.fullmatch(name))


def _detect_notation(names: Sequence[str]) -> Notation:
    """Return the notation whose mark is on the most labels.

    A vote is needed because a large vocabulary also has the other notations' marks, as plain text.
    """
    letters = set(map(ord, "".join(names)))
    high_letters = sum(letter >= _ICEFALL_FIRST_HIGH_LETTER for letter in letters)
    if letters <= _ICEFALL_BYTES.keys() and high_letters >= _ICEFALL_MIN_HIGH_LETTERS:
        return partial(_byte_level, _ICEFALL_BYTES)
    if letters == _GPT2_BYTES.keys():
        return partial(_byte_level, _GPT2_BYTES)
    longer = [name for name in names if len(name) > 1]
    votes: dict[Notation, float] = {
        _character: any(name in ("|", " ") for name in names),
        str: sum(bool(_BOUNDARY.search(name)) for name in names),
        _word_piece: sum(name.startswith("##") and name.strip("#") != "" for name in longer),
        _subword_nmt: sum(name.endswith("@@") and name.strip("@") != "" for name in longer),
        _word_end: sum(bool(_WORD_END.search(name)) for name in longer),
        _wav2letter: sum(name.startswith("_") and name.strip("_") != "" for name in longer),
        partial(_byte_level, _GPT2_BYTES): sum(name.startswith("Ġ") for name in names),
    }
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    return _whole_word if 2 * len(longer) > len(names) and not is_spaceless("".join(names)) else _character


def _character(name: str) -> str:
    """Return the text of a character label, where ``|`` is the word boundary."""
    return " " if name == "|" else name


def _word_piece(name: str) -> str:
    """Return the text of a WordPiece label, as in ``c ##at``. Punctuation joins the word before it."""
    return name[2:] if name.startswith("##") else name if name in (".", ",", "?", "!") else f" {name}"


def _subword_nmt(name: str) -> str:
    """Return the text of a subword-nmt or fastBPE label, as in ``c@@ at``."""
    return name[:-2] if name.endswith("@@") else f"{name} "


def _word_end(name: str) -> str:
    """Return the text of a label that marks the end of a word, as in ``c at</w>``."""
    return _WORD_END.sub(" ", name)


def _wav2letter(name: str) -> str:
    """Return the text of a wav2letter label, as in ``_c at``."""
    return name.replace("_", " ")


def _whole_word(name: str) -> str:
    """Return the text of a label that is a whole word or a phone, with a space to separate it."""
    return f" {name}"


def _byte_level(table: dict[int, int], name: str) -> str:
    """Return the text of a byte-level BPE label. A label outside `table` was added later as plain text."""
    if not all(ord(letter) in table for letter in name):
        return name
    return _from_bytes(bytes(table[ord(letter)] for letter in name))


def _from_bytes(data: bytes) -> str:
    return data.decode("utf-8", "surrogateescape")

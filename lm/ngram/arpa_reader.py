"""Reading ARPA files. Other toolkits' variations are accepted, and damaged files are refused."""

import base64
import io
import math
import re
from pathlib import Path
from typing import TextIO

import numpy as np

from lm.ngram.arpa_lines import PackedVocabulary, fill_slots, read_lines
from lm.ngram.arpa_writer import TOKENIZER_COMMENT
from lm.ngram.linking import ArpaSection, link
from lm.ngram.table import END, MAX_ORDER, START, UNKNOWN, NgramLevel
from lm.support.errors import InputError
from lm.support.textfile import MAX_LINE, encoding_of, open_bytes

_BLOCK_CHARACTERS = 1 << 20
_CHUNK_NGRAMS = 1 << 16
_COUNT_LINE = re.compile(rb"ngram\s+(\d{1,18})\s*=\s*(\d{1,18})", re.IGNORECASE)
_DEFAULT_UNKNOWN_LOG10 = -100.0
"""log10 P(<unk>) where a file has none: KenLM's choice."""
_LOG10_TOLERANCE = 1e-3
"""Some toolkits round a probability of 1 to a log just above 0."""
_ARPA_ZERO_LOG10 = -99
_MIN_FINITE_LOG10 = -1000


class _LineCursor:
    """A position in a file's lines, which the Python parser and the compiled parser both advance."""

    def __init__(self, path: str | Path, file: TextIO) -> None:
        self.path = path
        self._file = file
        self.block = b""
        self.at = 0
        self.number = 0

    def has_more(self) -> bool:
        """Whether any line is left. If so, `block` holds whole lines from `at` on."""
        if self.at == len(self.block):
            text = self._file.read(_BLOCK_CHARACTERS)
            rest = self._file.readline(MAX_LINE)
            if len(rest) == MAX_LINE:
                self.number += text.count("\n") + 1
                raise self.error(f"the line is longer than {MAX_LINE:,} characters.")
            text += rest
            self.block = (text + "\n" if text and text[-1] != "\n" else text).encode()
            self.at = 0
        return self.at < len(self.block)

    def take(self) -> bytes:
        """Return the next line that is not blank, stripped. At the end of the file it is empty."""
        while self.has_more():
            start = self.at
            self.at = self.block.index(b"\n", self.at) + 1
            self.number += 1
            if line := self.block[start : self.at].strip():
                return line
        return b""

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path}:{self.number}: {cause}")


def read_arpa(path: str | Path) -> tuple[list[str], list[NgramLevel], bytes | None]:
    """Return the vocabulary, the n-grams of each order, and the tokenizer if the file carries one."""
    if Path(path).is_fifo():
        raise InputError(f"{path}: is a pipe. Save the language model as a file, plain or gzip.")
    with open_bytes(path) as raw:
        if raw.read(16).startswith(b"mmap lm "):
            raise InputError(
                f"{path}: is a KenLM binary, which only KenLM can read. Use the ARPA file that it was built "
                "from (`e2e lm convert` makes that open as fast), or build one from text with `e2e lm ngram`."
            )
    encoding = encoding_of(path)
    with open_bytes(path) as raw, io.TextIOWrapper(raw, encoding) as file:
        try:
            lines = _LineCursor(path, file)
            tokenizer = _read_preamble(lines)
            vocabulary, sections = _BodyReader(lines).read()
        except UnicodeError as error:
            raise InputError(f"{path}: is not valid {encoding} ({error}).") from error
    for marker in (START, END, UNKNOWN):
        if marker not in vocabulary and marker.upper() in vocabulary:
            vocabulary[vocabulary.index(marker.upper())] = marker
    if END not in vocabulary:
        raise InputError(f"{path}: has no {END} among its 1-grams, so no sentence could end. Build it again.")
    if UNKNOWN not in vocabulary:
        vocabulary.append(UNKNOWN)
        values = np.vstack([sections[0].values, np.array([_DEFAULT_UNKNOWN_LOG10, 0], np.float32)])
        sections[0] = ArpaSection(np.arange(len(vocabulary))[:, None], values)
    try:
        return vocabulary, list(link(sections, vocabulary)), tokenizer
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _read_preamble(lines: _LineCursor) -> bytes | None:
    """Read up to the line that opens the data, and return the tokenizer from the comments before it."""
    encoded = []
    while (line := lines.take()).lower() != b"\\data\\":
        if not line:
            raise InputError(
                f"{lines.path}: is not a language model: an ARPA file has a \\data\\ line. "
                "To build one from text, use `e2e lm ngram`."
            )
        if line.startswith(TOKENIZER_COMMENT):
            encoded.append(line.removeprefix(TOKENIZER_COMMENT))
        elif line.startswith(TOKENIZER_COMMENT.rstrip(b"1 ")):
            raise lines.error(
                "the tokenizer is stored in a form newer than this release reads. Upgrade e2e-asr."
            )
    try:
        return base64.b64decode(b"".join(encoded), validate=True) or None
    except ValueError:
        raise lines.error("the tokenizer in the comments above is damaged. Copy the file again.") from None


class _BodyReader:
    """Reads from the n-gram counts to the end mark. `line` is the first line that is not yet handled."""

    def __init__(self, lines: _LineCursor) -> None:
        self.lines = lines
        self.line = lines.take()
        self.ids: dict[bytes, int] = {}

    def read(self) -> tuple[list[str], list[ArpaSection]]:
        sections = []
        for order, declared in enumerate(self._counts(), 1):
            self._expect(f"\\{order}-grams:")
            sections.append(self._unigrams() if order == 1 else self._ngrams(order))
            if (found := len(sections[-1].units)) != declared:
                cause = "Correct the header or build it again." if self.line else "The file is cut off."
                raise self.lines.error(f"the header promises {declared} {order}-grams, not {found}. {cause}")
        self._expect("\\end\\")
        return [unit.decode() for unit in self.ids], sections

    def _counts(self) -> list[int]:
        counts: list[int] = []
        while (match := _COUNT_LINE.fullmatch(self.line)) and int(match[1]) == len(counts) + 1:
            counts.append(int(match[2]))
            if len(counts) > MAX_ORDER:
                raise self.lines.error(f"the highest order that can be read is {MAX_ORDER}.")
            self.line = self.lines.take()
        if not counts:
            raise self._unexpected("ngram 1=COUNT")
        return counts

    def _expect(self, mark: str) -> None:
        if self.line.lower() != mark.encode():
            raise self._unexpected(mark)

    def _unexpected(self, wanted: str) -> InputError:
        if not self.lines.has_more():
            return self.lines.error(f"the file is cut off: expected {wanted}. Copy or build it again.")
        return self.lines.error(f"expected {wanted}, not {_quote(self.line)}.")

    def _take_ngram(self, order: int) -> tuple[list[bytes], tuple[float, float]] | None:
        """Return the next line's units and (log10 probability, back-off weight). None ends a section."""
        self.line = self.lines.take()
        if not self.line or self.line.startswith(b"\\"):
            return None
        fields = self.line.split()
        try:
            (backoff,) = map(float, fields[order + 1 :] or [b"0"])
            log_prob = float(fields[0])
        except ValueError:
            log_prob = backoff = math.nan
        if len(fields) <= order or math.isnan(log_prob) or not backoff <= 99:
            raise self._unexpected(f"a log probability, a {order}-gram and perhaps a back-off weight")
        if log_prob > _LOG10_TOLERANCE:
            raise self.lines.error(f"the log probability {log_prob} is above 0. Build the file again.")
        return fields[1 : order + 1], (_finite(min(log_prob, 0)), _finite(backoff))

    def _unigrams(self) -> ArpaSection:
        values: list[tuple[float, float]] = []
        while ngram := self._take_ngram(1):
            (unit,), pair = ngram
            if unit in self.ids:
                raise self.lines.error(f"the 1-gram {_quote(unit)} is listed twice. Remove one.")
            self.ids[unit] = len(values)
            values.append(pair)
        return ArpaSection(np.arange(len(values))[:, None], np.array(values, np.float32).reshape(-1, 2))

    def _ngrams(self, order: int) -> ArpaSection:
        packed_vocabulary = PackedVocabulary.of(list(self.ids))
        slots = np.full(4 << len(self.ids).bit_length(), -1, np.int32)
        fill_slots(packed_vocabulary, slots)
        all_units = []
        all_values = []
        filled = _CHUNK_NGRAMS
        while filled == _CHUNK_NGRAMS:  # in chunks, because the header's count may be wrong
            units = np.empty((_CHUNK_NGRAMS, order), np.int32)
            values = np.empty((_CHUNK_NGRAMS, 2), np.float32)
            filled = self._fill(units, values, packed_vocabulary, slots)
            all_units.append(units[:filled])
            all_values.append(values[:filled])
        return ArpaSection(np.concatenate(all_units), np.concatenate(all_values))

    def _fill(
        self, units: np.ndarray, values: np.ndarray, packed_vocabulary: PackedVocabulary, slots: np.ndarray
    ) -> int:
        """Read until the arrays are full or the section ends, and return the number of n-grams.

        The compiled parser reads the ordinary lines. Each line at which it stops is parsed in Python.
        """
        lines = self.lines
        filled = 0
        while True:
            text = np.frombuffer(lines.block, np.uint8)
            read, lines.at = read_lines(
                text, lines.at, packed_vocabulary, slots, units[filled:], values[filled:]
            )
            lines.number += read
            filled += read
            if filled == len(units) or not (ngram := self._take_ngram(units.shape[1])):
                return filled
            if absent := [unit for unit in ngram[0] if unit not in self.ids]:
                raise self._unexpected(f"units that are among the 1-grams ({_quote(absent[0])} is not)")
            units[filled] = [self.ids[unit] for unit in ngram[0]]
            values[filled] = ngram[1]
            filled += 1


def _finite(log10: float) -> float:
    """Replace -inf and similar values by ARPA's usual log10 of zero."""
    return log10 if log10 > _MIN_FINITE_LOG10 else _ARPA_ZERO_LOG10


def _quote(text: bytes) -> str:
    return "'" + "".join(c if c.isprintable() else " " for c in text.decode()[:60]) + "'"

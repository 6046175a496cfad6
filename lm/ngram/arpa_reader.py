"""Reading ARPA files, as strictly as needed to catch damage and no more."""

import base64
import io
import math
import re
from pathlib import Path
from typing import TextIO

import numpy as np

from lm.ngram.arpa_lines import Spellings, fill_slots, read_lines
from lm.ngram.arpa_writer import TOKENIZER_COMMENT
from lm.ngram.linking import Listing, link
from lm.ngram.table import END, MAX_ORDER, START, UNKNOWN, Level
from lm.support.errors import InputError
from lm.support.textfile import MAX_LINE, encoding_of, open_bytes

_BLOCK = 1 << 20
_CHUNK = 1 << 16
_COUNT = re.compile(rb"ngram\s+(\d{1,18})\s*=\s*(\d{1,18})", re.IGNORECASE)
_ABSENT_UNKNOWN = -100.0
"""log10 P(<unk>) where a file has none: KenLM's choice."""
_ROUNDING = 1e-3
"""Some toolkits round a probability of 1 to a log just above 0."""


class _Lines:
    """A place in a file, from which Python and the compiled reader take turns."""

    def __init__(self, path: str | Path, file: TextIO) -> None:
        self.path, self._file = path, file
        self.block, self.at, self.number = b"", 0, 0

    def more(self) -> bool:
        """Whether any line is left. If so, `block` holds whole lines from `at` on."""
        if self.at == len(self.block):
            text, rest = self._file.read(_BLOCK), self._file.readline(MAX_LINE)
            if len(rest) == MAX_LINE:
                self.number += text.count("\n") + 1
                raise self.error(f"the line is longer than {MAX_LINE:,} characters.")
            text += rest
            self.block, self.at = (text + "\n" if text and text[-1] != "\n" else text).encode(), 0
        return self.at < len(self.block)

    def take(self) -> bytes:
        """The next line that is not blank, stripped; empty at the end of the file."""
        while self.more():
            start, self.at = self.at, self.block.index(b"\n", self.at) + 1
            self.number += 1
            if line := self.block[start : self.at].strip():
                return line
        return b""

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path}:{self.number}: {cause}")


def read_arpa(path: str | Path) -> tuple[list[str], list[Level], bytes | None]:
    """The vocabulary, the n-grams, and the tokenizer if the file carries one."""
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
            lines = _Lines(path, file)
            tokenizer = _read_preamble(lines)
            vocabulary, sections = _Body(lines).read()
        except UnicodeError as error:
            raise InputError(f"{path}: is not valid {encoding} ({error}).") from error
    for marker in (START, END, UNKNOWN):
        if marker not in vocabulary and marker.upper() in vocabulary:
            vocabulary[vocabulary.index(marker.upper())] = marker
    if END not in vocabulary:
        raise InputError(f"{path}: has no {END} among its 1-grams, so no sentence could end. Build it again.")
    if UNKNOWN not in vocabulary:
        vocabulary.append(UNKNOWN)
        values = np.vstack([sections[0].values, np.array([_ABSENT_UNKNOWN, 0], np.float32)])
        sections[0] = Listing(np.arange(len(vocabulary))[:, None], values)
    try:
        return vocabulary, list(link(sections, vocabulary)), tokenizer
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _read_preamble(lines: _Lines) -> bytes | None:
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


class _Body:
    """Reads from the counts to the end mark. `line` is the first line not yet dealt with."""

    def __init__(self, lines: _Lines) -> None:
        self.lines, self.line = lines, lines.take()
        self.ids: dict[bytes, int] = {}

    def read(self) -> tuple[list[str], list[Listing]]:
        sections = []
        for order, promised in enumerate(self._counts(), 1):
            self._expect(f"\\{order}-grams:")
            sections.append(self._unigrams() if order == 1 else self._ngrams(order))
            if (found := len(sections[-1].units)) != promised:
                cause = "Correct the header or build it again." if self.line else "The file is cut off."
                raise self.lines.error(f"the header promises {promised} {order}-grams, not {found}. {cause}")
        self._expect("\\end\\")
        return [unit.decode() for unit in self.ids], sections

    def _counts(self) -> list[int]:
        counts: list[int] = []
        while (match := _COUNT.fullmatch(self.line)) and int(match[1]) == len(counts) + 1:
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
        if not self.lines.more():
            return self.lines.error(f"the file is cut off: expected {wanted}. Copy or build it again.")
        return self.lines.error(f"expected {wanted}, not {_quote(self.line)}.")

    def _take_ngram(self, order: int) -> tuple[list[bytes], tuple[float, float]] | None:
        """The next line's units and values; None at the end of the section."""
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
        if log_prob > _ROUNDING:
            raise self.lines.error(f"the log probability {log_prob} is above 0. Build the file again.")
        return fields[1 : order + 1], (_finite(min(log_prob, 0)), _finite(backoff))

    def _unigrams(self) -> Listing:
        values: list[tuple[float, float]] = []
        while ngram := self._take_ngram(1):
            (unit,), pair = ngram
            if unit in self.ids:
                raise self.lines.error(f"the 1-gram {_quote(unit)} is listed twice. Remove one.")
            self.ids[unit] = len(values)
            values.append(pair)
        return Listing(np.arange(len(values))[:, None], np.array(values, np.float32).reshape(-1, 2))

    def _ngrams(self, order: int) -> Listing:
        spellings = Spellings.of(list(self.ids))
        slots = np.full(4 << len(self.ids).bit_length(), -1, np.int32)
        fill_slots(spellings, slots)
        all_units, all_values, filled = [], [], _CHUNK
        while filled == _CHUNK:  # in chunks, because the header's count may be wrong
            units, values = np.empty((_CHUNK, order), np.int32), np.empty((_CHUNK, 2), np.float32)
            filled = self._fill(units, values, spellings, slots)
            all_units.append(units[:filled])
            all_values.append(values[:filled])
        return Listing(np.concatenate(all_units), np.concatenate(all_values))

    def _fill(self, units: np.ndarray, values: np.ndarray, spellings: Spellings, slots: np.ndarray) -> int:
        """Read until the arrays are full or the section ends, and return the number of n-grams."""
        lines, filled = self.lines, 0
        while True:
            text = np.frombuffer(lines.block, np.uint8)
            read, lines.at = read_lines(text, lines.at, spellings, slots, units[filled:], values[filled:])
            lines.number += read
            filled += read
            if filled == len(units) or not (ngram := self._take_ngram(units.shape[1])):
                return filled
            if absent := [unit for unit in ngram[0] if unit not in self.ids]:
                raise self._unexpected(f"units that are among the 1-grams ({_quote(absent[0])} is not)")
            units[filled], values[filled] = [self.ids[unit] for unit in ngram[0]], ngram[1]
            filled += 1


def _finite(log10: float) -> float:
    return log10 if log10 > -1000 else -99


def _quote(text: bytes) -> str:
    return "'" + "".join(c if c.isprintable() else " " for c in text.decode()[:60]) + "'"

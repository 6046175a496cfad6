"""Writing ARPA files. A model over pieces carries its tokenizer in comments, which KenLM skips."""

import base64
import gzip
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from lm.model import Units
from lm.ngram.arpa_lines import NUMBER_BYTES, Spellings, write_lines
from lm.ngram.table import LN10, Level, contexts_of, units_of
from lm.support.atomic import replacing

TOKENIZER_COMMENT = b"# sentencepiece-v1 "
_CHUNK = 1 << 15


def write_arpa(path: Path, vocabulary: Sequence[str], levels: Sequence[Level], units: Units) -> None:
    with replacing(path) as temporary, temporary.open("wb") as file:
        parts = _parts(vocabulary, levels, units)
        if path.suffix.lower() == ".gz":
            with gzip.GzipFile("", "wb", compresslevel=3, fileobj=file, mtime=0) as zipped:
                zipped.writelines(parts)
        else:
            file.writelines(parts)


def _parts(vocabulary: Sequence[str], levels: Sequence[Level], units: Units) -> Iterator[bytes]:
    if units.tokenizer:
        yield f"# The units are the pieces of the tokenizer {units.fingerprint}, which follows.\n".encode()
        yield from (TOKENIZER_COMMENT + line for line in base64.encodebytes(units.tokenizer).splitlines(True))
    yield b"\\data\\\n"
    yield from (b"ngram %d=%d\n" % (n, len(level.codes)) for n, level in enumerate(levels, 1))
    spellings = Spellings.of([unit.encode() for unit in vocabulary])
    for n, level in enumerate(levels, 1):
        yield b"\n\\%d-grams:\n" % n
        for first in range(0, len(level.codes), _CHUNK):
            yield _lines(levels[:n], slice(first, first + _CHUNK), spellings)
    yield b"\n\\end\\\n"


def _lines(levels: Sequence[Level], chunk: slice, spellings: Spellings) -> bytes:
    """Some n-grams of the last of `levels`."""
    values = np.column_stack([levels[-1].log_probs[chunk], levels[-1].backoffs[chunk]]) / np.float64(LN10)
    values[:, 0] = values[:, 0].clip(max=0)  # a context that was filled in by backing off may be above
    # Rounded to what float32 holds, so that -99 stays -99.
    values = np.where(abs(values) < 10, values, values.clip(-999, 99).round(5))
    units = np.empty((len(values), len(levels)), np.int32)
    ngrams: slice | np.ndarray = chunk
    for position in reversed(range(len(levels))):
        codes = levels[position].codes[ngrams]
        units[:, position], ngrams = units_of(codes), contexts_of(codes)
    letters = (spellings.starts[units + 1] - spellings.starts[units]).sum()
    text = np.empty(letters + units.size + values.size * NUMBER_BYTES, np.uint8)
    return text[: write_lines(text, spellings, units, values)].tobytes()

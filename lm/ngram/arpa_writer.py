"""Writing ARPA files. A model over pieces carries its tokenizer in comments, which KenLM skips."""

import base64
import gzip
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from lm.model import Units
from lm.ngram.arpa_lines import NUMBER_BYTES, PackedVocabulary, write_lines
from lm.ngram.table import LN10, NgramLevel, contexts_of, units_of
from lm.support.atomic import atomic_path

TOKENIZER_COMMENT = b"# sentencepiece-v1 "
_CHUNK_NGRAMS = 1 << 15


def write_arpa(path: Path, vocabulary: Sequence[str], levels: Sequence[NgramLevel], units: Units) -> None:
    """Write an ARPA file, gzipped if the name ends in ``.gz``."""
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        parts = _file_parts(vocabulary, levels, units)
        if path.suffix.lower() == ".gz":
            with gzip.GzipFile("", "wb", compresslevel=3, fileobj=file, mtime=0) as zipped:
                zipped.writelines(parts)
        else:
            file.writelines(parts)


def _file_parts(vocabulary: Sequence[str], levels: Sequence[NgramLevel], units: Units) -> Iterator[bytes]:
    if units.tokenizer:
        yield f"# The units are the pieces of the tokenizer {units.fingerprint}, which follows.\n".encode()
        yield from (TOKENIZER_COMMENT + line for line in base64.encodebytes(units.tokenizer).splitlines(True))
    yield b"\\data\\\n"
    yield from (b"ngram %d=%d\n" % (n, len(level.codes)) for n, level in enumerate(levels, 1))
    packed_vocabulary = PackedVocabulary.of([unit.encode() for unit in vocabulary])
    for n, level in enumerate(levels, 1):
        yield b"\n\\%d-grams:\n" % n
        for first in range(0, len(level.codes), _CHUNK_NGRAMS):
            yield _format_ngrams(levels[:n], slice(first, first + _CHUNK_NGRAMS), packed_vocabulary)
    yield b"\n\\end\\\n"


def _format_ngrams(levels: Sequence[NgramLevel], chunk: slice, packed_vocabulary: PackedVocabulary) -> bytes:
    """Return the ARPA lines of one chunk of the n-grams of the last of `levels`."""
    values = np.column_stack([levels[-1].log_probs[chunk], levels[-1].backoffs[chunk]]) / np.float64(LN10)
    values[:, 0] = values[:, 0].clip(max=0)  # a context that was filled in by backing off may be above
    # Rounded to what float32 holds, so that -99 stays -99.
    values = np.where(abs(values) < 10, values, values.clip(-999, 99).round(5))
    units = np.empty((len(values), len(levels)), np.int32)
    ngrams: slice | np.ndarray = chunk
    for position in reversed(range(len(levels))):
        codes = levels[position].codes[ngrams]
        units[:, position] = units_of(codes)
        ngrams = contexts_of(codes)
    unit_bytes = (packed_vocabulary.starts[units + 1] - packed_vocabulary.starts[units]).sum()
    text = np.empty(unit_bytes + units.size + values.size * NUMBER_BYTES, np.uint8)
    return text[: write_lines(text, packed_vocabulary, units, values)].tobytes()

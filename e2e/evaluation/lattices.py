"""Writing an HMM's word lattices for a manifest in HTK's SLF format, and measuring their oracle WER."""

from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from rapidfuzz.distance import Levenshtein

from e2e.baselines.hmm.htk import slf_lines
from e2e.baselines.hmm.recognizer import HmmRecognizer
from e2e.evaluation.dataset import EvaluationSet
from e2e.evaluation.progress import ProgressLogger
from e2e.outputs.folder import OutputFolder
from lm.support.errors import InputError, abbreviated_list


@dataclass
class LatticeStatistics:
    """Totals over a manifest's lattices.

    Attributes:
        words: The words in the references.
        errors: The word errors of the 1-best paths.
        oracle_errors: The word errors of the paths that are closest to the references.
        links: The arcs in the lattices. Divided by `words`, this is the lattice density.
    """

    words: int = 0
    errors: int = 0
    oracle_errors: int = 0
    links: int = 0


def write_lattices(
    recognizer: HmmRecognizer, manifest: str | Path, out: Path, overwrite: bool = False
) -> LatticeStatistics:
    """Write ``ID.slf`` into the folder `out` for each utterance. The id is escaped as in a URL."""
    folder = OutputFolder(out, overwrite=overwrite, inputs=[manifest], from_earlier_release=_is_lattice)
    data = EvaluationSet(manifest, recognizer)
    folder.check(_file_name(utterance.id) for utterance in data.utterances)
    if too_long := [data.utterances[position].id for position in data.long_positions]:
        raise InputError(
            f"{manifest}: a lattice holds {data.max_clip_seconds:g} s at most. Cut "
            f"{abbreviated_list(too_long)}."
        )
    decoder = recognizer.decoder(recognizer.settings)
    split = recognizer.model.lexicon.split
    word_ids = {word: number for number, word in enumerate(decoder.space.language.words)}
    oov_id = len(word_ids)
    totals = LatticeStatistics()
    progress = ProgressLogger()
    written = 0
    for positions, clips in data.batches():
        encoded = recognizer.encode(clips)
        decoded = recognizer.lattices(encoded, recognizer.settings)
        for position, clip, (lattice, best) in zip(positions, encoded, decoded, strict=True):
            name = data.utterances[position].id
            reference = split(data.references[position])
            lines = slf_lines(name, lattice, decoder, clip.times)
            folder.write(_file_name(name), "".join(line + "\n" for line in lines).encode())
            totals.words += len(reference)
            totals.errors += Levenshtein.distance(split(best.text), reference)
            totals.oracle_errors += lattice.oracle_errors([word_ids.get(word, oov_id) for word in reference])
            totals.links += len(lattice.edges)
            written += 1
            progress(f"Wrote {written:,} of {len(data):,} lattices.")
    return totals


def _file_name(utterance_id: str) -> str:
    return f"{quote(utterance_id, safe='')}.slf"


def _is_lattice(path: Path) -> bool:
    return path.read_bytes().startswith(b"VERSION=1.0\nUTTERANCE=")

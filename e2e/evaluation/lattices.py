"""An HMM's lattices of a manifest: their files, and how much better their best paths are than the chosen."""

from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from rapidfuzz.distance import Levenshtein

from e2e.baselines.hmm.htk import slf_lines
from e2e.baselines.hmm.recognizer import HmmRecognizer
from e2e.evaluation.dataset import Dataset
from e2e.evaluation.progress import Progress
from lm.support.atomic import write_lines
from lm.support.errors import InputError, some


@dataclass
class Tally:
    words: int = 0
    errors: int = 0
    oracle_errors: int = 0
    links: int = 0


def write_lattices(recognizer: HmmRecognizer, manifest: str | Path, out: Path) -> Tally:
    """A file for each clip in the folder `out`, named by its id, which is escaped as in a URL."""
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: is a file. Name a folder for the lattices.")
    data, settings = Dataset(manifest, recognizer), recognizer.settings
    if long := [data.utterances[position].id for position in data.long]:
        raise InputError(f"{manifest}: a lattice holds {data.longest:g} s at most. Cut {some(long)}.")
    decoder, split = recognizer.decoder(settings), recognizer.model.lexicon.split
    numbers = {word: number for number, word in enumerate(decoder.space.language.words)}
    tally, progress, done = Tally(), Progress(), 0
    for positions, clips in data.batches():
        encoded = recognizer.encode(clips)
        found = recognizer.lattices(encoded, settings)
        for position, clip, (lattice, best) in zip(positions, encoded, found, strict=True):
            name, reference = data.utterances[position].id, split(data.references[position])
            write_lines(out / f"{quote(name, safe='')}.slf", slf_lines(name, lattice, decoder, clip.times))
            tally.words += len(reference)
            tally.errors += Levenshtein.distance(split(best.text), reference)
            tally.oracle_errors += lattice.oracle_errors(
                [numbers.get(word, len(numbers)) for word in reference]
            )
            tally.links += len(lattice.edges)
            progress(f"Wrote {(done := done + 1):,} of {len(data):,} lattices.")
    return tally

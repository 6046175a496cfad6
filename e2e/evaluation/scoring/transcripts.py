"""Reading several files of transcripts, in any mix of formats, and matching their utterances."""

import logging
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from e2e.evaluation.results import HYPOTHESES
from e2e.evaluation.scoring import formats
from e2e.evaluation.scoring.formats import Transcript
from e2e.evaluation.scoring.rates import Pair
from e2e.hypothesis import Word
from lm.errors import InputError, some
from lm.textfile import numbered_lines

log = logging.getLogger(__name__)

_ID_MARK = re.compile(r"[\d_]")
_KALDI_HINT = "If each line starts with an id, name the format: kaldi."


@dataclass
class Source:
    """A file of transcripts. `format` is None until it is known; `field` is the JSON key to prefer."""

    path: Path
    format: str | None = None
    field: str = "pred_text"

    def __post_init__(self) -> None:
        if (self.path / HYPOTHESES).is_file():
            self.path /= HYPOTHESES
        self.all_lines = [line.strip() for _, line in numbered_lines(self.path)]
        self.lines = [(number, line) for number, line in enumerate(self.all_lines, 1) if line]
        self.format = self.format or formats.marked_format(self.path, self.lines)

    def first_words(self) -> list[str]:
        return [line.split(maxsplit=1)[0] for _, line in self.lines]

    def parse(self, timed: bool) -> dict[str, Transcript]:
        if self.format == "jsonl":
            rows = formats.parse_jsonl(self.path, self.lines, self.field, timed)
        else:
            parsers = {"kaldi": formats.parse_kaldi, "trn": formats.parse_trn, "ctm": formats.parse_ctm}
            rows = parsers[str(self.format)](self.path, self.lines)
        found: dict[str, Transcript] = {}
        for row in rows:
            if (first := found.setdefault(row.id, row)) is not row:
                raise InputError(
                    f"{self.path}:{row.line}: the id {row.id} is on line {first.line} too. Rename one."
                )
        return found


def read_pairs(
    reference: Source, hypothesis: Source, normalize: Callable[[str], str], allow_missing: bool = False
) -> list[Pair]:
    matched = read_matched([reference, hypothesis], allow_missing) if reference.all_lines else []
    if not matched:
        raise InputError(f"{reference.path}: holds no utterances.")
    return [
        Pair(said.id, normalize(said.text), normalize(heard.text), said.speaker or heard.speaker)
        for said, heard in matched
    ]


def read_matched(
    sources: Sequence[Source], allow_missing: bool = False, timed: bool = False
) -> list[tuple[Transcript, ...]]:
    """For each utterance, its transcript in each source. One that is allowed to be missing is empty."""
    tables = _read_all(sources, timed)
    names = list({name: None for table in tables for name in table})
    for source, table in zip(sources, tables, strict=True):
        if missing := [name for name in names if name not in table]:
            problem = (
                f"{source.path} (read as {source.format}): lacks {len(missing)} of the ids: {some(missing)}."
            )
            # A CTM file has no way to say that an utterance is empty.
            if not (allow_missing or source.format == "ctm"):
                raise InputError(f"{problem} Add them, or count them as empty with --allow-missing.")
            log.warning(f"{problem} They count as empty.")
    return [tuple(table.get(name) or Transcript(name, "") for table in tables) for name in names]


def _read_all(sources: Sequence[Source], timed: bool) -> list[dict[str, Transcript]]:
    tables = {
        n: source.parse(timed) for n, source in enumerate(sources) if source.format not in (None, "plain")
    }
    for n, source in enumerate(sources):
        if source.format is None and _starts_with_ids(source, sources, tables.values()):
            source.format = "kaldi"
            tables[n] = source.parse(timed)
    for n, source in enumerate(sources):
        if source.format == "ctm" and sources[0].format == "jsonl":
            tables[n] = _into_segments(tables[n], tables[0])

    plain = {n: source for n, source in enumerate(sources) if n not in tables}
    if plain:
        names = list(tables[min(tables)]) if tables else _line_numbers(sources)
        other = sources[min(tables)] if tables else sources[0]
        if other.format == "ctm":
            raise InputError(f"{other.path}: CTM cannot be matched with plain lines. {_KALDI_HINT}")
        for n, source in plain.items():
            source.format = "plain"
            texts = _plain_lines(source, len(names), other.path)
            tables[n] = {name: Transcript(name, text) for name, text in zip(names, texts, strict=True)}
    return [tables[n] for n in range(len(sources))]


def _starts_with_ids(
    source: Source, sources: Sequence[Source], tables: Iterable[dict[str, Transcript]]
) -> bool:
    """Whether lines of words are Kaldi text. Ids are those of another file, or look unlike words."""
    firsts = source.first_words()
    known = {name for table in tables for name in table}
    if not firsts:
        return bool(known) and not source.all_lines
    if sum(first in known for first in firsts) * 2 > len(firsts):
        return True
    later_words = {word for _, line in source.lines[:1000] for word in line.split()[1:]}
    if not later_words or sum(first in later_words for first in firsts[:1000]) * 2 >= len(firsts[:1000]):
        return False
    if all(map(_ID_MARK.search, firsts)) and not any(map(str.isdigit, firsts)):
        return True
    # Words or bare numbers come first. They are ids only if another file has them too, once each.
    others = [other.first_words() for other in sources if other is not source and other.format is None]
    if len(set(firsts)) < len(firsts) or not others or not set(firsts) & set(others[0]):
        return False
    reordered = firsts != others[0] and sorted(firsts) == sorted(others[0])
    marked = sum(bool(_ID_MARK.search(first)) or "-" in first for first in firsts) * 2 > len(firsts)
    if source.path.name == "text" or reordered or marked:
        return True
    if firsts == others[0] and len(firsts) > 1 and source is sources[0]:
        log.warning(f"{source.path}: read as plain lines, first words and all. {_KALDI_HINT}")
    return False


def _line_numbers(sources: Sequence[Source]) -> list[str]:
    """Ids for plain files. A blank line is an empty utterance, unless only dropping it makes them match."""
    counts = [len(source.all_lines) for source in sources]
    last_used = max((source.lines[-1][0] for source in sources if source.lines), default=0)
    if last_used <= min(counts):
        count = min(counts)
    else:
        filled = {len(source.lines) for source in sources}
        count = filled.pop() if len(filled) == 1 else counts[0]
    return [str(number) for number in range(1, count + 1)]


def _plain_lines(source: Source, count: int, other: Path) -> list[str]:
    if len(source.all_lines) >= count and not any(source.all_lines[count:]):
        return source.all_lines[:count]
    if len(source.lines) == count:
        return [line for _, line in source.lines]
    raise InputError(
        f"{source.path}: has {len(source.all_lines):,} lines for the {count:,} utterances of {other}. "
        f"Plain lines are matched by position, so each utterance needs one. {_KALDI_HINT}"
    )


def _into_segments(heard: dict[str, Transcript], segments: dict[str, Transcript]) -> dict[str, Transcript]:
    """Where CTM names a recording, each word goes to the manifest's segment nearest to its middle."""
    if heard.keys() <= segments.keys():
        return heard
    recordings = defaultdict(list)
    for segment in segments.values():
        recordings[segment.recording].append(segment)
    placed: dict[str, list[Word]] = defaultdict(list)
    for name, transcript in heard.items():
        if name in segments or name not in recordings:
            placed[name] += transcript.words
            continue
        for word in transcript.words:
            middle = (word.start + word.end) / 2
            home = min(recordings[name], key=lambda s: max(s.span[0] - middle, middle - s.span[1]))
            start = home.span[0]
            placed[home.id].append(replace(word, start=word.start - start, end=word.end - start))
    return {name: formats.spoken(name, words) for name, words in placed.items()}

"""Reading several files of transcripts, in any mix of formats, and matching their utterances."""

import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import replace

from e2e.evaluation.scoring.rates import Pair
from e2e.evaluation.scoring.recordings import are_cut_differently, match_recordings
from e2e.evaluation.scoring.sources import Source
from e2e.evaluation.scoring.wording import closest_wording
from e2e.formats import Segment
from e2e.formats.choices import has_choices
from e2e.formats.lines import has_tabbed_ids, is_numbered
from e2e.formats.structure import refuse_data
from e2e.text.verbalization import like_reference
from lm.support.errors import InputError, some

log = logging.getLogger(__name__)

_ID_MARK = re.compile(r"[\d_]")
_KALDI_HINT = "If each line starts with an id, name the format: kaldi."
_NAMED = ("jsonl", "kaldi", "trn", "ctm", "plain")  # formats in which no segment means no utterance


def read_pairs(
    reference: Source,
    hypothesis: Source,
    normalize: Callable[[str], str],
    allow_missing: bool = False,
    language: str | None = None,
) -> list[Pair]:
    """With a `language`, a number is right however it is written."""
    has_lines = reference.all_lines or reference.format == "folder"
    if not (matched := read_matched([reference, hypothesis], normalize, allow_missing) if has_lines else []):
        raise InputError(f"{reference.path}: holds no utterances.")
    pairs, may_choose = [], reference.has_choices
    for said, heard in matched:
        if may_choose and has_choices(said.text):
            try:
                texts = closest_wording(said.text, heard.text, normalize)
            except InputError as error:
                raise InputError(f"{reference.path}:{said.line}: {error}") from error
        elif language:
            texts = normalize(said.text), like_reference(heard.text, said.text, normalize, language)
        else:
            texts = normalize(said.text), normalize(heard.text)
        pairs.append(Pair(str(said.id), *texts, said.speaker or heard.speaker))
    return pairs


def read_matched(
    sources: Sequence[Source],
    normalize: Callable[[str], str],
    allow_missing: bool = False,
    timed: bool = False,
) -> list[tuple[Segment, ...]]:
    """For each utterance, its transcript in each source. One that is allowed to be missing is empty."""
    files = _read_all(sources, timed)
    if _needs_recordings(sources, files):
        if not timed:
            files = [
                s.segments(True) if "json" in str(s.format) else f
                for s, f in zip(sources, files, strict=True)
            ]
        tables = match_recordings(sources, files, normalize)
    else:
        tables = _by_id(sources, files)
    names = list({name: None for table in tables for name in table})
    for source, table in zip(sources, tables, strict=True):
        source.report_markup()
        if missing := [name for name in names if name not in table]:
            problem = (
                f"{source.path} (read as {source.format}): lacks {len(missing)} of the ids: {some(missing)}."
            )
            # A CTM file has no way to say that an utterance is empty.
            if not (allow_missing or source.format == "ctm"):
                raise InputError(f"{problem} Add them, or count them as empty with --allow-missing.")
            log.warning(f"{problem} They count as empty.")
    return [tuple(table.get(name) or Segment("", id=name) for table in tables) for name in names]


def _read_all(sources: Sequence[Source], timed: bool) -> list[list[Segment]]:
    files = {n: source.segments(timed) for n, source in enumerate(sources) if source.format}
    # A file whose ids are sure goes first, as it may show what another's first words are.
    for n, source in sorted(enumerate(sources), key=lambda item: not has_tabbed_ids(item[1].document())):
        if source.format is None:
            known = {name for file in files.values() for s in file for name in (s.id, s.recording) if name}
            if _starts_with_ids(source, sources, known):
                refuse_data(source.document(), after_id=True, known=known)
                source.format = "kaldi"
                files[n] = source.segments()
    for n, source in enumerate(sources):
        if source.format is None:
            refuse_data(source.document())
            source.format = "plain"
            files[n] = source.segments()
    return [files[n] for n in range(len(sources))]


def _starts_with_ids(source: Source, sources: Sequence[Source], known: set[str]) -> bool:
    """Whether lines of words are Kaldi text. Ids are those of another file, or look unlike words."""
    firsts = source.first_words
    if not firsts:
        return bool(known) and not source.all_lines
    if sum(first in known for first in firsts) * 2 > len(firsts):
        return True
    if has_tabbed_ids(document := source.document()) or is_numbered(document):
        return True
    later_words = {word for line in source.all_lines[:1000] for word in line.split()[1:]}
    if not later_words or sum(first in later_words for first in firsts[:1000]) * 2 >= len(firsts[:1000]):
        return False
    if all(map(_ID_MARK.search, firsts)) and not any(map(str.isdigit, firsts)):
        return not any(first.endswith(":") for first in firsts)
    # Words or bare numbers come first. They are ids only if another file has them too, once each.
    others = [other.first_words for other in sources if other is not source and other.format is None]
    if len(set(firsts)) < len(firsts) or not others or not set(firsts) & set(others[0]):
        return False
    reordered = firsts != others[0] and sorted(firsts) == sorted(others[0])
    marked = sum(bool(_ID_MARK.search(first)) or "-" in first for first in firsts) * 2 > len(firsts)
    if source.path.name == "text" or reordered or marked:
        return True
    if firsts == others[0] and len(firsts) > 1 and source is sources[0]:
        log.warning(f"{source.path}: read as plain lines, first words and all. {_KALDI_HINT}")
    return False


def _needs_recordings(sources: Sequence[Source], files: list[list[Segment]]) -> bool:
    """Whether the files share no list of utterances, so that only whole recordings can be matched."""
    plain = [(s, file) for s, file in zip(sources, files, strict=True) if s.format == "plain"]
    named = [(s, file) for s, file in zip(sources, files, strict=True) if s.format != "plain"]
    if any(
        any(s.id is None for s in file) if file else source.format not in _NAMED for source, file in named
    ):
        return True
    if any(are_cut_differently(named[0][1], file) for _, file in named[1:]):
        return True
    if not named:
        return _is_one_text(plain)
    source, file = named[0]
    recordings = {segment.recording for segment in file} if plain else set()
    is_one_recording = len(recordings) <= 1 and None not in recordings
    return is_one_recording and any(source.format == "ctm" or len(lines) != len(file) for _, lines in plain)


def _is_one_text(plain: list[tuple[Source, list[Segment]]]) -> bool:
    """Whether one file has on a single line what another breaks into many, as `e2e transcribe` writes it."""
    (short, line), (long, lines) = (pick(plain, key=lambda item: len(item[1])) for pick in (min, max))
    if len(line) != 1 or len(short.all_lines) >= len(lines):
        return False
    lengths = [len(segment.text) for segment in lines]
    if len(line[0].text) * 2 <= sum(lengths) + max(lengths):
        return False
    log.warning(
        f"{short.path}: has one line, so the {len(lines):,} lines of {long.path} are taken as one text."
    )
    return True


def _by_id(sources: Sequence[Source], files: list[list[Segment]]) -> list[dict[str, Segment]]:
    tables = {n: _table(source, files[n]) for n, source in enumerate(sources) if source.format != "plain"}
    if any(source.format == "trn" for source in sources):
        _match_any_case(list(tables.values()))
    if plain := [n for n in range(len(sources)) if n not in tables]:
        other = sources[min(tables, default=0)]
        if other.format == "ctm":
            raise InputError(f"{other.path}: CTM cannot be matched with plain lines. {_KALDI_HINT}")
        names = list(tables[min(tables)]) if tables else _line_numbers(sources, files)
        for n in plain:
            tables[n] = _by_position(sources[n], files[n], names, other)
    return [tables[n] for n in range(len(sources))]


def _table(source: Source, segments: list[Segment]) -> dict[str, Segment]:
    found: dict[str, Segment] = {}
    for row in segments:
        if (first := found.setdefault(str(row.id), row)) is not row:
            place = f"{source.path}:{row.line}"
            if source.format == "ctm":
                raise InputError(
                    f"{place}: {row.id} has two channels. Give each an id of its own, or use STM."
                )
            raise InputError(f"{place}: the id {row.id} is on line {first.line} too. Rename one.")
    return found


def _match_any_case(tables: list[dict[str, Segment]]) -> None:
    """As in sclite, an id that has no exact match takes one that differs only in case."""
    for table in tables[1:]:
        unmatched = {name.casefold(): name for name in tables[0] if name not in table}
        for name in [name for name in table if name not in tables[0]]:
            if spelling := unmatched.pop(name.casefold(), None):
                table[spelling] = replace(table.pop(name), id=spelling)


def _line_numbers(sources: Sequence[Source], files: list[list[Segment]]) -> list[str]:
    """Ids for plain files. A blank line is an empty utterance, unless only dropping it makes them match."""
    counts = [len(source.all_lines) for source in sources]
    last_used = max((file[-1].line for file in files if file), default=0)
    if last_used <= min(counts):
        count = min(counts)
    else:
        filled = set(map(len, files))
        count = filled.pop() if len(filled) == 1 else counts[0]
    return [str(number) for number in range(1, count + 1)]


def _by_position(source: Source, lines: list[Segment], names: list[str], other: Source) -> dict[str, Segment]:
    if len(source.all_lines) >= len(names) and not any(source.all_lines[len(names) :]):
        filled, blank = {segment.line: segment for segment in lines}, Segment("")
        lines = [filled.get(number, blank) for number in range(1, len(names) + 1)]
    elif len(lines) != len(names):
        raise InputError(
            f"{source.path}: has {len(source.all_lines):,} lines for the {len(names):,} utterances of "
            f"{other.path}. Plain lines are matched by position, so each utterance needs one. {_KALDI_HINT}"
        )
    return {name: Segment(s.text, speaker=s.speaker, id=name) for name, s in zip(names, lines, strict=True)}

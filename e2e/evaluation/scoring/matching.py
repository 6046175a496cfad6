"""Pairing references with hypotheses: by utterance id, by position, or by recording."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

from e2e.evaluation.scoring.alternatives import resolve_alternatives
from e2e.evaluation.scoring.rates import Pair
from e2e.evaluation.scoring.recordings import are_segmented_differently, match_by_recording
from e2e.evaluation.scoring.rules import TextRules
from e2e.evaluation.scoring.sources import Source
from e2e.formats import Segment
from e2e.formats.alternatives import first_alternative, has_alternatives
from e2e.formats.data_detection import refuse_data
from e2e.formats.markup import dropped_notice, strip_markup
from e2e.formats.plain_text import has_tabbed_ids, is_numbered
from lm.support.errors import InputError, abbreviated_list

log = logging.getLogger(__name__)

_DIGIT_OR_UNDERSCORE = re.compile(r"[\d_]")
_DETECTION_LINES = 1000  # that are looked at to tell ids from words
_KALDI_HINT = "If each line starts with an id, name the format: kaldi."
# An empty file in these formats lists no utterances. In the others it is a recording without speech.
_UTTERANCE_LIST_FORMATS = ("jsonl", "kaldi", "trn", "ctm", "plain")


def pair_texts(
    references: Sequence[str],
    hypotheses: Sequence[str],
    rules: TextRules,
    keep_markup: bool,
) -> list[Pair]:
    """Pair two lists by position, and normalise them as `pair_files` does. Their ids count from 1."""
    if len(references) != len(hypotheses):
        raise InputError(
            f"The lists differ in length: references has {len(references):,} texts and hypotheses has "
            f"{len(hypotheses):,}. Give a hypothesis for each reference, with an empty string for no words."
        )
    if not references:
        raise InputError("There is nothing to score: both lists are empty.")
    if not keep_markup:
        references = _without_markup(references, "references")
        hypotheses = _without_markup(hypotheses, "hypotheses")
    rules.warn_of_unscored_text(references, hypotheses)
    return [
        Pair(str(number), rules(reference), rules.match(hypothesis, reference))
        for number, (reference, hypothesis) in enumerate(zip(references, hypotheses, strict=True), 1)
    ]


def pair_files(
    references: Source,
    hypotheses: Source,
    rules: TextRules,
    allow_missing: bool = False,
) -> list[Pair]:
    """Return the normalised texts of each utterance."""
    has_content = references.all_lines or references.format == "folder"
    matched = read_matched([references, hypotheses], rules, allow_missing) if has_content else []
    if not matched:
        raise InputError(f"{references.path}: holds no utterances.")
    allows_alternatives = references.allows_alternatives
    pairs = []
    written = []
    for reference, hypothesis in matched:
        if allows_alternatives and has_alternatives(reference.text):
            try:
                matched_text = rules.match(hypothesis.text, first_alternative(reference.text))
                chosen, completed = resolve_alternatives(reference.text, matched_text, rules)
            except InputError as error:
                raise InputError(f"{references.path}:{reference.line}: {error}") from error
        else:
            chosen, completed = reference.text, hypothesis.text
        written.append(chosen)
        speaker = reference.speaker or hypothesis.speaker
        pairs.append(Pair(str(reference.id), rules(chosen), rules.match(completed, chosen), speaker))
    rules.warn_of_unscored_text(written, [hypothesis.text for _, hypothesis in matched])
    return pairs


def read_matched(
    sources: Sequence[Source],
    rules: TextRules,
    allow_missing: bool = False,
    with_word_times: bool = False,
) -> list[tuple[Segment, ...]]:
    """Return, for each utterance, its segment in each source. One that is allowed to be missing is empty."""
    if turns := next((source for source in sources if source.format == "rttm"), None):
        raise InputError(f"{turns.path}: is RTTM, which says who spoke but not what. Give a transcript.")
    files = _read_all(sources, with_word_times)
    if _must_match_by_recording(sources, files):
        if not with_word_times:  # Resegmentation needs them after all.
            files = [
                source.segments(with_word_times=True) if "json" in str(source.format) else file
                for source, file in zip(sources, files, strict=True)
            ]
        tables = match_by_recording(sources, files, rules)
    else:
        tables = _match_by_id(sources, files)
    ids = list(dict.fromkeys(name for table in tables for name in table))
    for source, table in zip(sources, tables, strict=True):
        source.warn_of_dropped_markup()
        if missing := [name for name in ids if name not in table]:
            problem = (
                f"{source.path} (read as {source.format}): lacks {len(missing)} of the ids: "
                f"{abbreviated_list(missing)}."
            )
            # A CTM file has no way to say that an utterance is empty.
            if not (allow_missing or source.format == "ctm"):
                raise InputError(f"{problem} Add them, or count them as empty with --allow-missing.")
            log.warning(f"{problem} They count as empty.")
    return [tuple(table.get(name) or Segment("", id=name) for table in tables) for name in ids]


def _without_markup(texts: Sequence[str], name: str) -> list[str]:
    dropped: Counter[str] = Counter()
    stripped = [strip_markup(text, dropped) for text in texts]
    if dropped:
        log.warning(dropped_notice(name, dropped))
    return stripped


def _read_all(sources: Sequence[Source], with_word_times: bool) -> list[list[Segment]]:
    """Parse each source. One whose format is still unknown is either Kaldi text or plain lines."""
    files = {n: source.segments(with_word_times) for n, source in enumerate(sources) if source.format}
    # A file whose ids are certain goes first, since it may show that another's first words are ids too.
    for n, source in sorted(enumerate(sources), key=lambda item: not has_tabbed_ids(item[1].document())):
        if source.format is None:
            known_ids = {
                name for file in files.values() for row in file for name in (row.id, row.recording) if name
            }
            if _is_kaldi_text(source, sources, known_ids):
                refuse_data(source.document(), after_id=True, known=known_ids)
                source.format = "kaldi"
                files[n] = source.segments()
    for n, source in enumerate(sources):
        if source.format is None:
            refuse_data(source.document())
            source.format = "plain"
            files[n] = source.segments()
    return [files[n] for n in range(len(sources))]


def _is_kaldi_text(source: Source, sources: Sequence[Source], known_ids: set[str]) -> bool:
    """Whether each line's first word is an utterance id: another file has it, or it looks unlike a word."""
    first_words = source.first_words
    if not first_words:
        return bool(known_ids) and not source.all_lines
    if sum(word in known_ids for word in first_words) > len(first_words) / 2:
        return True
    if has_tabbed_ids(document := source.document()) or is_numbered(document):
        return True
    sample = first_words[:_DETECTION_LINES]
    later_words = {word for line in source.all_lines[:_DETECTION_LINES] for word in line.split()[1:]}
    if not later_words or sum(word in later_words for word in sample) >= len(sample) / 2:
        return False
    if all(map(_DIGIT_OR_UNDERSCORE.search, first_words)) and not any(map(str.isdigit, first_words)):
        return not any(word.endswith(":") for word in first_words)  # SPEAKER_1: is a speaker label
    # Words or bare numbers come first. They are ids only if another file has them too, once each.
    others = [other.first_words for other in sources if other is not source and other.format is None]
    if len(set(first_words)) < len(first_words) or not others or not set(first_words) & set(others[0]):
        return False
    is_reordered = first_words != others[0] and sorted(first_words) == sorted(others[0])
    like_ids = sum(bool(_DIGIT_OR_UNDERSCORE.search(word)) or "-" in word for word in first_words)
    if source.path.name == "text" or is_reordered or like_ids > len(first_words) / 2:
        return True
    if first_words == others[0] and len(first_words) > 1 and source is sources[0]:
        log.warning(f"{source.path}: read as plain lines, so each first word is scored too. {_KALDI_HINT}")
    return False


def _must_match_by_recording(sources: Sequence[Source], files: list[list[Segment]]) -> bool:
    """Whether the files share no list of utterances, so that only whole recordings can be matched."""
    parsed = list(zip(sources, files, strict=True))
    plain = [(source, file) for source, file in parsed if source.format == "plain"]
    structured = [(source, file) for source, file in parsed if source.format != "plain"]
    if not structured:
        return _is_one_text(plain)
    if not all(_lists_utterances(source, file) for source, file in structured):
        return True
    first_source, first_file = structured[0]
    if any(are_segmented_differently(first_file, file) for _, file in structured[1:]):
        return True
    if not plain:
        return False
    recordings = {segment.recording for segment in first_file}
    is_one_recording = len(recordings) <= 1 and None not in recordings
    counts_differ = any(len(lines) != len(first_file) for _, lines in plain)
    return is_one_recording and (first_source.format == "ctm" or counts_differ)


def _lists_utterances(source: Source, file: list[Segment]) -> bool:
    """Whether every segment has an id, as in a manifest and unlike in subtitles."""
    if not file:
        return source.format in _UTTERANCE_LIST_FORMATS
    return all(segment.id is not None for segment in file)


def _is_one_text(plain: list[tuple[Source, list[Segment]]]) -> bool:
    """Whether one file has on a single line, as `e2e transcribe` writes it, what another has on many."""
    short, short_lines = min(plain, key=lambda item: len(item[1]))
    long, long_lines = max(plain, key=lambda item: len(item[1]))
    if len(short_lines) != 1 or len(short.all_lines) >= len(long_lines):
        return False
    # The single line must be nearer in length to all the others together than to the longest of them.
    lengths = [len(segment.text) for segment in long_lines]
    if len(short_lines[0].text) <= (sum(lengths) + max(lengths)) / 2:
        return False
    log.warning(
        f"{short.path}: has one line, so the {len(long_lines):,} lines of {long.path} are taken as one text."
    )
    return True


def _match_by_id(sources: Sequence[Source], files: list[list[Segment]]) -> list[dict[str, Segment]]:
    """Return each source's segments by id. Plain lines take the ids of the first file that has some."""
    tables = {
        n: _index_by_id(source, files[n]) for n, source in enumerate(sources) if source.format != "plain"
    }
    if any(source.format == "trn" for source in sources):
        _respell_ids(list(tables.values()), str.casefold)
    if any(source.format == "ctm" for source in sources):  # It has underscores for the spaces in an id.
        _respell_ids(list(tables.values()), lambda name: "_".join(name.split()))
    if plain := [n for n in range(len(sources)) if n not in tables]:
        id_source = sources[min(tables, default=0)]
        if id_source.format == "ctm":
            raise InputError(f"{id_source.path}: CTM cannot be matched with plain lines. {_KALDI_HINT}")
        ids = list(tables[min(tables)]) if tables else _line_numbers(sources, files)
        for n in plain:
            tables[n] = _index_by_position(sources[n], files[n], ids, id_source)
    return [tables[n] for n in range(len(sources))]


def _index_by_id(source: Source, segments: list[Segment]) -> dict[str, Segment]:
    """Return the segments by id, and refuse an id that occurs twice."""
    table: dict[str, Segment] = {}
    for segment in segments:
        if (first := table.setdefault(str(segment.id), segment)) is not segment:
            place = f"{source.path}:{segment.line}"
            if source.format == "ctm":
                raise InputError(
                    f"{place}: {segment.id} has two channels. Give each an id of its own, or use STM."
                )
            raise InputError(f"{place}: the id {segment.id} is on line {first.line} too. Rename one.")
    return table


def _respell_ids(tables: list[dict[str, Segment]], key: Callable[[str], str]) -> None:
    """Respell an id that the first table lacks as it has it, if the two spellings have the same `key`."""
    for table in tables[1:]:
        unmatched = {key(name): name for name in tables[0] if name not in table}
        for name in [name for name in table if name not in tables[0]]:
            if spelling := unmatched.pop(key(name), None):
                table[spelling] = replace(table.pop(name), id=spelling)


def _line_numbers(sources: Sequence[Source], files: list[list[Segment]]) -> list[str]:
    """Return ids for plain files. A blank line is an empty utterance, unless the files only match without."""
    line_counts = [len(source.all_lines) for source in sources]
    last_filled_line = max((file[-1].line for file in files if file), default=0)
    if last_filled_line <= min(line_counts):
        count = min(line_counts)
    else:
        filled_counts = set(map(len, files))
        count = filled_counts.pop() if len(filled_counts) == 1 else line_counts[0]
    return [str(number) for number in range(1, count + 1)]


def _index_by_position(
    source: Source, lines: list[Segment], ids: list[str], id_source: Source
) -> dict[str, Segment]:
    """Give plain lines the `ids` in order. Blank lines count as utterances if that makes the numbers fit."""
    if len(source.all_lines) >= len(ids) and not any(source.all_lines[len(ids) :]):
        by_line_number = {segment.line: segment for segment in lines}
        blank = Segment("")
        lines = [by_line_number.get(number, blank) for number in range(1, len(ids) + 1)]
    elif len(lines) != len(ids):
        raise InputError(
            f"{source.path}: has {len(source.all_lines):,} lines for the {len(ids):,} utterances of "
            f"{id_source.path}. Plain lines are matched by position, so each utterance needs one. "
            f"{_KALDI_HINT}"
        )
    return {
        name: Segment(line.text, speaker=line.speaker, id=name) for name, line in zip(ids, lines, strict=True)
    }

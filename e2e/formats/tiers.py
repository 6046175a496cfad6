"""Praat's TextGrid and ELAN's EAF: finding the tiers that hold the words, and whose they are."""

import re
import unicodedata
import warnings
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from itertools import combinations
from math import inf
from pathlib import Path

from e2e.formats.document import AmbiguousTextError, Document, parse_times
from e2e.formats.segment import Segment, sorted_by_start
from e2e.formats.xml_formats import parse_xml
from lm.support.atomic import temporary_folder
from lm.support.errors import InputError, abbreviated_list

# The kinds of tier, in the order in which they are preferred as the transcript.
_UTTERANCE_TIER = 0
_UNKNOWN_TIER = 1
_WORD_TIER = 2


def _name_pattern(kinds: str) -> re.Pattern[str]:
    """Return a pattern that finds any of `kinds` as a whole word in a tier's name."""
    return re.compile(rf"(?<![^\W\d_])(?:{kinds})(?![^\W\d_])", re.IGNORECASE)


_UTTERANCE_TIER_NAME = _name_pattern(
    r"te?xt|tx|transcri\w+|trs|utt(erance)?s?|sentences?|phrases?|ort(ho\w*)?|speech|ipus?|default|tier\d*"
)
_WORD_TIER_NAME = _name_pattern("words?|wrd|tokens?|mots?")
_OTHER_TIER_NAME = _name_pattern(
    r"phon\w*|phn|ipa|mau|kan|segments|syll\w*|tones?|tobi|breaks|stress|gloss\w*|gls|ge|ft|transl\w+|tradu\w+|"
    r"comments?|notes?|nt|pos|ps|morph\w*|lemmas?|gestures?|gaze|noises?|events?|misc|ref|silences|speakers?$"
)
_MORPHEME_TIER_NAME = _name_pattern("mb")  # as in Toolbox, but without a text tier it may be a language
_BOUNDARY_TOLERANCE = 0.1
"""Two intervals are the same if their starts and their ends differ by at most this share of the length."""
_MIN_TRANSLATED_INTERVALS = 3
_NAME_SEPARATORS = " -_@:.()[]"
_PAUSE_LABELS = {"", "sil", "sp", "spn", "<p:>", "#", "_"}
_INTERVAL_COUNT = re.compile(r'"(?:IntervalTier|TextTier)"[ \t]*\n.*\n.*\n.*\n[^\d\n]*(\d{1,9})')


@dataclass(frozen=True)
class _Tier:
    """An annotation tier. Each of its `intervals` is a start, an end and a text."""

    name: str
    intervals: Sequence[tuple[object, object, str]]
    participant: str | None = None
    parent: str | None = None
    has_speaker_in_name: bool = True

    @property
    def rank(self) -> int:
        """The kind of tier, judged by its name. Of a speaker's tiers, the lowest holds the transcript."""
        if _WORD_TIER_NAME.search(self.name):
            return _WORD_TIER
        return _UTTERANCE_TIER if _UTTERANCE_TIER_NAME.search(self.name) else _UNKNOWN_TIER

    @property
    def speaker(self) -> str | None:
        """The participant, or else the rest of the name: ``Ann - words`` and ``tx@Ann`` are both Ann's."""
        rest = _WORD_TIER_NAME.sub("", _UTTERANCE_TIER_NAME.sub("", self.name)).strip(_NAME_SEPARATORS)
        return self.participant or (rest if rest and self.has_speaker_in_name else None)


def is_textgrid(document: Document) -> bool:
    return "ooTextFile" in document.first_line


def read_textgrid(document: Document) -> list[Segment]:
    from praatio.utilities.errors import PraatioException
    from praatio.utilities.textgrid_io import parseTextgridStr

    text = document.text().lstrip()
    try:
        tiers = parseTextgridStr(text, includeEmptyIntervals=True)["tiers"]
    except (PraatioException, ValueError, LookupError, AttributeError, TypeError) as error:
        raise InputError(f"{document.path}: is not a whole TextGrid. Save it again from Praat.") from error
    # praatio stops without a word at the first interval that it cannot read.
    counts = _INTERVAL_COUNT.findall(text)
    if len(counts) != len(tiers) or any(
        len(t["entries"]) < int(n) for t, n in zip(tiers, counts, strict=True)
    ):
        raise InputError(f"{document.path}: has fewer intervals than it says. It is cut off or damaged.")
    return _segments(
        document, [_Tier(t["name"], t["entries"]) for t in tiers if t["class"] == "IntervalTier"]
    )


def is_elan(document: Document) -> bool:
    return document.first_line.startswith("<") and "<ANNOTATION_DOCUMENT" in "".join(document.sample[:10])


def read_elan(document: Document) -> list[Segment]:
    from xml.etree.ElementTree import ElementTree

    from pympi.Elan import Eaf

    # pympi reads only from a path, and insists on parts that ELAN does without and that hold no words.
    root = parse_xml(document)
    root[:] = [part for part in root if part.tag in ("TIME_ORDER", "TIER")]
    root.set("{http://www.w3.org/2001/XMLSchema-instance}noNamespaceSchemaLocation", "")
    try:
        with temporary_folder() as folder, warnings.catch_warnings(action="ignore"):
            ElementTree(root).write(copy := Path(folder, "copy.eaf"), "utf-8")
            eaf = Eaf(str(copy), suppress_version_warning=True)
        tiers = []
        for name in eaf.get_tier_names():
            fields = eaf.get_parameters_for_tier(name)
            if document.tier or not fields.get("PARENT_REF") or _UTTERANCE_TIER_NAME.search(name):
                rows = [
                    (_seconds(a), _seconds(b), text)
                    for a, b, text, *_ in eaf.get_annotation_data_for_tier(name)
                ]
                tiers.append(_Tier(name, rows, fields.get("PARTICIPANT") or None, fields.get("PARENT_REF")))
            else:  # it can only be chosen by name, so messages list it
                tiers.append(_Tier(name, [], parent=fields["PARENT_REF"]))
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError) as error:
        raise InputError(f"{document.path}: is not a whole ELAN file. Save it again from ELAN.") from error
    return _segments(document, tiers)


def _seconds(milliseconds: int | None) -> float | None:
    return None if milliseconds is None else milliseconds / 1000


def _segments(document: Document, tiers: list[_Tier]) -> list[Segment]:
    segments = []
    chosen = _named_tiers(document, tiers) if document.tier else _transcript_tiers(document, tiers)
    document.tiers_read = [tier.name for tier in chosen]
    for tier in chosen:
        for start, end, text in _spoken_intervals(tier):
            try:
                segments.append(Segment(" ".join(text.split()), *parse_times(start, end), tier.speaker))
            except InputError as error:
                document.report_error(0, f"{text[:40]!r} in the tier {tier.name}: {error}")
    return sorted_by_start(segments)


def _spoken_intervals(tier: _Tier) -> Iterator[tuple[object, object, str]]:
    return (interval for interval in tier.intervals if interval[2].strip() not in _PAUSE_LABELS)


def _named_tiers(document: Document, tiers: list[_Tier]) -> list[_Tier]:
    """Return the tiers that the user named. If none is called ``tx``, that name means ``tx@Ann`` too."""
    chosen: dict[str, _Tier] = {}
    for wanted in (_folded(name.strip()) for name in str(document.tier).split(",")):
        found = [
            tier for tier in tiers if _folded(tier.name) == wanted or fnmatchcase(_folded(tier.name), wanted)
        ]
        if not found and wanted:
            word = _name_pattern(re.escape(wanted))
            found = [tier for tier in tiers if word.search(_folded(tier.name))]
        chosen |= {tier.name: tier for tier in found}
    if not chosen:
        raise InputError(
            f"{document.path}: has no tier {document.tier}, only {_tier_names(tiers)}. "
            "Name one or several of them, as in --tier A,B."
        )
    if len(chosen) > 1:
        return list(chosen.values())
    # The name of a single tier tells its language or kind, and not its speaker.
    return [replace(tier, has_speaker_in_name=False) for tier in chosen.values()]


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _tier_names(tiers: list[_Tier]) -> str:
    return abbreviated_list((tier.name for tier in tiers), 12)


def _transcript_tiers(document: Document, tiers: list[_Tier]) -> list[_Tier]:
    """Return the tiers that hold the transcript. Raises InputError if that is none, or is ambiguous."""
    filled = [tier for tier in tiers if any(_spoken_intervals(tier))]
    candidates = {tier.name: tier for tier in filled if not _OTHER_TIER_NAME.search(tier.name)}
    if any(tier.rank == _UTTERANCE_TIER for tier in candidates.values()):
        candidates = {name: tier for name, tier in candidates.items() if not _MORPHEME_TIER_NAME.search(name)}
    if filled and not candidates:
        raise InputError(
            f"{document.path}: none of the tiers {_tier_names(tiers)} seems to hold the words. "
            "Choose one with --tier NAME in e2e prepare or e2e run, or name it `text`."
        )
    # A dependent tier is the transcript only where its parent is not: ELAN's `tx` under `ref`.
    speakers = defaultdict(list)
    for tier in candidates.values():
        if tier.parent not in candidates:
            speakers[tier.speaker].append(tier)
    chosen = [tier for own in speakers.values() for tier in own if tier.rank == min(t.rank for t in own)]
    # A plain `text` tier is the whole transcript. A plain `words` tier repeats the others.
    whole = [
        tier
        for tier in chosen
        if tier.speaker is None and tier.rank == _UTTERANCE_TIER and tier.name != "default"
    ]
    chosen = whole or [tier for tier in chosen if tier.speaker or tier.rank != _WORD_TIER] or chosen
    for first, second in combinations(chosen, 2):
        if _are_rivals(first, second):
            raise AmbiguousTextError(
                f"{document.path}: the tiers {first.name} and {second.name} have the same intervals, so only "
                "one can be the transcript. Choose it with --tier NAME in e2e prepare or e2e run, or name it "
                "`text`. If they are two speakers, give both: --tier A,B."
            )
    return chosen


def _are_rivals(first: _Tier, second: _Tier) -> bool:
    """Whether two tiers annotate the same speech, as a transcript and its translation do.

    Either may have blanks, and a translation may be unfinished. Tiers of two participants are never rivals.
    """
    if first.participant and second.participant and first.participant != second.participant:
        return False
    fewer, more = sorted((_spans(first), _spans(second)), key=len)
    shared = sum(_has_span(more, *span) for span in fewer)
    is_unfinished_copy = shared >= _MIN_TRANSLATED_INTERVALS and 2 * shared > len(fewer)
    return shared > 0 and (2 * shared >= len(more) or is_unfinished_copy)


def _spans(tier: _Tier) -> list[tuple[float, float]]:
    """Return the sorted start and end of each spoken interval whose times are valid."""
    spans = []
    for start, end, _ in _spoken_intervals(tier):
        with suppress(InputError):
            spans.append(parse_times(start, end))
    return sorted(spans)


def _has_span(spans: list[tuple[float, float]], start: float, end: float) -> bool:
    tolerance = _BOUNDARY_TOLERANCE * (end - start)
    nearby = spans[bisect_left(spans, (start - tolerance, 0)) : bisect_left(spans, (start + tolerance, inf))]
    return any(abs(other_end - end) <= tolerance for _, other_end in nearby)

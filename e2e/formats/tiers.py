"""Praat's TextGrid and ELAN's EAF: finding the tiers that hold the words, and whose they are."""

import re
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from e2e.formats.document import Document, parse_times
from e2e.formats.segment import Segment, sorted_by_start
from e2e.formats.xml_formats import parse_xml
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
    r"comments?|notes?|nt|pos|ps|morph\w*|mb|lemmas?|gestures?|gaze|noises?|events?|misc|ref|silences|speakers?$"
)
_PAUSE_LABELS = {"", "sil", "sp", "spn", "<p:>", "#", "_"}
_INTERVAL_COUNT = re.compile(r'"(?:IntervalTier|TextTier)"[ \t]*\n.*\n.*\n.*\n[^\d\n]*(\d{1,9})')


@dataclass(frozen=True)
class _Tier:
    """An annotation tier. Each of its `intervals` is a start, an end and a text."""

    name: str
    intervals: Sequence[tuple[object, object, str]]
    participant: str | None = None
    parent: str | None = None

    @property
    def rank(self) -> int:
        """The kind of tier, judged by its name. Of a speaker's tiers, the lowest holds the transcript."""
        if _WORD_TIER_NAME.search(self.name):
            return _WORD_TIER
        return _UTTERANCE_TIER if _UTTERANCE_TIER_NAME.search(self.name) else _UNKNOWN_TIER

    @property
    def speaker(self) -> str | None:
        """The participant, or else the rest of the name: ``Ann - words`` and ``tx@Ann`` are both Ann's."""
        rest = _WORD_TIER_NAME.sub("", _UTTERANCE_TIER_NAME.sub("", self.name)).strip(" -_@:.()[]")
        return self.participant or rest or None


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
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            ElementTree(root).write(copy := Path(folder, "copy.eaf"), "utf-8")
            eaf = Eaf(str(copy), suppress_version_warning=True)
        tiers = []
        for name in eaf.get_tier_names():
            fields = eaf.get_parameters_for_tier(name)
            if not fields.get("PARENT_REF") or _UTTERANCE_TIER_NAME.search(name):
                rows = [
                    (_seconds(a), _seconds(b), text)
                    for a, b, text, *_ in eaf.get_annotation_data_for_tier(name)
                ]
                tiers.append(_Tier(name, rows, fields.get("PARTICIPANT") or None, fields.get("PARENT_REF")))
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError) as error:
        raise InputError(f"{document.path}: is not a whole ELAN file. Save it again from ELAN.") from error
    return _segments(document, tiers)


def _seconds(milliseconds: int | None) -> float | None:
    return None if milliseconds is None else milliseconds / 1000


def _segments(document: Document, tiers: list[_Tier]) -> list[Segment]:
    segments = []
    for tier in _transcript_tiers(document, tiers):
        for start, end, text in _spoken_intervals(tier):
            try:
                segments.append(Segment(" ".join(text.split()), *parse_times(start, end), tier.speaker))
            except InputError as error:
                document.report_error(0, f"{text[:40]!r} in the tier {tier.name}: {error}")
    return sorted_by_start(segments)


def _spoken_intervals(tier: _Tier) -> Iterator[tuple[object, object, str]]:
    return (interval for interval in tier.intervals if interval[2].strip() not in _PAUSE_LABELS)


def _transcript_tiers(document: Document, tiers: list[_Tier]) -> list[_Tier]:
    """Return the tiers that hold the transcript. Raises InputError if that is none, or is ambiguous."""
    filled = [tier for tier in tiers if any(_spoken_intervals(tier))]
    candidates = {tier.name: tier for tier in filled if not _OTHER_TIER_NAME.search(tier.name)}
    if filled and not candidates:
        raise InputError(
            f"{document.path}: none of the tiers {abbreviated_list(tier.name for tier in filled)} seems to "
            "hold the words. Name the one that does `text`."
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
    seen: dict[object, _Tier] = {}
    for tier in chosen:
        spans = frozenset(interval[:2] for interval in _spoken_intervals(tier))
        if (duplicate := seen.setdefault(spans, tier)) is not tier:
            raise InputError(
                f"{document.path}: the tiers {duplicate.name} and {tier.name} have the same intervals, so "
                "only one can be the transcript. Name that one `text`, and the other `notes`."
            )
    return chosen

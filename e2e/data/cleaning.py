"""Cleaning of transcripts and speaker names, with a count of everything that is removed."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from e2e.data import transcript_checks
from e2e.data.importers.column_content import non_speech_kind
from e2e.data.importers.corpus import CorpusEntry, ImportedCorpus
from e2e.data.importers.tree import audio_stem, fold_name
from e2e.formats import strip_markup
from e2e.formats.markup import brackets_are_letters, transliteration_symbols
from e2e.formats.speaker_labels import SpeakerLabels
from lm.support.errors import abbreviated_list

_FIRST_WORD = re.compile(r"\s*(?P<word>[^\s:|,;]+)[\s:|,;]+(?=\S)")


def clean_entries(
    entries: list[CorpusEntry], corpus: ImportedCorpus, normalize: Callable[[str], str], keep_markup: bool
) -> tuple[list[CorpusEntry], list[str]]:
    """Strip markup, normalise the transcripts, and give each speaker one name.

    Returns the entries, and sentences for the report that count what was removed. Warnings about the
    transcripts are added to `corpus.notes`.
    """
    remarks = []
    if without_ids := _without_leading_ids(entries):
        corpus.notes.append(
            f"Every transcript starts with an id, which is left out: {entries[0].text[:60]!r}."
        )
        entries = without_ids
    if with_speakers := _with_speaker_labels(entries):
        remarks.append("Names such as `Ann:` at the start of the transcripts were read as speakers.")
        entries = with_speakers
    sample = transcript_checks.sampled_texts(entries)
    symbols = transliteration_symbols(sample)
    # JSON must be refused as such, and not lose its brackets as markup.
    if not keep_markup and not brackets_are_letters(sample) and non_speech_kind(sample) != "JSON":
        markup: Counter[str] = Counter()
        entries = [replace(entry, text=strip_markup(entry.text, markup)) for entry in entries]
        if markup:
            remarks.append(f"Removed markup ({markup.total():,}): {_format_counts(markup)}.")
    transcript_checks.require_speech(entries)
    corpus.notes += transcript_checks.transliteration_warnings(symbols, normalize)
    corpus.notes += transcript_checks.apostrophe_warnings(entries, normalize)
    corpus.notes += transcript_checks.transcript_warnings(entries)
    if removed := _removed_characters(entries, normalize):
        remarks.append(f"Characters that text normalisation removed: {_format_counts(removed, 30)}.")
    speakers = _canonical_speakers(entries, corpus)
    normalized = [
        replace(entry, text=normalize(entry.text), speaker=speakers.get(entry.speaker or ""))
        for entry in entries
    ]
    return normalized, remarks


def _without_leading_ids(entries: list[CorpusEntry]) -> list[CorpusEntry] | None:
    """Return the entries without their first words if those are all ids, and otherwise None.

    An id is the recording's name, or has an underscore.
    """
    stripped = []
    for entry in entries:
        first = _FIRST_WORD.match(entry.text)
        if not first or not (
            audio_stem(first["word"]) == audio_stem(Path(entry.audio).name) or "_" in first["word"][1:-1]
        ):
            return None
        stripped.append(replace(entry, text=entry.text[first.end() :]))
    return stripped if len(stripped) > 1 else None


def _with_speaker_labels(entries: list[CorpusEntry]) -> list[CorpusEntry] | None:
    """Return the entries with ``Ann: yes`` read as Ann's ``yes`` if most have such a label, or else None.

    A file with a single turn cannot show that its first words are a name, but the whole corpus can.
    """
    sample = transcript_checks.sampled_texts(entries)
    labels = SpeakerLabels(sample, captions=False)
    if not labels.is_dialogue or 2 * sum(bool(labels.split(text)[0]) for text in sample) <= len(sample):
        return None
    turns = ((entry, *labels.split(entry.text)) for entry in entries)
    return [replace(entry, text=text, speaker=entry.speaker or speaker) for entry, speaker, text in turns]


def _removed_characters(entries: list[CorpusEntry], normalize: Callable[[str], str]) -> Counter[str]:
    """Count the visible characters that the normaliser removes even from inside a word."""
    counts: Counter[str] = Counter()
    for entry in entries:
        counts.update(entry.text)
    # Each is tried between two l's, since the Catalan middle dot is only kept there.
    return Counter(
        {
            character: count
            for character, count in counts.items()
            if character.strip() and normalize(f"l{character}l") in ("ll", "l l")
        }
    )


def _format_counts(counts: Counter[str], limit: int = 12) -> str:
    """Return the commonest items as ``[noise] ×3, ! ×1``."""
    items = (
        f"{text[:40] if text.isprintable() else ascii(text[:40])} ×{count:,}"
        for text, count in counts.most_common()
    )
    return abbreviated_list(items, limit)


def _canonical_speakers(entries: list[CorpusEntry], corpus: ImportedCorpus) -> dict[str, str]:
    """Map each speaker name to its commonest variant in case, spaces and Unicode form."""
    uses = Counter(entry.speaker for entry in entries if entry.speaker and entry.speaker.strip())
    groups: dict[str, list[str]] = {}
    for name in sorted(uses, key=lambda name: (-uses[name], name)):
        groups.setdefault(" ".join(fold_name(name).split()), []).append(name)
    if merged := [" = ".join(map(repr, names)) for names in groups.values() if len(names) > 1]:
        corpus.notes.append(
            "Merged speaker names that differ only in case, spaces or accent encoding: "
            f"{abbreviated_list(merged)}."
        )
    return {name: " ".join(names[0].split()) for names in groups.values() for name in names}

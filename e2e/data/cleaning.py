"""From a corpus's own spelling of texts and speakers to ours, with an account of all that is dropped."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

from e2e.data import plausibility
from e2e.data.importers.corpus import Corpus, Entry
from e2e.data.importers.tree import fold
from e2e.formats import strip_markup
from lm.support.errors import some


def cleaned(
    entries: list[Entry], corpus: Corpus, normalize: Callable[[str], str], keep_markup: bool
) -> tuple[list[Entry], list[str]]:
    """The entries without markup, normalised, and with one name for each speaker.

    Also gives sentences that count what was dropped. Doubts are added to the corpus's notes.
    """
    disguised = plausibility.letters_in_disguise(entries)
    marks: Counter[str] = Counter()
    # Where < and > are letters, what lies between them is no tag.
    if not keep_markup and set(disguised).isdisjoint("<>{}*"):
        entries = [replace(entry, text=strip_markup(entry.text, marks)) for entry in entries]
    dropped = [f"Dropped markup ({marks.total():,}): {_counted(marks)}."] if marks else []
    plausibility.refuse_what_is_not_speech(entries)
    corpus.notes += [*plausibility.disguise_warning(disguised, normalize), *plausibility.doubts(entries)]
    speakers = _spellings(entries, corpus)
    normalized = [replace(e, text=normalize(e.text), speaker=speakers.get(e.speaker or "")) for e in entries]
    return normalized, dropped + _dropped_signs(entries, normalize)


def _dropped_signs(entries: list[Entry], normalize: Callable[[str], str]) -> list[str]:
    """A sentence that counts the characters that the normaliser drops, if there are any."""
    counts: Counter[str] = Counter()
    for entry in entries:
        counts.update(entry.text)
    lost = Counter({c: n for c, n in counts.items() if c.strip() and normalize(f"l{c}l") in ("ll", "l l")})
    return [f"Signs that the normaliser drops: {_counted(lost, 30)}."] if lost else []


def _counted(counts: Counter[str], most: int = 12) -> str:
    shown = ((mark[:40] if mark.isprintable() else ascii(mark[:40]), n) for mark, n in counts.most_common())
    return some((f"{mark} ×{n:,}" for mark, n in shown), most)


def _spellings(entries: list[Entry], corpus: Corpus) -> dict[str, str]:
    """Each name -> the commonest of those that differ from it only in case, spaces or Unicode form."""
    uses = Counter(entry.speaker for entry in entries if entry.speaker and entry.speaker.strip())
    groups: dict[str, list[str]] = {}
    for name in sorted(uses, key=lambda name: (-uses[name], name)):
        groups.setdefault(" ".join(fold(name).split()), []).append(name)
    if merged := [" = ".join(map(repr, names)) for names in groups.values() if len(names) > 1]:
        corpus.notes.append(f"Taken for one speaker: {some(merged)}.")
    return {name: " ".join(names[0].split()) for names in groups.values() for name in names}

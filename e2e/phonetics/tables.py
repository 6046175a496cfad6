"""An analysis as text: its CSV tables, its TextGrid, and the summary that is printed."""

import csv
import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path

import numpy as np
from praatio.textgrid import IntervalTier, PointTier, Textgrid

from e2e.hypothesis import Word
from e2e.phonetics.analysis import Analysis
from lm.support.atomic import atomic_path

Row = dict[str, float | str]


def frame_rows(analysis: Analysis) -> Iterator[Row]:
    columns = {"time": analysis.times, "pitch_hz": analysis.pitch, "intensity_db": analysis.intensity}
    for prefix, tracks in (("f", analysis.formants), ("b", analysis.bandwidths)):
        columns |= {f"{prefix}{number}_hz": track for number, track in enumerate(tracks.T, 1)}
    return (dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True))


def word_rows(analysis: Analysis, words: Sequence[Word]) -> Iterator[Row]:
    """Yield each word's measurements. A pause belongs to the last word that starts before its middle."""
    pauses = analysis.pauses
    following = np.searchsorted([word.start for word in words], pauses.mean(axis=1))
    pause_seconds = np.bincount(following, np.diff(pauses)[:, 0], minlength=len(words) + 1)[1:]
    for word, pause in zip(words, pause_seconds, strict=True):
        yield {"word": word.text, **analysis.measure(word.start, word.end), "pause_after": pause}


def write_table(path: Path, rows: Iterable[Row]) -> None:
    """Write at least one row as CSV. A value that could not be measured leaves its cell empty."""
    rows = iter(rows)
    first = next(rows)
    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(first)
        writer.writerows([_cell(*item) for item in row.items()] for row in chain([first], rows))


def _cell(column: str, value: float | str) -> str:
    if isinstance(value, str | int):
        return str(value)
    return "" if math.isnan(value) else f"{value:.{1 if column.endswith(('_hz', '_db')) else 3}f}"


def write_textgrid(path: Path, analysis: Analysis, words: Sequence[Word]) -> None:
    """Write the tiers ``words``, if there are any, ``silences`` and ``syllables``."""
    end = analysis.duration
    grid = Textgrid(0, end)
    spoken: list[tuple[float, float, str]] = []
    for word in words:  # a tier allows no overlap and no empty interval
        start = max(round(word.start, 3), spoken[-1][1] if spoken else 0)
        if start < (stop := min(round(word.end, 3), end)):
            spoken.append((start, stop, word.text))
    if spoken:
        grid.addTier(IntervalTier("words", spoken, 0, end))
    grid.addTier(IntervalTier("silences", [(*pause, "pause") for pause in analysis.pauses.round(3)], 0, end))
    nuclei = [(time, str(number)) for number, time in enumerate(analysis.syllables.round(3), 1)]
    grid.addTier(PointTier("syllables", nuclei, 0, end))
    with atomic_path(path) as temporary:
        grid.save(str(temporary), "long_textgrid", includeBlankSpaces=True)


def describe(summary: dict[str, float]) -> str:
    """Return `Analysis.summary` as lines for a person to read."""
    formants = ", ".join(f"F{n} {summary[f'f{n}_hz']:.0f} Hz" for n in (1, 2, 3) if summary[f"f{n}_hz"] > 0)
    lines = {
        "speech": "from {start:.2f} s to {end:.2f} s, of which {voiced_seconds:.2f} s are voiced",
        "pitch": "median {pitch_hz:.0f} Hz; 90% of it lies from {pitch_low_hz:.0f} to {pitch_high_hz:.0f} Hz",
        "intensity": "mean {intensity_db:.1f} dB",
        "formants": "medians " + formants + ", searched up to {formant_ceiling_hz:.0f} Hz",
        "speaking rate": "{syllables_per_second:.1f} syllables a second, "
        "or {articulation_rate:.1f} without the pauses",
        "pauses": "{pauses}, lasting {pause_seconds:.2f} s in all" if summary["pauses"] else "none",
    }
    if "words" in summary:
        lines["words"] = "{words:,}, or {words_per_minute:.0f} a minute"
    return "\n".join(f"{name:<15}{line.format(**summary)}" for name, line in lines.items())

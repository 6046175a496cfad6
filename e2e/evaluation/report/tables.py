"""Results as text: tables for the terminal, and CSV."""

import csv
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from e2e.evaluation.scoring.rates import Edit, Pair, Scores
from lm.support.atomic import replacing


def table(rows: Sequence[Sequence[object]], left: Sequence[int] = (0,)) -> str:
    """Columns are aligned right, except those in `left`."""
    cells = [[_printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]

    def padded(column: int, cell: str) -> str:
        padding = " " * (widths[column] - _width(cell))
        return cell + padding if column in left else padding + cell

    return "\n".join("  ".join(padded(*cell) for cell in enumerate(row)).rstrip() for row in cells)


def span(interval: Sequence[float]) -> str:
    return f"{100 * interval[0]:.2f} to {100 * interval[1]:.2f}"


def summary_text(summary: dict[str, Any]) -> str:
    """The headline measure first."""
    edits = "{substitutions:,} substitutions, {deletions:,} deletions, {insertions:,} insertions"
    counts = {"wer": edits + " in {words:,} words", "cer": "in {characters:,} characters"}
    first = summary["headline"]
    second = "cer" if first == "wer" else "wer"
    intervals = (
        f"95% interval {span(summary[f'{first}_ci95'])} (binomial {span(summary[f'{first}_binomial_ci95'])})"
    )
    rows = [
        (first.upper(), f"{summary[first]:.2%}", counts[first].format_map(summary)),
        ("", "", intervals),
        (second.upper(), f"{summary[second]:.2%}", counts[second].format_map(summary)),
        (
            "SER",
            f"{summary['ser']:.2%}",
            "{sentence_errors:,} of {utterances:,} utterances".format_map(summary),
        ),
    ]
    return table(rows, left=(0, 2))


def speakers_text(scores: Scores) -> str:
    header = ("speaker", "utterances", f"{scores.metric.unit}s", "errors", scores.metric.name.upper())
    rows = [(g.name, g.utterances, g.length, g.errors, f"{g.rate:.2%}") for g in scores.by_speaker()]
    return table([header, *rows])


def confusions_text(confusions: Iterable[tuple[Edit, int]]) -> str:
    rows = [(count, edit.reference or "*", edit.hypothesis or "*", edit.kind) for edit, count in confusions]
    return table([("count", "reference", "hypothesis", ""), *rows], left=(1, 2, 3))


def alignment_text(pair: Pair, edits: Sequence[Edit]) -> str:
    rows = [
        ["REF:", *(edit.reference or "*" * _width(edit.hypothesis) for edit in edits)],
        ["HYP:", *(edit.hypothesis or "*" * _width(edit.reference) for edit in edits)],
        ["", *("" if edit.kind == "correct" else edit.kind[0].upper() for edit in edits)],
    ]
    return f"id: {_printable(pair.id)}\n{table(rows, left=range(len(edits) + 1))}".rstrip()


def write_utterances(path: str | Path, scores: Scores) -> None:
    header = ("id", "speaker", f"{scores.metric.unit}s", "errors", "reference", "hypothesis")
    rows = (
        (pair.id, pair.speaker, length, errors, pair.reference, pair.hypothesis)
        for pair, length, errors in zip(scores.pairs, scores.lengths, scores.errors, strict=True)
    )
    write_csv(path, [header, *rows])


def write_csv(path: str | Path, rows: Iterable[Sequence[object]]) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(cell: object) -> object:
        return (
            f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell
        )

    with replacing(path) as temporary, temporary.open("w", encoding="utf-8-sig", newline="") as file:
        csv.writer(file).writerows([inert(cell) for cell in row] for row in rows)


def _printable(text: str) -> str:
    """Control characters in an id must not reach the terminal."""
    return (
        text if text.isprintable() else "".join("?" if unicodedata.category(c) == "Cc" else c for c in text)
    )


def _width(text: str) -> int:
    """Terminal columns: two for a wide character, none for a combining mark."""
    if text.isascii():
        return len(text)
    spacing = (c for c in text if unicodedata.category(c) not in ("Mn", "Me", "Cf"))
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in spacing)

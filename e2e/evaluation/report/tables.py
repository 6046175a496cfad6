"""Formatting scores as tables for the terminal, and as CSV."""

import csv
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from e2e.evaluation.scoring.rates import Edit, Scores
from lm.support.atomic import atomic_path


def table(rows: Sequence[Sequence[object]], left: Sequence[int] = (0,)) -> str:
    """Lay out rows of cells as text. Columns are aligned right, except those whose indices are in `left`."""
    cells = [[_printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]

    def padded(column: int, cell: str) -> str:
        padding = " " * (widths[column] - _width(cell))
        return cell + padding if column in left else padding + cell

    return "\n".join("  ".join(padded(*cell) for cell in enumerate(row)).rstrip() for row in cells)


def format_interval(interval: Sequence[float]) -> str:
    """Format an interval of fractions in percentage points: ``3.10 to 4.25``."""
    return f"{100 * interval[0]:.2f} to {100 * interval[1]:.2f}"


def summary_text(summary: dict[str, Any]) -> str:
    """Format `Scores.summary`: the headline rate with its intervals, the other rate, and the SER."""
    details = {
        "wer": "{substitutions:,} substitutions, {deletions:,} deletions, {insertions:,} insertions "
        "in {words:,} words",
        "cer": "in {characters:,} characters",
        "ser": "{sentence_errors:,} of {utterances:,} utterances have errors",
    }

    def row(metric: str) -> tuple[str, str, str]:
        return metric.upper(), f"{summary[metric]:.2%}", details[metric].format_map(summary)

    headline = summary["headline"]
    bootstrap = format_interval(summary[f"{headline}_ci95"])
    binomial = format_interval(summary[f"{headline}_binomial_ci95"])
    intervals = ("", "", f"95% confidence interval: bootstrap {bootstrap}, binomial {binomial}")
    return table(
        [row(headline), intervals, row("cer" if headline == "wer" else "wer"), row("ser")], left=(0, 2)
    )


def speakers_text(scores: Scores) -> str:
    header = ("speaker", "utterances", f"{scores.metric.unit}s", "errors", scores.metric.name.upper())
    rows = [
        (group.name, group.utterances, group.length, group.errors, f"{group.rate:.2%}")
        for group in scores.by_speaker()
    ]
    return table([header, *rows])


def confusions_text(confusions: Iterable[tuple[Edit, int]]) -> str:
    rows = [(count, edit.reference or "*", edit.hypothesis or "*", edit.kind) for edit, count in confusions]
    return table([("count", "reference", "hypothesis", "error"), *rows], left=(1, 2, 3))


def alignment_text(utterance_id: str, edits: Sequence[Edit]) -> str:
    """Format an alignment as sclite does: REF above HYP, with S, D or I below each error."""
    rows = [
        ["REF:", *(edit.reference or "*" * _width(edit.hypothesis) for edit in edits)],
        ["HYP:", *(edit.hypothesis or "*" * _width(edit.reference) for edit in edits)],
        ["", *("" if edit.kind == "correct" else edit.kind[0].upper() for edit in edits)],
    ]
    return f"id: {_printable(utterance_id)}\n{table(rows, left=range(len(edits) + 1))}".rstrip()


def write_utterance_csv(path: str | Path, scores: Scores) -> None:
    header = ("id", "speaker", f"{scores.metric.unit}s", "errors", "reference", "hypothesis")
    rows = (
        (pair.id, pair.speaker, length, errors, pair.reference, pair.hypothesis)
        for pair, length, errors in zip(scores.pairs, scores.lengths, scores.errors, strict=True)
    )
    write_csv(path, [header, *rows])


def write_csv(path: str | Path, rows: Iterable[Sequence[object]]) -> None:
    """Write a CSV file. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def escaped(cell: object) -> object:
        is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if is_formula else cell

    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8-sig", newline="") as file:
        csv.writer(file).writerows([escaped(cell) for cell in row] for row in rows)


def _printable(text: str) -> str:
    """Replace control characters, which must not reach the terminal, with question marks."""
    return (
        text if text.isprintable() else "".join("?" if unicodedata.category(c) == "Cc" else c for c in text)
    )


def _width(text: str) -> int:
    """Return the terminal columns that a text takes: two for a wide character, none for a combining mark."""
    if text.isascii():
        return len(text)
    spacing = (c for c in text if unicodedata.category(c) not in ("Mn", "Me", "Cf"))
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in spacing)

"""The folder that `evaluate` writes: ``result.json``, ``hyp.jsonl`` and ``examples.json``."""

import json
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from e2e.evaluation.scoring.rates import Pair, Scores
from e2e.hypothesis import Hypothesis
from e2e.outputs.folder import OutputFolder
from e2e.outputs.guard import Inputs
from lm.support.atomic import atomic_path
from lm.support.errors import InputError
from lm.support.textfile import numbered_lines
from lm.support.versioned_json import read_versioned

VERSION = 1
RESULT_FILE = "result.json"
HYPOTHESES_FILE = "hyp.jsonl"
EXAMPLES_FILE = "examples.json"
_REQUIRED_KEYS = (
    "name",
    "rtf",
    "audio_seconds",
    "settings",
    "manifest",
    "data_fingerprint",
    "training",
    "tuning",
)

Examples = dict[str, dict[str, Any] | None]
"""The audio and pictures of the worst utterances, by id. See `example_media`."""


@dataclass(frozen=True)
class Evaluation:
    """One system's results on one test set.

    Attributes:
        folder: Where they are stored, or None if they were not written.
        result: The content of ``result.json``.
        hypotheses: The recogniser's output by utterance id. It is empty in one that was read from a folder.
    """

    folder: Path | None
    result: dict[str, Any]
    scores: Scores
    examples: Examples
    hypotheses: dict[str, Hypothesis] = field(default_factory=dict)


def results_folder(out: str | Path, overwrite: bool, inputs: Inputs) -> OutputFolder:
    """Return the guard of a folder of results. Raises InputError if one of the three files must be kept."""
    folder = OutputFolder(out, overwrite=overwrite, inputs=inputs, from_earlier_release=_is_part_of_results)
    folder.check([RESULT_FILE, HYPOTHESES_FILE, EXAMPLES_FILE])
    return folder


def _is_part_of_results(path: Path) -> bool:
    try:
        read_evaluation(path.parent)
    except InputError:
        return False
    return True


def write_evaluation(
    folder: Path, result: dict[str, Any], examples: Examples, rows: Iterable[dict[str, Any]]
) -> None:
    """Write the three files. All are complete before any is renamed into place, ``result.json`` last."""
    contents = {
        RESULT_FILE: [json.dumps({"version": VERSION} | result, ensure_ascii=False, indent=2)],
        EXAMPLES_FILE: [json.dumps({"version": VERSION, "examples": examples}, ensure_ascii=False)],
        HYPOTHESES_FILE: (json.dumps(row, ensure_ascii=False) for row in rows),
    }
    with ExitStack() as renames:
        for name, lines in contents.items():
            temporary = renames.enter_context(atomic_path(folder / name))
            with temporary.open("w", encoding="utf-8", newline="\n") as file:
                file.writelines(line + "\n" for line in lines)


def read_evaluation(folder: str | Path) -> Evaluation:
    """Read a folder of results, and check that its hypotheses give the error rate that it states."""
    folder = Path(folder)
    if not (folder / RESULT_FILE).is_file():
        raise InputError(f"{folder}: has no {RESULT_FILE}. Name a folder that e2e evaluate wrote.")
    result = read_versioned(folder / RESULT_FILE, VERSION)
    if missing := [key for key in _REQUIRED_KEYS if key not in result]:
        raise InputError(f"{folder / RESULT_FILE}: is damaged: it has no {missing[0]}. Evaluate again.")
    pairs = _read_pairs(folder / HYPOTHESES_FILE)
    if not pairs or len(pairs) != result.get("utterances"):
        raise InputError(
            f"{folder}: {HYPOTHESES_FILE} lacks utterances that {RESULT_FILE} counts. Evaluate again."
        )
    scores = Scores(pairs, result.get("headline"))
    if scores.rate != result.get(scores.metric.name):
        raise InputError(
            f"{folder}: {HYPOTHESES_FILE} does not give the error rate in {RESULT_FILE}. Evaluate again."
        )
    examples = read_versioned(folder / EXAMPLES_FILE, VERSION) if (folder / EXAMPLES_FILE).is_file() else {}
    return Evaluation(folder, result, scores, examples.get("examples", {}))


def _read_pairs(path: Path) -> list[Pair]:
    pairs = []
    for number, line in numbered_lines(path):
        if line.strip():
            try:
                row = json.loads(line)
                pairs.append(Pair(row["id"], row["reference"], row["text"], row["speaker"]))
            except (ValueError, LookupError, TypeError) as error:
                raise InputError(f"{path}:{number}: is damaged ({error!r}). Evaluate again.") from error
    return pairs

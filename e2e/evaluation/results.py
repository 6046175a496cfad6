"""The folder that `evaluate` writes: ``result.json``, ``hyp.jsonl`` and ``examples.json``."""

import json
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from e2e.evaluation.scoring.rates import Pair, Scores
from lm.support.atomic import replacing
from lm.support.errors import InputError
from lm.support.stored import read_versioned
from lm.support.textfile import numbered_lines

VERSION = 1
RESULT, HYPOTHESES, EXAMPLES = "result.json", "hyp.jsonl", "examples.json"
_NEEDED = ("name", "rtf", "audio_seconds", "settings", "manifest", "data_fingerprint", "training", "tuning")


@dataclass(frozen=True)
class Evaluation:
    """One system on one test set. `result` is ``result.json``; `examples` are sound and pictures by id."""

    folder: Path
    result: dict[str, Any]
    scores: Scores
    examples: dict[str, dict[str, Any] | None]

    def write(self, rows: Iterable[dict[str, Any]]) -> None:
        """All files are complete before any takes its name, and ``result.json`` takes its name last."""
        contents = {
            RESULT: [json.dumps({"version": VERSION} | self.result, ensure_ascii=False, indent=2)],
            EXAMPLES: [json.dumps({"version": VERSION, "examples": self.examples}, ensure_ascii=False)],
            HYPOTHESES: (json.dumps(row, ensure_ascii=False) for row in rows),
        }
        with ExitStack() as renames:
            for name, lines in contents.items():
                temporary = renames.enter_context(replacing(self.folder / name))
                with temporary.open("w", encoding="utf-8", newline="\n") as file:
                    file.writelines(line + "\n" for line in lines)


def read_evaluation(folder: str | Path) -> Evaluation:
    folder = Path(folder)
    if not (folder / RESULT).is_file():
        raise InputError(f"{folder}: has no {RESULT}. Name a folder that e2e evaluate wrote.")
    result = read_versioned(folder / RESULT, VERSION)
    if lacking := [key for key in _NEEDED if key not in result]:
        raise InputError(f"{folder / RESULT}: is damaged: it has no {lacking[0]}. Evaluate again.")
    pairs = _read_pairs(folder / HYPOTHESES)
    if not pairs or len(pairs) != result.get("utterances"):
        raise InputError(f"{folder}: {HYPOTHESES} lacks utterances that {RESULT} counts. Evaluate again.")
    scores = Scores(pairs)
    if scores.rate != result.get(scores.metric.name):
        raise InputError(f"{folder}: {HYPOTHESES} does not give the error rate in {RESULT}. Evaluate again.")
    examples = read_versioned(folder / EXAMPLES, VERSION) if (folder / EXAMPLES).is_file() else {}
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

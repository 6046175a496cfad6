"""The model card of an export for transformers: its base model, its licence, its data and its error rates."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import yaml

from e2e.data.manifest import Utterance
from e2e.evaluation.api import EvaluationResult
from e2e.evaluation.progress import format_duration
from e2e.families.cards import card_field
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from lm.support.hub import Snapshot
from lm.support.versioned_json import read_versioned


def model_card(
    original: Snapshot,
    recognizer: TorchRecognizer,
    run: Path | None,
    training_set: Sequence[Utterance],
    dev: Mapping[str, EvaluationResult],
    remarks: Sequence[str],
) -> str:
    """Return the text of README.md. It names no path of this machine, and holds none of the corpus's text."""
    base = (original.repository or original.name) if original.revision else Path(original.name).name
    licence = card_field(original, "license")
    header = {
        "library_name": "transformers",
        "pipeline_tag": "automatic-speech-recognition",
        "base_model": base if original.revision else None,
        "license": licence,
        "language": recognizer.language,
    }
    header = {name: value for name, value in header.items() if value}
    lines = [
        f"---\n{yaml.safe_dump(header, sort_keys=False)}---",
        f"# {base}{'' if recognizer.is_untouched else ', adapted'}",
        f"The base model is {base}"
        + (f", at revision {original.revision}" if original.revision else "")
        + (
            f". Its licence is {licence}."
            if licence
            else ". Its card names no licence, so check before you share this."
        ),
    ]
    if training_set:
        seconds = sum(each.duration or 0 for each in training_set)
        lines.append(f"It was adapted with e2e on {len(training_set):,} clips ({format_duration(seconds)}).")
    if dev:
        rows = (f"| {name} | {result.wer:.2%} | {result.cer:.2%} |" for name, result in dev.items())
        lines += [
            "## Error rates",
            f"On {len(next(iter(dev.values())).hypotheses):,} dev clips, with e2e's beam search:",
            "\n".join(["| system | WER | CER |", "|---|---|---|", *rows]),
        ]
    if run and (run / "verdict.json").is_file():
        lines.append(f"On the test set, before the export: {read_versioned(run / 'verdict.json', 1)['text']}")
    if remarks:
        lines += ["## Use", *remarks]
    return "\n\n".join(lines) + "\n"

"""The HTML report: one file, without links, whose size does not grow with the test set."""

import base64
import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files
from itertools import cycle, islice
from pathlib import Path, PureWindowsPath
from typing import Any

import jinja2
import numpy as np

from e2e.evaluation.progress import format_duration
from e2e.evaluation.report.charts import COLOURS, svg_base64, training_chart, tuning_chart
from e2e.evaluation.report.standings import Comparison, format_p_value
from e2e.evaluation.report.tables import format_interval
from e2e.evaluation.results import Evaluation
from e2e.evaluation.scoring.rates import GroupScore
from lm.support.atomic import write_text

_MAX_MEDIA_BYTES = 3_000_000  # of audio and pictures, for all systems together
_MAX_SPEAKERS = 16
_WORST_UTTERANCES = 10  # of each system
_MAX_ALIGNMENT_COLUMNS = 200
_LENGTH_BANDS = 6
_GENERIC_FOLDERS = ("data", "parts", "manifests")  # which do not name a corpus
_SHOWN_SETTINGS = (
    "search",
    "beam",
    "lm",
    "lm_weight",
    "neural_lm",
    "length_bonus",
    "ctc_weight",
    "prior_weight",
    "second",
    "second_weight",
    "chunk",
    "grammar",
    "language",
)


@dataclass(frozen=True)
class Breakdown:
    """A table of error rates, with a row for each group of utterances and a column for each system."""

    rows: list[tuple[GroupScore, ...]]
    omitted_rows: int = 0

    @property
    def max_rate(self) -> float:
        """The error rate that gets a bar of full width."""
        return max(cell.rate for row in self.rows for cell in row) or 1.0


def write_report(standings: Comparison, path: Path, corpus: str = "", verdict: str = "") -> None:
    """Render ``templates/report.html`` for these systems.

    By default the `corpus` is named after the manifest's folder, and the `verdict` is their conclusion.
    """
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("e2e.evaluation.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "span": format_interval,
        "p": format_p_value,
        "duration": format_duration,
        "file_name": _file_name,
    }
    environment.filters |= {"percent": "{:.2%}".format, "grouped": "{:,}".format}
    systems = standings.systems
    colours = list(islice(cycle(COLOURS), len(systems)))
    trained = _distinct(systems, "training")
    curves = [(systems[n].result["training"], colours[n]) for n in trained]
    charts = (
        (n, tuning_chart(systems[n].result["tuning"], colours[n])) for n in _distinct(systems, "tuning")
    )
    shared = files("e2e.web") / "static"
    parts = shared / "transcript.js", files(__package__) / "templates" / "report.js"
    script = "".join(part.read_text(encoding="utf-8") for part in parts)
    page = environment.get_template("report.html").render(
        script=script,
        script_digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        transcript_style=(shared / "transcript.css").read_text(encoding="utf-8"),
        standings=standings,
        corpus=corpus or _corpus_name(systems[0].result["manifest"]),
        verdict=verdict or standings.conclusion,
        colours=colours,
        scale=max(system.result[f"{standings.metric.name}_ci95"][1] for system in systems) or 1.0,
        settings=[_describe_settings(system) for system in systems],
        normalization=_describe_normalization(systems[0]),
        trained=trained,
        training=svg_base64(training_chart(curves, standings.metric.name)) if curves else None,
        tunings=[(n, svg_base64(chart)) for n, chart in charts if chart],
        by_speaker=_by_speaker(systems),
        by_length=_by_length(systems),
        worst=[_worst_utterances(system, _MAX_MEDIA_BYTES // len(systems)) for system in systems],
    )
    write_text(path, page)


def _distinct(systems: Sequence[Evaluation], key: str) -> list[int]:
    """Return one system for each distinct ``result[key]``: the best of those that share a model or tuning."""
    first: dict[str, int] = {}
    for n in sorted(range(len(systems)), key=lambda n: systems[n].scores.rate):
        if content := systems[n].result[key]:
            first.setdefault(json.dumps(content), n)
    return sorted(first.values())


def _describe_settings(system: Evaluation) -> str:
    """Return the line below a system's row: its pretrained model, search settings and added noise."""
    settings = system.result["settings"]
    shown = {name: settings[name] for name in _SHOWN_SETTINGS if settings.get(name) not in (None, 0, "auto")}
    if settings.get("lm_weight") == 0:
        shown.pop("lm", None)
    listed = [f"{name.replace('_', ' ')} {_file_name(value)}" for name, value in shown.items()]
    conditions = system.result.get("conditions") or {}
    if conditions.get("noise"):
        listed.append(f"noise {_file_name(conditions['noise'])} at {conditions['snr']:g} dB SNR")
    if conditions.get("rooms"):
        listed.append(f"RIRs {_file_name(conditions['rooms'])}")
    if enhancement := system.result.get("enhancement"):
        listed.append(f"enhanced by {enhancement}")
    if origin := system.result.get("origin"):
        listed.insert(0, f"from {origin['name']} {(origin['revision'] or '')[:7]}".strip())
    return ", ".join(listed)


def _describe_normalization(system: Evaluation) -> str:
    """Describe how both sides were normalised, if the result records it."""
    if not (normalizer := system.result.get("normalizer")):
        return ""
    case = "in lower case" if normalizer["lowercase"] else "with their capitals"
    punctuation = "without punctuation" if normalizer["strip_punctuation"] else "with their punctuation"
    return (
        f"References and hypotheses are compared {case} and {punctuation}. A number or a title is correct "
        "whether it is abbreviated or spelled out: 21 and twenty-one, Mr and mister."
    )


def _by_speaker(systems: Sequence[Evaluation]) -> Breakdown:
    """Return the speakers with the highest error rates. The speaker labels are the first system's."""
    speakers = {pair.id: pair.speaker for pair in systems[0].scores.pairs}
    rows = _rows(systems, speakers)
    rows.sort(key=lambda row: -sum(cell.rate for cell in row))
    return Breakdown(rows[:_MAX_SPEAKERS], max(0, len(rows) - _MAX_SPEAKERS))


def _by_length(systems: Sequence[Evaluation]) -> Breakdown:
    """Return error rates by reference length, in bands that hold about equally many utterances."""
    scores = systems[0].scores
    lengths = scores.lengths
    ends = np.unique(np.quantile(lengths, np.linspace(0, 1, _LENGTH_BANDS + 1)[1:], method="lower"))
    starts = [lengths.min(), *(ends[:-1] + 1)]
    labels = [
        f"{start} to {end}" if start < end else str(end) for start, end in zip(starts, ends, strict=True)
    ]
    bands = np.searchsorted(ends, lengths)
    rows = _rows(systems, {pair.id: labels[band] for pair, band in zip(scores.pairs, bands, strict=True)})
    return Breakdown(sorted(rows, key=lambda row: labels.index(row[0].name)))


def _rows(systems: Sequence[Evaluation], groups: dict[str, Any]) -> list[tuple[GroupScore, ...]]:
    """Return each group's totals in each system. `groups` gives the group of each utterance id."""
    columns = [system.scores.grouped([groups[pair.id] for pair in system.scores.pairs]) for system in systems]
    return list(zip(*columns, strict=True))


def _worst_utterances(system: Evaluation, media_bytes: int) -> list[dict[str, Any]]:
    """Return a system's worst utterances, with audio and pictures for as many as fit in `media_bytes`."""
    scores = system.scores
    shown = []
    for position in scores.worst(_WORST_UTTERANCES):
        pair = scores.pairs[position]
        edits = scores.metric.align(pair)
        media = system.examples.get(pair.id)
        media_bytes -= len(json.dumps(media))
        shown.append(
            {
                "pair": pair,
                "errors": scores.errors[position],
                "length": scores.lengths[position],
                "edits": edits[:_MAX_ALIGNMENT_COLUMNS],
                "is_truncated": len(edits) > _MAX_ALIGNMENT_COLUMNS,
                "media": media if media_bytes >= 0 else None,
            }
        )
    return shown


def _corpus_name(manifest: str) -> str:
    """Return a name such as ``an4 (test.jsonl)``."""
    path = PureWindowsPath(manifest)
    folder = next((each.name for each in path.parents if each.name not in _GENERIC_FOLDERS), "")
    return f"{folder} ({path.name})" if folder else path.name


def _file_name(path: object) -> str:
    """Return the last part of a path that may have been written on Windows or on POSIX."""
    return PureWindowsPath(str(path)).name

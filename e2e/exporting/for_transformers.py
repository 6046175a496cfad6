"""``e2e export --format transformers``: the folder, what stays behind, and what that costs on dev."""

import logging
from copy import deepcopy
from pathlib import Path

from e2e.data.earlier_splits import earlier_data
from e2e.data.manifest import Utterance, read_manifest, write_manifest
from e2e.evaluation.api import EvaluationResult, evaluate
from e2e.evaluation.progress import format_duration
from e2e.exporting.model_card import model_card
from e2e.exporting.transformers_folder import WEIGHTS_FILE, original_files, whisper_language, write_model
from e2e.exporting.whisper_windows import fit_to_full_windows, was_adapted_without_padding
from e2e.families.registry import family_of
from e2e.outputs.folder import RECORD, OutputFolder
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from e2e.recognizers.base import Recognizer
from e2e.recognizers.combination import SystemCombination
from e2e.recognizers.loading import load_recognizer
from e2e.search.settings import SearchSettings
from lm.support.atomic import is_temporary, temporary_folder
from lm.support.errors import InputError

log = logging.getLogger(__name__)

DEFAULT_TRAINING_SECONDS = 240
BEFORE, ALONE, AFTER = "in e2e", "in e2e, without the parts that are not exported", "the export"
_MAX_DEV_CLIPS = 50


def export_for_transformers(
    original: Recognizer, source: str | Path | None, folder: OutputFolder, training_seconds: float
) -> tuple[list[str], dict[str, EvaluationResult]]:
    """Write the export. Return what stays behind, and the dev results of `BEFORE`, `ALONE` and `AFTER`.

    `source` is the model's file or folder. If it lies in a run, that run's data trains and measures it.
    """
    network = original.first if isinstance(original, SystemCombination) else original
    if not isinstance(network, TorchRecognizer):
        raise InputError(f"is a model of the kind {network.kind}, which cannot be written for transformers.")
    next(family_of(network).transformers_weights(network))  # refuses what does not fit, before any work
    _check_destination(folder)
    base = original_files(network)
    data = earlier_data(source)
    training_set = _training_set(data) if data and not network.is_untouched else []
    left_behind = _left_behind(original, network)
    plain = SearchSettings(language=original.settings.language).with_runtime(original.settings.runtime)
    exported = network
    if was_adapted_without_padding(network) and training_set and training_seconds:
        if missing := next((each.audio for each in training_set if not Path(each.audio).is_file()), None):
            raise InputError(f"needs its run's audio, and {missing} is gone. Put it back, or add --time 0.")
        log.info(
            "Other tools pad every clip to 30 s and predict time stamps. Training the decoder for that takes "
            f"up to {format_duration(training_seconds)}."
        )
        exported = deepcopy(network)
        fit_to_full_windows(exported, training_set, training_seconds)
    elif was_adapted_without_padding(network):
        log.warning(
            "This Whisper was adapted without the padding to 30 s that other tools use, and is not trained "
            "for it now, so expect more errors there. Export the folder of its run, with the default --time."
        )
    with temporary_folder(folder.path if folder.path.is_dir() else folder.path.resolve().parent) as staging:
        write_model(exported, base, staging)
        loaded = load_recognizer(staging).with_settings(plain.updated(language=whisper_language(network)))
        loaded.normalizer = network.normalizer
        systems = {BEFORE: original, AFTER: loaded}
        if left_behind:
            alone = network.with_settings(plain.updated(ctc_weight=0.0 if len(network.heads) > 1 else None))
            systems = {BEFORE: original, ALONE: alone, AFTER: loaded}
        dev = _score_on_dev(systems, data) if data else {}
        remarks = (
            [f"These parts of the e2e system are not in this export: {', '.join(left_behind)}."]
            if left_behind
            else []
        )
        if (code := whisper_language(network)) and code != network.language:
            remarks.append(
                f"Whisper lacks the language {network.language}. Give other tools the language {code}."
            )
            log.warning(remarks[-1])
        card = model_card(base, network, data and data.parent, training_set, dev, remarks)
        (staging / "README.md").write_text(card, "utf-8")
        names = sorted(file.name for file in staging.iterdir())
        folder.check(names)
        for name in names:
            folder.record(name, staging / name)
            (staging / name).replace(folder.path / name)
    return left_behind, dev


def _check_destination(folder: OutputFolder) -> None:
    names = {file.name for file in folder.path.glob("*") if not is_temporary(file)} - {RECORD}
    if names and not {WEIGHTS_FILE, "config.json"} & names:
        raise InputError(f"cannot go into {folder.path}, which holds other files. Name a new folder.")
    folder.check([WEIGHTS_FILE, "config.json", "README.md"])


def _training_set(data: Path) -> list[Utterance]:
    """Return the run's training clips, in the written style if that is what the decoder has learnt."""
    manifests = (data / "polish" / "train.jsonl", data / "train.jsonl")
    return read_manifest(next(path for path in manifests if path.is_file()))


def _left_behind(original: Recognizer, network: TorchRecognizer) -> list[str]:
    settings = original.settings
    parts = {
        "the language model": (settings.lm and settings.lm_weight != 0) or settings.neural_lm,
        "the CTC head": "ctc" in network.heads and len(network.heads) > 1,
        "the second model": settings.second,
        "the hotwords": settings.all_hotwords,
    }
    return [name for name, is_used in parts.items() if is_used]


def _score_on_dev(systems: dict[str, Recognizer], data: Path) -> dict[str, EvaluationResult]:
    utterances = read_manifest(data / "dev.jsonl")
    with temporary_folder() as folder:
        write_manifest(sample := folder / "dev.jsonl", utterances[:: len(utterances) // _MAX_DEV_CLIPS + 1])
        log.info("Scoring the model and its export on dev clips.")
        try:
            return {name: evaluate(system, sample) for name, system in systems.items()}
        except InputError as error:
            log.warning(f"{error} So the export was not scored on dev.")
            return {}

"""The stages that both kinds of run are made of. Each is skipped if it is already done.

stages.json stores the inputs of a stage in their order. Changing them makes released runs do it again.
"""

import logging
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from e2e.baselines.dtw import train_dtw
from e2e.baselines.hmm import train_hmm
from e2e.baselines.hmm.recipe import MAX_HMM_TRAINING_HOURS
from e2e.data.importers.corpus import SPLITS
from e2e.data.manifest import Utterance
from e2e.data.prepare import earlier_data, prepare
from e2e.evaluation.harness import evaluate
from e2e.evaluation.tuning.tuner import tune
from e2e.pipeline import stage_ids
from e2e.pipeline.context import RunContext
from e2e.pipeline.lm_text import LmText
from e2e.pipeline.stage_ids import StageId
from e2e.pipeline.systems import System, SystemId
from e2e.recognizers.base import Recognizer
from e2e.recognizers.loading import load_recognizer
from e2e.recognizers.runs import note_best
from e2e.search import CtcBeamSearch
from e2e.search.settings import SearchSettings
from e2e.text.normalizer import Normalizer
from e2e.training.callbacks import History
from e2e.training.config import FitConfig
from e2e.training.hmm_targets import cached_hmm
from e2e.training.hybrid_targets import HYBRID_HMM_FILENAME
from e2e.training.procedure import fit
from lm.support.errors import InputError
from lm.support.versioned_json import read_versioned

log = logging.getLogger(__name__)

MAX_TUNING_SECONDS = 120.0
"""For one system, unless a plan gives it another time."""
_TUNING_TRIALS = 24
_HMM_TUNING_TRIALS = 10


def prepare_corpus(
    context: RunContext, fingerprint: str, segment: Callable[[list[Utterance]], list[Utterance]] = list
) -> None:
    """Write the manifests of the corpus that has this `fingerprint`, and note its lexicon if it has one.

    `segment` cuts long recordings. The clips of a run that this one starts from keep their splits.
    """
    request = context.request
    layout = context.layout
    earlier = earlier_data(request.start)

    def work() -> str | None:
        if layout.model.exists() and layout.manifest("train").exists() and not request.overwrite:
            raise InputError(
                f"{', '.join(map(str, request.sources))}: is not the data that {layout.model} was trained "
                "on, or has changed. Name another folder, or add --overwrite."
            )
        summary = prepare(
            request.sources,
            layout.data,
            request.skip_bad,
            context.normalizer,
            tier=request.tier,
            text=request.text,
            keep_splits=earlier,
            overwrite=request.overwrite,
            segment=segment,
        )
        log.info(summary)
        return str(summary.lexicon) if summary.lexicon else None

    inputs: list[Any] = [fingerprint, *filter(None, [request.letters])]
    if earlier and stage_ids.RELEASED_PLAN.key not in context.stage_cache:
        inputs.append(earlier / "train.jsonl")
    manifests = [layout.manifest(split) for split in SPLITS]
    corpus_lexicon = context.run_stage(stage_ids.PREPARE, inputs, manifests, work)
    if corpus_lexicon and not context.lexicon:
        context.lexicon = Path(corpus_lexicon)


def lm_text(context: RunContext, model: Path, normalizer: Normalizer | None = None) -> LmText:
    """Return the training transcripts and the user's text, as `model` spells them."""
    paths = [context.layout.manifest("train")]
    if context.request.lm_text:
        paths.append(context.request.lm_text)
    return LmText(paths, model, normalizer)


def build_word_lm(context: RunContext, text: LmText, model_has_pieces: bool = True) -> Path:
    """Estimate an n-gram of words. Without spaces it counts the model's pieces, or else characters."""
    path = context.layout.word_lm
    is_spaceless = context.profile.is_spaceless

    def work() -> None:
        if is_spaceless and not model_has_pieces:
            text.character_ngram().save(path)
        else:
            text.word_ngram(is_spaceless).save(path)

    spelling = text.model if is_spaceless else text.normalizer.stage_input
    context.run_stage(stage_ids.WORD_LM, [spelling, *text.paths], [path], work)
    return path


def train_network(
    context: RunContext,
    stage: StageId,
    recipe: Path,
    config: FitConfig,
    *,
    data: Path,
    folder: Path,
    start: Path | None = None,
) -> float:
    """Train in `folder` on the manifests in `data`, and return the seconds that this took.

    `config` holds the changes to the `recipe`. `start` is the model that it starts from, if that is a file
    of this run.
    """
    model = folder / "model.e2e"

    def work() -> float:
        context.models.clear()
        started = time.monotonic()
        overwrite = context.request.overwrite
        fit(
            config.with_recipe(recipe).with_overrides(
                data=data, out=folder, lexicon=context.lexicon, overwrite=overwrite
            )
        )
        context.models.clear()
        return max(time.monotonic() - started, trained_seconds(folder))  # the second if it was resumed

    files = [data / "train.jsonl", data / "dev.jsonl", *filter(None, [context.lexicon, start])]
    return context.run_stage(stage, [recipe, config.flags, *files], [model], work)


def trained_seconds(folder: Path) -> float:
    """Return the training time that a folder's history records, or 0 if it has none."""
    path = folder / "history.json"
    return read_versioned(path, History.VERSION)["seconds"] if path.exists() else 0.0


def tune_system(
    context: RunContext,
    system: System,
    dev: Path,
    seconds: float,
    *,
    trials: int = _TUNING_TRIALS,
    beam_by_search: Mapping[str, int] | None = None,
    start: Path | None = None,
    initial: Mapping[str, float] | None = None,
    only: str | None = None,
    tries_without_lm: bool = True,
    **settings: Any,
) -> System:
    """Tune a system's search weights on `dev`, and return it with the file of its tuned settings.

    Args:
        seconds: No trial starts after this time.
        beam_by_search: The beam to use in place of the default one, by the name of the model's search.
        start: Tuned settings to start from. Their weights are tuned again, unless `only` names one.
        initial: Weights to start from in place of the model's defaults.
        only: The one weight to tune, if the others are to stay as `start` has them.
        tries_without_lm: Whether to check that the LM helps, which takes at least one more search.
        settings: Search settings that the system keeps.
    """
    config = context.layout.tuned_settings(system.id)

    def work() -> float:
        given = settings | dict(initial or {})
        recognizer = open_system(context, replace(system, config=start), lm=system.lm, **given)
        search = recognizer.resolve(recognizer.settings).search
        if beam_by_search and search in beam_by_search:
            recognizer = recognizer.with_settings(recognizer.settings.updated(beam=beam_by_search[search]))
        encodings = context.models.encodings(system.model, recognizer, dev)
        fixed: Collection[str] | None = () if start or initial else None
        if only:
            fixed = recognizer.tunable(recognizer.resolve(recognizer.settings)).keys() - {only}
        tuning = tune(
            recognizer,
            encodings,
            config,
            trials,
            seconds=max(0, seconds),
            fixed=fixed,
            metric=context.metric,
            tries_without_lm=tries_without_lm,
        )
        log.info(tuning)
        return tuning.rate

    inputs = [system.model, system.lm, dev, *filter(None, [start, context.metric])]
    context.run_stage(stage_ids.tuning_of(system.id), inputs, [config], work)
    return replace(system, config=config)


def evaluate_system(context: RunContext, system: System, manifest: Path, **settings: Any) -> Path:
    """Score a system on a manifest, and return the folder of its results."""
    folder = context.layout.evaluation(system.id)

    def work() -> None:
        recognizer = open_system(context, system, **settings)
        if not system.id.is_baseline:  # a GPU takes more at once. Tuned settings must not store that.
            batch_size = recognizer.default_batch_size(recognizer.settings.runtime)
            recognizer = recognizer.with_settings(recognizer.settings.updated(batch_size=batch_size))
        encodings = context.models.encodings(system.model, recognizer, manifest)
        files = system.model, system.config
        scores = evaluate(recognizer, encodings, folder, system.title, *files, context.metric).scores
        metric = f"{scores.metric.unit} error rate ({scores.metric.name.upper()})"
        log.info(f"The {metric} is {scores.rate:.2%} on {len(scores.pairs):,} utterances.")

    inputs = [system.model, manifest, system.config, system.lm, *filter(None, [context.metric])]
    outputs = [folder / "result.json", folder / "hyp.jsonl"]
    context.run_stage(stage_ids.evaluation_of(system), inputs, outputs, work)
    return folder


def train_baselines(
    context: RunContext, baselines: Sequence[SystemId], dev: Path, tuning_seconds: float = MAX_TUNING_SECONDS
) -> list[System]:
    """Train and tune each baseline. One that cannot model the corpus is left out, with a warning."""
    systems = []
    for baseline in baselines:
        try:
            systems.append(_train_baseline(context, baseline, dev, tuning_seconds))
        except InputError as error:
            log.warning(f"Going on without the {baseline.title} baseline: {error}")
    return systems


def tune_hybrid_hmm(context: RunContext, network: Path, dev: Path, tuning_seconds: float) -> System:
    """Return the hybrid HMM that was trained together with `network`, with the word LM, as a baseline."""
    trained = network.with_name(HYBRID_HMM_FILENAME)
    model = context.layout.baseline_model(SystemId.HYBRID_HMM)
    context.run_stage(
        stage_ids.COPY_HYBRID_HMM, [trained], [model], lambda: load_recognizer(trained).save(model)
    )
    system = System(SystemId.HYBRID_HMM, model, lm=context.layout.word_lm)
    system = tune_system(context, system, dev, tuning_seconds, trials=_HMM_TUNING_TRIALS)
    mark_as_best(model.parent, system)
    return system


def warm_up_search() -> None:
    """Have numba compile the CTC search now. That takes an unforeseeable time on a machine's first run."""
    CtcBeamSearch(["", " ", "a"], 0).decode(np.zeros((2, 3)))


def open_system(context: RunContext, system: System, **settings: Any) -> Recognizer:
    """Return the system's recogniser on the run's device. The baselines only run on the CPU."""
    if system.config:
        stored = SearchSettings.load(system.config)
    else:
        stored = SearchSettings(language=context.request.language)
    if not system.id.is_baseline:
        stored = stored.with_runtime(context.runtime)
    return context.models.recognizer(system.model).with_settings(stored.updated(**settings))


def _train_baseline(context: RunContext, baseline: SystemId, dev: Path, tuning_seconds: float) -> System:
    profile = context.profile
    manifest = context.layout.manifest("train")
    model = context.layout.baseline_model(baseline)

    def work() -> None:
        if baseline is SystemId.DTW:
            train_dtw(profile.utterances, lexicon=context.lexicon).save(model)
        elif (
            profile.hours <= MAX_HMM_TRAINING_HOURS
        ):  # the HMM that aligns the audio for training serves as both
            load_recognizer(cached_hmm(manifest, context.lexicon, context.cache_folder)).save(model)
        else:
            train_hmm(profile.utterances, lexicon=context.lexicon).save(model)

    context.run_stage(stage_ids.training_of(baseline), [manifest, context.lexicon], [model], work)
    if baseline is SystemId.HMM and context.request.lm_text:
        system = System(baseline, model, lm=context.layout.word_lm)
        trials = _HMM_TUNING_TRIALS
    else:
        # The default weights suit the HMM's own n-gram. One trial records the dev errors.
        system = System(baseline, model)
        trials = 1
    system = tune_system(context, system, dev, tuning_seconds, trials=trials)
    mark_as_best(model.parent, system)
    return system


def mark_as_best(folder: Path, system: System) -> None:
    """Make `system` the one that `folder` opens as."""
    assert system.config is not None, "only a tuned system can be the best"
    note_best(folder, system.title, system.model, system.config)

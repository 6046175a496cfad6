"""A run that adapts a pretrained model, and keeps whichever system then does best on the dev set."""

import logging
import shlex
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

from e2e.data.manifest import read_manifest, write_manifest
from e2e.evaluation.report.tables import format_interval
from e2e.evaluation.results import read_evaluation
from e2e.families.registry import family_of
from e2e.pipeline import stage_ids, stages
from e2e.pipeline.base_model import copy_base_model, evaluate_untouched, on_run_device
from e2e.pipeline.context import RunContext
from e2e.pipeline.costs import measure_speed
from e2e.pipeline.decisions import best_after_run_off, should_polish
from e2e.pipeline.finetuning import finetune, frozen_encoder
from e2e.pipeline.layout import Subset
from e2e.pipeline.methods import METHODS
from e2e.pipeline.plan import AdaptationPlan, make_plan
from e2e.pipeline.profile import total_seconds
from e2e.pipeline.result import RunResult
from e2e.pipeline.systems import System, SystemId
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from e2e.training.encoder_cache import EncoderOutputCache, perturbed_utterances
from e2e.training.finetuning import load_for_finetuning
from lm.support.errors import InputError, abbreviated_list

log = logging.getLogger(__name__)

_MAX_DEV_CLIP_SECONDS = 40

# Shares of the plan's time for tuning.
_UNTOUCHED_TUNING_SHARE = 0.4
_CTC_HEAD_TUNING_SHARE = 0.25
_ADAPTED_TUNING_SHARE = 0.6


def adapt_pretrained(context: RunContext, start: str) -> RunResult:
    """Run all the stages that follow the preparation of the corpus, starting from the model `start`."""
    layout = context.layout
    test = layout.subset(Subset.TEST)
    copy_base_model(context, start)
    plan = _recorded_plan(context)
    context.clock.limit_seconds = round(plan.seconds)
    lm = stages.build_word_lm(context, stages.lm_text(context, layout.base_model), model_has_pieces=False)
    _write_subsets(context, plan)

    untouched = evaluate_untouched(context, lm, _UNTOUCHED_TUNING_SHARE * plan.tuning_seconds)
    tuned_untouched = untouched[-1] if untouched else None
    polishes = partial(_polishes, context, plan, tuned_untouched)
    if context.run_stage(stage_ids.SHOULD_POLISH, [asdict(plan)], [], polishes):
        plan = plan.with_polishing()

    model = finetune(context, plan)
    tuned = _tune_adapted(context, plan, model, lm)
    adapted = [System(SystemId.ADAPTED, model), *tuned]
    for system in adapted:
        stages.evaluate_system(context, system, test)
    baselines = _train_hmm_if_time_is_left(context, plan, model)
    for system in baselines:
        stages.evaluate_system(context, system, test)

    # The first wins a tie, and that should be the adapted model with its default search.
    trained = [*reversed(tuned), *baselines]
    best = best_after_run_off(trained, tuned_untouched, partial(_count_run_off_errors, context))
    remark = remark_on_whole_test(context, plan, best)
    return stages.conclude(context, best, [*untouched, *adapted, *baselines], remark)


def _recorded_plan(context: RunContext) -> AdaptationPlan:
    """Return the plan. It is made once, so that a stopped run resumes with the same one."""
    inputs = [context.layout.base_model, context.layout.manifest("train"), context.request.limit_seconds]
    return AdaptationPlan(**context.run_stage(stage_ids.PLAN, inputs, [], lambda: asdict(_new_plan(context))))


def _new_plan(context: RunContext) -> AdaptationPlan:
    profile = context.profile
    base = on_run_device(context, load_for_finetuning(context.layout.base_model))
    _warn_of_long_clips(context, base.longest_seconds)
    candidates = [METHODS[name] for name in family_of(base).adaptation_methods(base)]

    def adapted_encoder() -> TorchRecognizer:
        return on_run_device(context, TorchRecognizer(frozen_encoder(base).eval(), {}, base.normalizer))

    speed = measure_speed(base, adapted_encoder, profile)
    plan = make_plan(
        context.request.limit_seconds,
        context.clock.elapsed_seconds,
        candidates,
        speed,
        profile,
        test_clips=len(context.utterances("test")),
    )
    cached = perturbed_utterances(profile.utterances, plan.cached_speeds, base.longest_seconds)
    EncoderOutputCache(context.cache_folder, frozen_encoder(base)).check_disk_space(cached)
    log.info(
        f"The encoder runs {profile.mean_clip_seconds / speed.adapted_encoding:,.0f} times faster than real "
        f"time on this machine ({context.runtime.device})."
    )
    if not context.request.recipe:
        log.info(plan.describe())
    return plan


def _warn_of_long_clips(context: RunContext, longest_seconds: float) -> None:
    utterances = [*context.profile.utterances, *context.utterances("dev")]
    if too_long := [each.id for each in utterances if (each.duration or 0) > longest_seconds]:
        log.warning(
            f"The model takes at most {longest_seconds:g} s of audio at once, so {len(too_long)} longer "
            f"clips are left out of training and tuning ({abbreviated_list(too_long)}). Cut them with e2e "
            "align."
        )


def _write_subsets(context: RunContext, plan: AdaptationPlan) -> None:
    """Write as much of dev and test as there is time for. A smaller subset is the start of a larger one."""
    layout = context.layout

    def work() -> None:
        max_seconds = min(load_for_finetuning(layout.base_model).longest_seconds, _MAX_DEV_CLIP_SECONDS)
        all_dev = context.shuffled_utterances("dev")
        dev = [each for each in all_dev if (each.duration or 0) <= max_seconds]
        if not dev:
            raise InputError(f"{layout.manifest('dev')}: every clip is too long. Cut them with e2e align.")
        test = context.shuffled_utterances("test")
        write_manifest(layout.subset(Subset.TRAIN), context.profile.utterances)
        write_manifest(layout.subset(Subset.SMALL_DEV), dev[: plan.untouched_dev])
        write_manifest(layout.subset(Subset.TUNING), dev[: plan.dev])
        write_manifest(layout.subset(Subset.TEST), test[: plan.test])
        log.info(
            f"The run uses {min(plan.dev, len(dev)):,} of the {len(all_dev):,} dev clips, and "
            f"{min(plan.test, len(test)):,} of the {len(test):,} test clips."
        )

    inputs = [asdict(plan), *map(layout.manifest, ("train", "dev", "test"))]
    outputs = list(map(layout.subset, (Subset.TRAIN, Subset.SMALL_DEV, Subset.TUNING, Subset.TEST)))
    context.run_stage(stage_ids.SUBSETS, inputs, outputs, work)


def _polishes(context: RunContext, plan: AdaptationPlan, untouched: System | None) -> bool:
    """Whether the run polishes the decoder in place of the fine-tuning in its plan."""
    if untouched is None or context.request.recipe or not plan.fine_tunes_before_head:
        return False
    if not _trains_on_plain_text(context) or _began_before_polishing_existed(context):
        return False
    if not should_polish(untouched, context.profile):
        return False
    context.models.clear()  # so that the model is not in memory twice
    if not family_of(load_for_finetuning(untouched.model)).can_punctuate:
        return False
    log.info(
        "The starting model is nearly right already, so the plan changes: only its decoder is fine-tuned, "
        "gently, and it keeps its capitals and punctuation."
    )
    return True


def _trains_on_plain_text(context: RunContext) -> bool:
    """Whether the manifests have lost their capitals and punctuation."""
    return context.training.normalizer.lowercase and context.training.normalizer.strip_punctuation


def _began_before_polishing_existed(context: RunContext) -> bool:
    """Whether an earlier release began to train in this folder. Such a run keeps its plan."""
    done = context.stage_cache
    has_begun = any(stage_ids.preparation_for(method).key in done for method in METHODS.values())
    return has_begun and stage_ids.SHOULD_POLISH.key not in done


def _tune_adapted(context: RunContext, plan: AdaptationPlan, model: Path, lm: Path) -> list[System]:
    """Tune the CTC head alone, if the model has a decoder too, and then the model's default search."""
    dev = context.layout.subset(Subset.TUNING)
    heads = context.run_stage(
        stage_ids.COUNT_HEADS, [model], [], lambda: len(load_for_finetuning(model).heads)
    )
    systems = []
    if heads > 1 and _trains_on_plain_text(context):  # the CTC head writes nothing but plain text
        ctc_head = System(SystemId.CTC_HEAD_LM, model, lm=lm)
        seconds = _CTC_HEAD_TUNING_SHARE * plan.tuning_seconds
        systems.append(stages.tune_system(context, ctc_head, dev, seconds, search="ctc"))
    whole = System(SystemId.ADAPTED_LM, model, lm=lm)
    systems.append(stages.tune_system(context, whole, dev, _ADAPTED_TUNING_SHARE * plan.tuning_seconds))
    return systems


def _train_hmm_if_time_is_left(context: RunContext, plan: AdaptationPlan, model: Path) -> list[System]:
    dev = context.layout.subset(Subset.TUNING)

    def has_time() -> bool:
        costs = plan.costs(context.profile)
        scored = [*read_manifest(dev), *read_manifest(context.layout.subset(Subset.TEST))]
        seconds = costs.hmm_training_seconds(context.profile.seconds) + costs.overhead_seconds
        seconds += costs.hmm_recognition_seconds(total_seconds(scored))
        return context.clock.remaining_seconds > seconds

    is_affordable = context.run_stage(stage_ids.HAS_TIME_FOR_HMM, [model], [], has_time)
    if not (is_affordable and context.request.baselines and context.profile.suits_hmm):
        return []
    return stages.train_baselines(context, [SystemId.HMM], dev)


def _count_run_off_errors(context: RunContext, system: System, clips: int) -> int:
    """Return a system's errors on the first `clips` that the trained systems were tuned on."""
    manifest = context.layout.subset(Subset.RUN_OFF)
    write_manifest(manifest, read_manifest(context.layout.subset(Subset.TUNING))[:clips])
    results = stages.evaluate_system(context, replace(system, id=SystemId.RUN_OFF), manifest)
    return int(read_evaluation(results).scores.errors.sum())


def remark_on_whole_test(context: RunContext, plan: AdaptationPlan, best: System) -> str:
    """Return a remark if the systems were compared on only a part of the test set, or else nothing.

    If there is time, the best system is scored on all of it. The untouched model is too slow for that.
    """
    layout = context.layout
    manifest = layout.manifest("test")
    test_clips = len(context.utterances("test"))
    if test_clips <= plan.test:
        return ""
    remark = f"There was time to compare the systems on {plan.test} of the {test_clips} test utterances."
    if best.model == layout.base_model or not plan.rescores_whole_test(test_clips):
        command = shlex.join(["e2e", "evaluate", str(layout.root), str(manifest), "--out", "RESULT"])
        return f"{remark} To score the best on all: {command}"
    whole = read_evaluation(stages.evaluate_system(context, replace(best, id=SystemId.WHOLE_TEST), manifest))
    metric = whole.scores.metric.name
    interval = format_interval(whole.result[f"{metric}_ci95"])
    return (
        f"{remark} On all, “{best.id.title}” has {whole.scores.rate:.2%} {metric.upper()} "
        f"(95% interval {interval})."
    )

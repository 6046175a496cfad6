"""The stages in which a run that adapts tries the untouched model, makes its plan and picks its clips."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from e2e.data.manifest import Utterance, write_manifest
from e2e.families.registry import family_of
from e2e.hypothesis import split_words
from e2e.pipeline import self_training, stage_ids, stages
from e2e.pipeline.context import RunContext
from e2e.pipeline.costs import MeasuredCosts
from e2e.pipeline.decisions import choose
from e2e.pipeline.dev_scores import recognize_in_order
from e2e.pipeline.evidence import Evidence, fits_memory, measure_encoding_rtf, weight_count
from e2e.pipeline.finetuning import check_disk_space
from e2e.pipeline.layout import Subset
from e2e.pipeline.long_recordings import max_clip_seconds
from e2e.pipeline.plan import DEFAULT_SECONDS, MIN_TEST_WORDS, AdaptationPlan, make_plan
from e2e.pipeline.systems import System, SystemId
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from e2e.training.finetuning import load_for_finetuning
from lm.support.errors import InputError, abbreviated_list

log = logging.getLogger(__name__)

_TRIAL_SHARE = 0.015  # of the time limit, for trying the untouched model on dev
_MAX_TRIAL_CLIPS = 200
_MIN_PASSES_FOR_LARGER_MODEL = 3
_MIN_PASSES_FOR_SELF_TRAINING = 3


def recorded_plan(context: RunContext, is_trained: bool) -> tuple[AdaptationPlan, list[str]]:
    """Return the plan, and the untouched model's texts for the first dev clips.

    They are made once, so that a stopped run resumes with the same. `is_trained` leaves training out.
    """
    layout = context.layout
    request = context.request

    def work() -> dict[str, Any]:
        if layout.model.exists() and not (request.overwrite or is_trained):
            raise InputError(
                f"{layout.model}: was trained with another time limit or other settings. "
                "Name another folder, or add --overwrite."
            )
        plan, texts = _new_plan(context, is_trained)
        return {"plan": asdict(plan), "untouched": texts}

    inputs: list[object] = [
        layout.base_model,
        layout.manifest("train"),
        request.limit_seconds,
        bool(request.recipe),
    ]
    if request.unlabeled:
        inputs.append("unlabeled")
    stored = context.run_stage(stage_ids.PLAN, inputs, [], work)
    plan = AdaptationPlan.from_stored(stored["plan"])
    # These two may be given anew without training again.
    metric = request.metric or plan.choices.metric
    choices = replace(plan.choices, metric=metric, uses_lm=plan.choices.uses_lm or bool(request.lm_text))
    return replace(plan, choices=choices), stored["untouched"]


def write_subsets(context: RunContext, plan: AdaptationPlan, min_dev_clips: int) -> None:
    """Write as much of dev and test as there is time for. A smaller subset is the start of a larger one."""
    layout = context.layout
    dev_clips = max(plan.dev_clips, min_dev_clips)

    def work() -> None:
        dev = _usable_dev(context, load_for_finetuning(layout.base_model))
        write_manifest(layout.subset(Subset.TRAIN), context.profile.utterances)
        write_manifest(layout.subset(Subset.VALIDATION), dev[: plan.validation_clips])
        write_manifest(layout.subset(Subset.TUNING), dev[:dev_clips])
        write_manifest(layout.subset(Subset.TEST), context.shuffled_utterances("test")[: plan.test_clips])

    inputs = [
        plan.validation_clips,
        dev_clips,
        plan.test_clips,
        *map(layout.manifest, ("train", "dev", "test")),
    ]
    outputs = list(map(layout.subset, (Subset.TRAIN, Subset.VALIDATION, Subset.TUNING, Subset.TEST)))
    context.run_stage(stage_ids.SUBSETS, inputs, outputs, work)


def _new_plan(context: RunContext, is_trained: bool) -> tuple[AdaptationPlan, list[str]]:
    request = context.request
    profile = context.profile
    base = load_for_finetuning(context.layout.base_model)
    dev = _usable_dev(context, base)
    texts, untouched_clip_seconds = _try_untouched(context, dev) if base.heads else ([], 0.0)
    evidence = Evidence.gather(base, profile, dev, texts, context.runtime)
    choices = choose(evidence, profile, has_lm_text=bool(request.lm_text))
    if request.recipe or is_trained:  # whose model may have a CTC head
        choices = replace(choices, methods=[], uses_lm=True, saves_memory=False)
    costs = MeasuredCosts(
        untouched_clip_seconds=untouched_clip_seconds,
        encoding_rtf=measure_encoding_rtf(base, profile, context.training_runtime),
        mean_clip_seconds=profile.mean_clip_seconds,
        million_weights=weight_count(base) / 1e6,
    )
    test_words = [len(split_words(each.text)) for each in context.shuffled_utterances("test")]
    elapsed = context.clock.elapsed_seconds
    planned = partial(
        make_plan,
        request.limit_seconds,
        elapsed,
        choices,
        costs,
        profile,
        dev_clips=len(dev),
        test_words=test_words,
        is_on_cpu=context.runtime.device_type == "cpu",
    )
    plan = planned()
    if not is_trained and _should_self_train(context, plan):
        plan = planned(self_training_share=self_training.SHARE_OF_TRAINING)
    check_disk_space(context, plan, base)

    _warn_of_long_clips(context, base)
    if evidence.error_rate is not None:
        unit = "characters" if profile.is_spaceless else "words"
        finding = f"The untouched model gets {evidence.error_rate:.0%} of the {unit} wrong"
        log.info(" ".join([f"{finding} in {len(texts):,} dev clips.", *choices.explain()]))
    if (request.metric or choices.metric) == "cer":
        log.info("Systems are chosen and compared by their character errors. --metric wer counts words.")
    log.info(plan.describe(profile, elapsed, test_words))
    if sum(test_words[: plan.test_clips]) < min(MIN_TEST_WORDS, sum(test_words)):
        log.warning(
            f"On this machine, --time is too short to test on {MIN_TEST_WORDS:,} words, so the error rates "
            "will have wider confidence intervals."
        )
    _suggest_larger_model(context, plan, base)
    return plan, texts


def _should_self_train(context: RunContext, plan: AdaptationPlan) -> bool:
    """Whether to learn from unlabelled audio. A project's own is used only if its transcripts leave time."""
    if not context.unlabeled:
        return False
    if plan.choices.is_nearly_right:
        log.info("The model already makes too few errors to gain from its own labels, so they are not used.")
        return False
    if context.request.unlabeled or (plan.stages and plan.stages[0].passes >= _MIN_PASSES_FOR_SELF_TRAINING):
        return True
    log.info("All the time goes to the checked segments. With more --time, the unchecked ones are used too.")
    return False


def _usable_dev(context: RunContext, base: TorchRecognizer) -> list[Utterance]:
    max_seconds = max_clip_seconds(base)
    dev = [each for each in context.shuffled_utterances("dev") if (each.duration or 0) <= max_seconds]
    if not dev:
        raise InputError(
            f"{context.layout.manifest('dev')}: every clip is too long. Cut them with e2e align."
        )
    return dev


def _try_untouched(context: RunContext, dev: Sequence[Utterance]) -> tuple[list[str], float]:
    """Return the untouched model's texts for the first dev clips, and its time for one clip."""
    manifest = context.layout.subset(Subset.TRIAL)
    write_manifest(manifest, dev[:_MAX_TRIAL_CLIPS])
    recognizer = stages.open_system(context, System(SystemId.UNTOUCHED, context.layout.base_model))
    log.info(f"Recognition runs {recognizer.describe_runtime()}.")
    seconds = _TRIAL_SHARE * (context.request.limit_seconds or DEFAULT_SECONDS)
    return recognize_in_order(recognizer, manifest, seconds)


def _warn_of_long_clips(context: RunContext, base: TorchRecognizer) -> None:
    utterances = [*context.profile.utterances, *context.utterances("dev")]
    if too_long := [each.id for each in utterances if (each.duration or 0) > base.longest_seconds]:
        log.warning(
            f"The model takes at most {base.longest_seconds:g} s of audio at once, so longer clips are left "
            f"out of training and tuning ({len(too_long):,}): {abbreviated_list(too_long)}. Cut them with "
            "e2e align."
        )
    if limit := family_of(base).max_text_tokens(base):
        utterances += context.utterances("test")
        long_texts = (each for each in utterances if len(each.text.encode()) >= limit)  # a token has a byte
        if too_long := [each.id for each in long_texts if len(base.tokenizer.encode(each.text)) > limit]:
            log.warning(
                f"The decoder writes at most {limit} tokens, and the transcripts of {len(too_long)} "
                f"clips have more ({abbreviated_list(too_long)}). Only a CTC head can learn from them or "
                "write them in full. Cut them with e2e align."
            )


def _suggest_larger_model(context: RunContext, plan: AdaptationPlan, base: TorchRecognizer) -> None:
    larger = family_of(base).larger_model(base)
    if not (larger and plan.stages) or plan.stages[0].method.freezes_encoder:
        return
    name, slowness = larger
    pass_seconds = (
        slowness
        * plan.choices.pass_cost(plan.stages[0].method)
        * plan.costs.encoding_rtf
        * context.profile.seconds
    )
    other_work = slowness * (plan.untouched_test_seconds + plan.testing_seconds)
    passes = (plan.seconds - context.clock.elapsed_seconds - other_work) / pass_seconds
    if passes >= _MIN_PASSES_FOR_LARGER_MODEL and fits_memory(slowness * weight_count(base), context.runtime):
        log.info(f"A larger model would fit this time too, and is usually more accurate: --from {name}")

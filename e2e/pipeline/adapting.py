"""A run that adapts a pretrained model, and keeps whichever system then does best on the dev set.

The untouched model is tested first. That is the cost that is hardest to foresee, and training then gets all
the time that is left, less an estimate of the quick stages after it.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace

from e2e.data.manifest import read_manifest
from e2e.evaluation.scoring.bootstrap import gain_holds
from e2e.pipeline import released_runs, self_training, stage_ids, stages
from e2e.pipeline.base_model import copy_base_model
from e2e.pipeline.conclusion import conclude
from e2e.pipeline.context import RunContext
from e2e.pipeline.costs import CostModel
from e2e.pipeline.decisions import MOSTLY_WRONG_ERROR_RATE, replaces
from e2e.pipeline.dev_scores import count_errors, dev_errors, fit_calibration, recognize_in_order
from e2e.pipeline.finetuning import Training, finetune, self_training_settings, write_history
from e2e.pipeline.layout import Subset
from e2e.pipeline.lm_tuning import with_lm_if_it_helps
from e2e.pipeline.plan import AdaptationPlan
from e2e.pipeline.planning import recorded_plan, write_subsets
from e2e.pipeline.profile import total_seconds
from e2e.pipeline.result import RunResult
from e2e.pipeline.systems import Candidate, System, SystemId
from e2e.search.settings import SearchSettings
from e2e.training.finetuning import load_for_finetuning

log = logging.getLogger(__name__)


def adapt_pretrained(context: RunContext, start: str) -> RunResult:
    """Run all the stages that follow the preparation of the corpus, starting from the model `start`."""
    layout = context.layout
    copy_base_model(context, start)
    trainings: list[Training] = []
    if released_runs.has_released_training(context):
        if result := released_runs.finished_result(context):
            return result
        trainings = released_runs.resume_training(context)
    plan, untouched_texts = recorded_plan(context, is_trained=bool(trainings))
    context.clock.limit_seconds = round(plan.seconds)
    context.metric = plan.choices.metric
    write_subsets(context, plan, min_dev_clips=len(untouched_texts))

    untouched = [System(SystemId.UNTOUCHED, layout.base_model)] if untouched_texts else []
    for system in untouched:
        stages.evaluate_system(context, system, layout.subset(Subset.TEST))
    trainings = trainings or finetune(context, plan)

    trained = System(SystemId.ADAPTED, trainings[-1].model)
    started = context.clock.elapsed_seconds
    plain = Candidate(
        trained, dev_errors(context, stage_ids.SCORE_ON_DEV, trained, layout.subset(Subset.TUNING))
    )
    clip_seconds = (context.clock.elapsed_seconds - started) / len(plain.errors)
    if plan.self_training_seconds and (self_trained := _self_trained(context, plan, plain)):
        plain, training = self_trained
        trainings = [*trainings, training]
    best = with_lm_if_it_helps(context, plan, plain, clip_seconds)
    _save_calibrated(context, best.system, trainings)
    adapted = {each.system.id: replace(each.system, model=layout.model) for each in (plain, best)}
    for system in adapted.values():
        stages.evaluate_system(context, system, layout.subset(Subset.TEST))
    best = replace(best, system=adapted[best.system.id])

    baselines = _train_hmm_if_it_may_win(context, best)
    for baseline in baselines:
        stages.evaluate_system(context, baseline, layout.subset(Subset.TEST))
        if baseline.dev_errors is not None and replaces(best.errors, baseline.dev_errors, needs_proof=True):
            best = Candidate(baseline, baseline.dev_errors)
    chosen = best.system
    if untouched and not _beats_untouched(context, plan, best, untouched_texts):
        chosen = untouched[0]

    chosen = _with_settings_file(context, chosen)
    tested = [
        chosen if each.id is chosen.id else each for each in (*untouched, *adapted.values(), *baselines)
    ]
    seconds = sum(training.seconds for training in trainings)
    return conclude(context, chosen, tested, _remark_on_test_size(context, plan), seconds)


def _self_trained(
    context: RunContext, plan: AdaptationPlan, teacher: Candidate
) -> tuple[Candidate, Training] | None:
    """Go on training with pseudo-labels. Returns the new system and its training, if it gains on dev."""
    layout = context.layout
    recipe, config_for = self_training_settings(context, plan, teacher.system.model)
    result = self_training.self_train(
        context,
        teacher.system,
        teacher.errors,
        recipe=recipe,
        config_for=config_for,
        seconds=plan.self_training_seconds,
        validation=layout.subset(Subset.VALIDATION),
        dev=layout.subset(Subset.TUNING),
    )
    if result is None:
        return None
    student, errors, seconds = result
    return Candidate(student, errors), Training(student.model.parent, seconds)


def _save_calibrated(context: RunContext, system: System, trainings: Sequence[Training]) -> None:
    """Write the run's own model: the trained one, with confidences that suit the `system` on dev."""
    layout = context.layout
    dev = layout.subset(Subset.TUNING)

    def work() -> None:
        calibration = fit_calibration(context, system, dev)
        context.models.clear()
        recognizer = load_for_finetuning(system.model)
        recognizer.calibration = calibration
        write_history(layout.history, trainings)
        recognizer.save(layout.model)

    inputs = [system.model, system.config, system.lm, dev]
    context.run_stage(stage_ids.CALIBRATE, inputs, [layout.model], work)


def _train_hmm_if_it_may_win(context: RunContext, best: Candidate) -> list[System]:
    """Train the HMM only where the adapted model is still mostly wrong, and there is time left."""
    dev = context.layout.subset(Subset.TUNING)
    if not (context.request.baselines and context.profile.suits_hmm):
        return []

    def may_win() -> bool:
        costs = CostModel(context.profile)
        utterances = read_manifest(dev)
        scored = [*utterances, *read_manifest(context.layout.subset(Subset.TEST))]
        seconds = costs.hmm_training_seconds(context.profile.seconds) + costs.overhead_seconds
        seconds += costs.hmm_recognition_seconds(total_seconds(scored))
        length = sum(len(each.text.split() if context.metric == "wer" else each.text) for each in utterances)
        is_mostly_wrong = int(best.errors.sum()) > MOSTLY_WRONG_ERROR_RATE * length
        return is_mostly_wrong and context.clock.remaining_seconds > seconds

    if not context.run_stage(stage_ids.HMM_MAY_WIN, [best.system.model], [], may_win):
        return []
    return stages.train_baselines(context, [SystemId.HMM], dev)


def _beats_untouched(context: RunContext, plan: AdaptationPlan, best: Candidate, texts: list[str]) -> bool:
    """Compare with the untouched model's `texts` for the first dev clips, and if need be for more."""
    layout = context.layout
    dev = layout.subset(Subset.TUNING)
    errors, _ = count_errors(context, dev, texts)
    if len(errors) < len(best.errors) and not gain_holds(errors, best.errors[: len(errors)]):
        is_ahead = best.errors[: len(errors)].sum() < errors.sum() and not plan.choices.is_nearly_right

        def work() -> list[str]:
            if is_ahead and context.clock.remaining_seconds < plan.costs.file_seconds:
                log.info("There is no time left for that, and the adapted model is ahead.")
                return []
            recognizer = stages.open_system(context, System(SystemId.UNTOUCHED, layout.base_model))
            seconds = context.clock.remaining_seconds - plan.costs.file_seconds
            return recognize_in_order(recognizer, dev, seconds, skipped=len(texts))[0]

        more = context.run_stage(stage_ids.RUN_OFF, [layout.base_model, dev], [], work)
        errors, _ = count_errors(context, dev, texts + more)
    return replaces(errors, best.errors, needs_proof=plan.choices.is_nearly_right)


def _with_settings_file(context: RunContext, system: System) -> System:
    """Give an untuned system a file of its settings, which best.json has to name."""
    if system.config:
        return system
    path = context.layout.tuned_settings(system.id)
    context.run_stage(stage_ids.settings_of(system.id), [], [path], lambda: SearchSettings().save(path))
    return replace(system, config=path)


def _remark_on_test_size(context: RunContext, plan: AdaptationPlan) -> str:
    clips = len(context.utterances("test"))
    if plan.test_clips >= clips:
        return ""
    return (
        f"There was time to compare the systems on a random {plan.test_clips:,} of the {clips:,} test clips."
    )

"""Building and tuning n-gram LMs after adaptation, and keeping the one that helps most on dev."""

import logging
from pathlib import Path
from typing import Any

from e2e.pipeline import stage_ids, stages
from e2e.pipeline.context import RunContext
from e2e.pipeline.decisions import best_on_dev, replaces
from e2e.pipeline.layout import Subset
from e2e.pipeline.lm_text import LmText
from e2e.pipeline.plan import AdaptationPlan
from e2e.pipeline.systems import Candidate, System, SystemId
from e2e.recognizers.neural import NeuralRecognizer
from lm.support.errors import InputError

log = logging.getLogger(__name__)

# Shares of the time that is left for tuning.
_CTC_HEAD_SHARE = 0.25
_LAST_SEARCH_SHARE = 0.5  # since tuning can overrun by two trials

# Where tuning starts.
_CHARACTER_LM_WEIGHTS = {"lm_weight": 0.65, "length_bonus": 1.5}
_JOINT_WORD_LM_WEIGHTS = {"ctc_weight": 0.5, "lm_weight": 0.3}  # the decoder is no better than the head
_JOINT_CHARACTER_LM_WEIGHTS = {"ctc_weight": 0.6, "lm_weight": 0.5, "length_bonus": 1.4}

# How often the joint search with an LM has to decode dev and test, at least.
_JOINT_DEV_PASSES = 3  # a trial with the LM, one without, and the calibration
_JOINT_TEST_PASSES = 2  # with the LM and without


def with_lm_if_it_helps(
    context: RunContext, plan: AdaptationPlan, without_lm: Candidate, clip_seconds: float
) -> Candidate:
    """Tune the searches with an LM if the plan has one, and return the best or else `without_lm`.

    `clip_seconds` is the time that `without_lm` took for a dev clip.
    """
    if not (plan.choices.uses_lm and without_lm.errors.any()):
        return without_lm
    model = without_lm.system.model
    dev = context.layout.subset(Subset.TUNING)
    text = stages.lm_text(context, context.layout.base_model)
    word_lm = stages.build_word_lm(context, text, model_has_pieces=False)
    heads = context.run_stage(
        stage_ids.HEADS_FOR_LM, [model, word_lm], [], lambda: _heads_for_lm(context, model, word_lm)
    )
    is_plain_text = context.normalizer.lowercase and context.normalizer.strip_punctuation
    is_joint = "ctc" in heads and len(heads) > 1
    distrusts_decoder = is_joint and plan.choices.is_mostly_wrong

    def tune(system: System, share: float, initial: dict[str, float], **settings: Any) -> System:
        seconds_left = min(2 * plan.tuning_seconds, context.clock.remaining_seconds - plan.testing_seconds)
        return stages.tune_system(context, system, dev, share * seconds_left, initial=initial, **settings)

    # The CTC search is quick, so it comes first. Beside a decoder, the CTC head writes only plain text.
    tuned = []
    if is_plain_text and distrusts_decoder:
        tuned.append(tune(System(SystemId.CTC_HEAD_LM, model, lm=word_lm), _CTC_HEAD_SHARE, {}, search="ctc"))
    tries_characters = is_plain_text and (distrusts_decoder or heads == ["ctc"])
    if tries_characters and (character_lm := _character_lm(context, text, model)):
        system = System(SystemId.CTC_HEAD_CHARACTER_LM, model, lm=character_lm)
        tuned.append(tune(system, _CTC_HEAD_SHARE, _CHARACTER_LM_WEIGHTS, search="ctc"))

    if is_joint and tuned:
        lm = best_on_dev(tuned).lm
        if _has_time_for_joint_search(context, plan, [model, lm], clip_seconds):
            weights = _JOINT_WORD_LM_WEIGHTS if lm == word_lm else _JOINT_CHARACTER_LM_WEIGHTS
            tuned.append(tune(System(SystemId.ADAPTED_LM, model, lm=lm), _LAST_SEARCH_SHARE, weights))
    elif heads:
        weights = _JOINT_WORD_LM_WEIGHTS if distrusts_decoder else {}
        tuned.append(tune(System(SystemId.ADAPTED_LM, model, lm=word_lm), _LAST_SEARCH_SHARE, weights))

    best = without_lm
    for system in reversed(tuned):  # so that a tie goes to the quicker search
        # An LM nearly always helps a CTC head, which knows no words. A decoder has an LM of its own.
        needs_proof = "ctc" not in heads or system.has_lm_weight_zero
        errors = system.dev_errors
        if errors is not None and replaces(best.errors, errors, needs_proof):
            best = Candidate(system, errors)
    if best is without_lm:
        log.info("The language model gives no clear gain on dev, so the run goes on without it.")
    return best


def _open_network(context: RunContext, model: Path) -> NeuralRecognizer:
    """Return the trained model from the run's cache, which tuning uses too."""
    recognizer = context.models.recognizer(model)
    assert isinstance(recognizer, NeuralRecognizer)
    return recognizer


def _heads_for_lm(context: RunContext, model: Path, lm: Path) -> list[str]:
    """Return the names of the model's heads, or none if its search cannot use the LM."""
    recognizer = _open_network(context, model)
    try:
        recognizer.resolve(recognizer.settings.updated(lm=lm))
    except InputError as error:
        log.info(error)
        return []
    return list(recognizer.heads)


def _character_lm(context: RunContext, text: LmText, model: Path) -> Path | None:
    """Build a character LM, if the CTC head writes characters and the text lacks many of dev's words."""
    if context.profile.is_spaceless:  # its main LM is over characters already
        return None
    dev = context.layout.subset(Subset.TUNING)
    path = context.layout.character_lm

    def is_needed() -> bool:
        spellings = _open_network(context, model).heads["ctc"].vocabulary.spellings
        labels = [spelling.decode(errors="replace") for spelling in spellings]
        return " " in labels and max(map(len, labels)) == 1 and text.needs_subword_lm(dev)

    if not context.run_stage(stage_ids.NEEDS_CHARACTER_LM, [model, *text.paths, dev], [], is_needed):
        return None
    inputs = [text.normalizer.stage_input, *text.paths]
    context.run_stage(
        stage_ids.CHARACTER_LM, inputs, [path], lambda: text.character_ngram_with_spaces().save(path)
    )
    return path


def _has_time_for_joint_search(
    context: RunContext, plan: AdaptationPlan, inputs: list[Path | None], clip_seconds: float
) -> bool:
    """Whether the decoder can be tuned with an LM too, and then tested, within the time limit."""

    def work() -> bool:
        clips = _JOINT_DEV_PASSES * plan.dev_clips + _JOINT_TEST_PASSES * plan.test_clips
        if context.clock.remaining_seconds >= clips * clip_seconds:
            return True
        log.info("There is no time to try the decoder with a language model too, as its search is slow.")
        return False

    return context.run_stage(stage_ids.TIME_FOR_JOINT_SEARCH, inputs, [], work)

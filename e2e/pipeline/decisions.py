"""What a run decides from its evidence and its results on the dev set. Nothing here looks at the test set."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from e2e.evaluation.scoring.bootstrap import gain_holds
from e2e.pipeline.evidence import Evidence
from e2e.pipeline.methods import CTC_HEAD, ENCODER, JOINT, POLISH, WHOLE_MODEL, AdaptationMethod
from e2e.pipeline.profile import CorpusProfile
from e2e.pipeline.systems import System, SystemId

MOSTLY_WRONG_ERROR_RATE = 0.5
_NEARLY_RIGHT_ERROR_RATE = 0.12
_COSTLY_TOKENS_PER_LETTER = 1.5  # from here on, a decoder spells most letters byte by byte
_MAX_ALPHABET_LETTERS = (
    400  # a script with more, such as Chinese, has too few examples of each for a new head
)
_MIN_REPEATED_TEXT_FOR_LM = 1 / 3
_MERGED_PASS_COST = 0.65
_COMBINATION_MAX_ERROR_RATIO = 1.4  # a system with this many times the other's errors can still correct it


@dataclass(frozen=True, kw_only=True)
class Choices:
    """What a run that adapts will train and try. stages.json stores these fields by name.

    Attributes:
        methods: The names of the adaptation methods, in their order. There are none if the user chose.
        metric: ``wer`` or ``cer``, unless the user chose.
        uses_lm: Whether an n-gram LM is built and tuned.
        is_nearly_right: Whether the untouched model is so good that an adapted one has to prove its gain.
        is_mostly_wrong: Whether the model has to learn the language, and so should trust its CTC head.
        saves_memory: Whether LoRA adapters learn in place of the pretrained weights.
        merges_frames: Whether fine-tuning the whole model merges similar frames.
    """

    methods: Sequence[str]
    metric: str = "wer"
    uses_lm: bool = False
    is_nearly_right: bool = False
    is_mostly_wrong: bool = False
    saves_memory: bool = False
    merges_frames: bool = False

    def pass_cost(self, method: AdaptationMethod) -> float:
        """Return the method's `pass_cost`, less what merging frames saves."""
        return method.pass_cost * (_MERGED_PASS_COST if self.merges_frames and method is WHOLE_MODEL else 1)

    def explain(self) -> list[str]:
        """Return a sentence for each choice that is not the usual one."""
        sentences = []
        if self.is_mostly_wrong:
            sentences.append("The model has to learn this language or its spelling.")
        if ENCODER.name in self.methods:
            sentences.append("Its decoder would have to write this script byte by byte, which is slow.")
        if self.is_nearly_right:
            sentences.append(
                "That is nearly right, so it is trained gently, and replaced only if dev shows a clear gain."
            )
        if self.saves_memory:
            sentences.append("There is too little memory to train all its weights, so it gets LoRA adapters.")
        return sentences


def choose(evidence: Evidence, profile: CorpusProfile, has_lm_text: bool) -> Choices:
    """Decide what to train. A CTC head and an LM cost time, so they need a reason."""
    is_mostly_wrong = evidence.lacks_language or (evidence.error_rate or 0) > MOSTLY_WRONG_ERROR_RATE
    # Such a model has more to lose by learning to write plain text than the corpus can teach it.
    is_nearly_right = (
        evidence.can_polish
        and not (is_mostly_wrong or profile.has_closed_vocabulary or profile.is_spaceless)
        and evidence.max_error_rate is not None
        and evidence.max_error_rate <= _NEARLY_RIGHT_ERROR_RATE
    )
    methods = [POLISH] if is_nearly_right else _methods(evidence, profile, is_mostly_wrong)
    has_ctc_head = evidence.has_ctc_head or any(method.trains_ctc for method in methods)
    return Choices(
        methods=[method.name for method in methods],
        metric="cer" if is_mostly_wrong or profile.is_spaceless else "wer",
        uses_lm=has_lm_text or has_ctc_head or evidence.repeated_text_share >= _MIN_REPEATED_TEXT_FOR_LM,
        is_nearly_right=is_nearly_right,
        is_mostly_wrong=is_mostly_wrong,
        saves_memory=not (evidence.fits_memory or methods[0].freezes_encoder),
        merges_frames=evidence.merges_frames and methods[0] is WHOLE_MODEL,
    )


def _methods(evidence: Evidence, profile: CorpusProfile, is_mostly_wrong: bool) -> list[AdaptationMethod]:
    if not evidence.can_train_encoder:
        return [CTC_HEAD]
    if not evidence.can_train_head:
        return [WHOLE_MODEL]
    is_costly = evidence.tokens_per_letter >= _COSTLY_TOKENS_PER_LETTER
    if is_mostly_wrong and is_costly and len(profile.alphabet) <= _MAX_ALPHABET_LETTERS:
        return [ENCODER, CTC_HEAD]
    if is_mostly_wrong or evidence.has_ctc_head or not evidence.has_decoder:
        return [JOINT, CTC_HEAD]
    return [WHOLE_MODEL, CTC_HEAD] if profile.has_closed_vocabulary else [WHOLE_MODEL]


def replaces(errors: np.ndarray, new_errors: np.ndarray, needs_proof: bool) -> bool:
    """Whether a system with `new_errors` on dev replaces one with `errors`, on the clips that both have.

    If it `needs_proof`, its gain must hold when dev is resampled. Otherwise it is enough that it is no worse.
    """
    clips = min(len(errors), len(new_errors))
    if needs_proof:
        return gain_holds(errors[:clips], new_errors[:clips])
    return bool(new_errors[:clips].sum() <= errors[:clips].sum())


def best_on_dev(systems: Sequence[System]) -> System:
    """Return the system with the fewest dev errors, and of equals the first.

    Two systems that were tuned on a longer and a shorter start of the dev set are compared on the shorter.
    """
    best = systems[0]
    for system in systems[1:]:
        best_errors = best.dev_errors
        errors = system.dev_errors
        if errors is None:
            continue
        if best_errors is None or errors[: len(best_errors)].sum() < best_errors[: len(errors)].sum():
            best = system
    return best


def hmm_to_combine_with(network: System, baselines: Sequence[System]) -> System | None:
    """Return the best HMM if a combination is worth trying: both make errors, and neither is far better."""
    hmms = [system for system in baselines if system.id in (SystemId.HMM, SystemId.HYBRID_HMM)]
    hmm = best_on_dev(hmms) if hmms else None
    if hmm is None or hmm.dev_errors is None or network.dev_errors is None:
        return None
    fewer, more = sorted([network.dev_errors.sum(), hmm.dev_errors.sum()])
    chance_margin = 2 * math.sqrt(more)  # two standard deviations of a count
    if fewer == 0 or more > _COMBINATION_MAX_ERROR_RATIO * fewer + chance_margin:
        return None
    return hmm

"""The adaptation methods that a run chooses from: the recipe, the schedule and the cost of each."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any


@dataclass(frozen=True, kw_only=True)
class AdaptationMethod:
    """How a run uses one of the ``adapt`` recipes."""

    name: str
    """The name of its folder, and of its stages in stages.json."""
    title: str
    """What the console says that the run is doing."""
    recipe: str
    options: Mapping[str, Any] = field(default_factory=dict)
    """The run's changes to the recipe, by dotted key. The user's own options beat them."""
    pass_cost: float
    """The time of one training pass, as a multiple of the time to encode the same audio."""
    caching_cost: float = 0.0
    """The same for the work before the first pass, if the method trains on the encoder's cached output."""
    max_passes: int
    """The most passes over the corpus. Each speed-perturbed copy counts as one."""
    max_speeds: int = 7
    """The most speed-perturbed copies of the corpus, the original among them."""
    share_before_head: float = 0.85
    """Its share of the training time when `CTC_HEAD` follows it."""
    trains_ctc: bool = False
    drops_decoder: bool = False
    needs_punctuated_text: bool = False
    """Whether it trains on transcripts that the untouched model has put into its own written style."""

    @property
    def freezes_encoder(self) -> bool:
        return self.caching_cost > 0


_INTERPOLATION_BY_DEV = {"model.adaptation.keep": "auto"}

WHOLE_MODEL = AdaptationMethod(
    name="all",
    title="Fine-tuning the whole model",
    recipe="adapt/all",
    options=_INTERPOLATION_BY_DEV,
    pass_cost=3.6,
    max_passes=18,
)
JOINT = replace(
    WHOLE_MODEL,
    name="joint",
    title="Fine-tuning the whole model together with a CTC head over your letters",
    options=_INTERPOLATION_BY_DEV | {"model.objective.ctc_weight": 0.5},
    pass_cost=4.0,
    max_passes=42,
    trains_ctc=True,
)
ENCODER = replace(
    JOINT,
    name="encoder",
    title="Fine-tuning the encoder with a CTC head over your letters, in place of the decoder",
    options={},
    pass_cost=3.2,
    drops_decoder=True,
)
POLISH = AdaptationMethod(
    name="polish",
    title="Fine-tuning the decoder on punctuated transcripts",
    recipe="adapt/polish",
    pass_cost=0.6,
    caching_cost=1.6,
    max_passes=3,
    max_speeds=1,
    needs_punctuated_text=True,
)
CTC_HEAD = AdaptationMethod(
    name="head",
    title="Training a CTC head on the frozen encoder",
    recipe="adapt/head",
    pass_cost=0.15,
    caching_cost=1.0,
    max_passes=60,
    trains_ctc=True,
)

METHODS = {method.name: method for method in (WHOLE_MODEL, JOINT, ENCODER, POLISH, CTC_HEAD)}

LOW_MEMORY_OPTIONS = {"model.adaptation.way": "lora", "model.gradient_checkpointing": True}
"""The changes to a method that trains the encoder, where the optimiser's state would not fit the memory."""

FEW_PASSES_OPTIONS = {"model.adaptation.few_passes": True}
"""The changes to `WHOLE_MODEL` for Whisper on a CPU that has time for under `FEW_PASSES_LIMIT` passes."""
FEW_PASSES_LIMIT = 2

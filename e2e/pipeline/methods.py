"""The adaptation methods that a run chooses from: the schedule and the cost of each."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class AdaptationMethod:
    """How a run uses one of the ``adapt`` recipes."""

    name: str
    """The name of its recipe, of its folder, and of its stages in stages.json."""
    title: str
    """What the console says that the run is doing."""
    freezes_encoder: bool
    """Whether it trains on the encoder's cached output, which has to be computed first."""
    pass_cost: float
    """The time of one training pass over the corpus, as a multiple of the time to encode the corpus."""
    max_passes: int
    """The most passes over the corpus. Each speed-perturbed copy counts as one."""
    max_speeds: int
    """The most speed-perturbed copies of the corpus, the original among them."""
    max_batch_seconds: int
    time_share: float = 1.0
    """Its share of the training time when another method follows."""
    wise_ft_weight: float | None = None
    """The weight of the pretrained model in the saved one (WiSE-FT, Wortsman et al., 2022). It undoes the
    overfitting that sets in within a pass or two of a small corpus. None leaves it to the recipe."""
    needs_punctuated_text: bool = False
    """Whether it trains on transcripts that the untouched model has put into its own written style."""

    @property
    def recipe(self) -> str:
        return f"adapt/{self.name}"


WHOLE_MODEL = AdaptationMethod(
    name="all",
    title="Fine-tuning the whole model",
    freezes_encoder=False,
    pass_cost=4.0,
    max_passes=6,
    max_speeds=3,
    max_batch_seconds=30,
    time_share=0.85,
    wise_ft_weight=0.4,
)
DECODER = AdaptationMethod(
    name="decoder",
    title="Fine-tuning the decoder",
    freezes_encoder=True,
    pass_cost=0.6,
    max_passes=6,
    max_speeds=3,
    max_batch_seconds=80,
    time_share=0.7,
    wise_ft_weight=0.4,
)
POLISH = AdaptationMethod(
    name="polish",
    title="Fine-tuning the decoder on punctuated transcripts",
    freezes_encoder=True,
    pass_cost=0.6,
    max_passes=3,
    max_speeds=1,
    max_batch_seconds=80,
    time_share=0.7,
    needs_punctuated_text=True,
)
CTC_HEAD = AdaptationMethod(
    name="head",
    title="Training a CTC head on the frozen encoder",
    freezes_encoder=True,
    pass_cost=0.15,
    max_passes=60,
    max_speeds=7,
    max_batch_seconds=80,
)

METHODS = {method.name: method for method in (WHOLE_MODEL, DECODER, POLISH, CTC_HEAD)}
"""By the names that `Family.adaptation_methods` returns."""

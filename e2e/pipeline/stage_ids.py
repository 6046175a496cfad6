"""The stages of a run: the key under which stages.json records each, and what the console calls it."""

from dataclasses import dataclass, replace

from e2e.evaluation.progress import format_duration
from e2e.pipeline.methods import AdaptationMethod
from e2e.pipeline.systems import System, SystemId


@dataclass(frozen=True)
class StageId:
    key: str
    """Released runs store it, so it must not change."""
    title: str | None = None
    """None for a stage that only records a quick decision, and is not announced."""

    def lasting(self, seconds: float) -> "StageId":
        """Return this stage with its time limit in the title."""
        return replace(self, title=f"{self.title} for up to {format_duration(seconds)}")


# Both kinds of run.
PREPARE = StageId("prepare", "Checking the corpus, and writing its train, dev and test sets")
WORD_LM = StageId("language model", "Building an n-gram language model (LM)")
PSEUDO_LABEL = StageId("pseudo-labels", "Transcribing the unlabelled audio, for pseudo-labels")
SELF_TRAIN = StageId("self-train", "Training on the transcripts and the confident pseudo-labels")
SCORE_SELF_TRAINED = StageId("score self-trained on dev", "Scoring the self-trained model on the dev set")

# A run from scratch.
CHECK_TEACHER = StageId("check teacher", "Trying the teacher on a few dev clips")
TEACHER_LABELS = StageId("teacher's labels", "Transcribing the unlabelled audio with the teacher")
CHOOSE_RECIPE = StageId("recipe", "Choosing a network to suit the corpus")
TRAINING_TIME = StageId("time")
TRAIN = StageId("train", "Training the network")
COPY_HYBRID_HMM = StageId("copy hybrid HMM")
NEEDS_PIECE_LM = StageId("new words")
PIECE_LM = StageId("piece LM", "Building a subword language model, for words that the text lacks")

# A run that adapts.
COPY_BASE_MODEL = StageId("pretrained model", "Copying the starting model into the run's folder")
PLAN = StageId("adaptation plan", "Trying the model on a few dev clips, to plan the run")
SUBSETS = StageId("parts")
DROP_DECODER = StageId("encoder alone")
USER_RECIPE_TIME = StageId("make ready for recipe")
TRAIN_USER_RECIPE = StageId("train recipe", "Training with your recipe")
SCORE_ON_DEV = StageId("score on dev", "Scoring the trained model on the dev set")
HEADS_FOR_LM = StageId("heads for the LM")
NEEDS_CHARACTER_LM = StageId("needs character LM")
CHARACTER_LM = StageId("character LM", "Building a character language model, for out-of-vocabulary words")
TIME_FOR_JOINT_SEARCH = StageId("time for the joint search")
CALIBRATE = StageId("calibrate", "Calibrating the confidences on the dev set, and saving the model")
HMM_MAY_WIN = StageId("HMM may win")
RUN_OFF = StageId("run-off", "Scoring the untouched model on more dev clips, to be sure of the choice")
RELEASED_PLAN = StageId("plan")
RESUME_RELEASED = StageId("train as released", "Finishing the training that an earlier release began")

_TUNING_KEYS = {
    SystemId.BEAM_WORD_LM: "tune",
    SystemId.BEAM_PIECE_LM: "tune piece LM",
    SystemId.NETWORK_AND_HMM: "tune both",
    SystemId.CTC_HEAD_LM: "tune the head",
    SystemId.CTC_HEAD_CHARACTER_LM: "tune character LM",
    SystemId.ADAPTED_LM: "tune",
    SystemId.HMM: "tune HMM",
    SystemId.HYBRID_HMM: "tune hybrid HMM",
    SystemId.DTW: "tune DTW",
}


def preparation_for(method: AdaptationMethod) -> StageId:
    title = None
    if method.needs_punctuated_text:
        title = "Caching the encoder's output, and punctuating the training transcripts"
    elif method.freezes_encoder:
        title = "Caching the encoder's output for the training audio"
    return StageId(f"make ready for {method.name}", title)


def training_with(method: AdaptationMethod) -> StageId:
    return StageId(f"train {method.name}", method.title)


def training_of(baseline: SystemId) -> StageId:
    return StageId(f"train {baseline.key}", f"Training {baseline.description} ({baseline.title})")


def tuning_of(system: SystemId) -> StageId:
    return StageId(_TUNING_KEYS[system], f"Tuning “{system.title}” on the dev set: {system.description}")


def settings_of(system: SystemId) -> StageId:
    return StageId(f"settings of {system.key}")


def evaluation_of(system: System) -> StageId:
    description = system.id.description if system.title == system.id.title else "its tuned search has no LM"
    return StageId(f"evaluate {system.id.key}", f"Testing “{system.title}”: {description}")

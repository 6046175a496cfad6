"""`RunContext`: what the stages of one run share."""

import logging
import math
import random
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from e2e.data.manifest import Utterance, read_manifest
from e2e.evaluation.progress import format_duration
from e2e.pipeline.clock import Clock
from e2e.pipeline.layout import RunLayout
from e2e.pipeline.model_cache import ModelCache
from e2e.pipeline.profile import CorpusProfile
from e2e.pipeline.request import RunRequest
from e2e.pipeline.stage_cache import Result, StageCache
from e2e.pipeline.stage_ids import StageId
from e2e.pipeline.unlabeled import UnlabeledAudio, find_unlabeled
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from e2e.recognizers.loading import load_normalizer
from e2e.runtime import AUTO, Runtime
from e2e.text.normalizer import Normalizer
from e2e.training.config import FitConfig
from e2e.training.finetuning import load_for_finetuning
from lm.support.errors import InputError
from lm.support.hub import is_pretrained

log = logging.getLogger(__name__)

_KEEP_PUNCTUATION = {"model.normalizer.lowercase": False, "model.normalizer.strip_punctuation": False}


class RunContext:
    """The state of one run. Making it checks the training options, and writes nothing.

    Attributes:
        training: The user's recipe and overrides, from which every training stage starts.
        runtime: Where the networks run in every stage: measuring, training, tuning and testing.
        metric: ``wer`` or ``cer``: the errors that choose between systems. None suits the script.
        lexicon: The user's pronunciations, or else the corpus's own once it has been prepared.
    """

    def __init__(self, request: RunRequest, clock: Clock) -> None:
        self.request = request
        self.clock = clock
        self.layout = RunLayout(request.out)
        self.models = ModelCache()
        self.lexicon = request.lexicon
        self.metric = request.metric
        self.training = _training_config(request)
        self.runtime = replace(request.runtime, device=self.training.device)

    @cached_property
    def stage_cache(self) -> StageCache:
        return StageCache(self.layout.stages)

    @cached_property
    def profile(self) -> CorpusProfile:
        """The statistics of the training set, once the corpus has been prepared."""
        return CorpusProfile(self.utterances("train"))

    @cached_property
    def unlabeled(self) -> list[UnlabeledAudio]:
        return find_unlabeled(self.request)

    @property
    def normalizer(self) -> Normalizer:
        """The normaliser of the manifests, which keep whatever the model is to learn."""
        return self.training.normalizer.for_language(self.request.language)

    @cached_property
    def base_normalizer(self) -> Normalizer:
        """The normaliser by which the starting model and all that follow it, or a new model, are scored."""
        return load_normalizer(self.layout.base_model if self.request.start else self.layout.model)

    @property
    def training_runtime(self) -> Runtime:
        """The device and the precision that training will use."""
        return self.runtime.with_precision(
            self.training.with_defaults(init_from=self.request.start).precision
        )

    @property
    def cache_folder(self) -> Path:
        """The folder for decoded audio, alignments and the encoder's output."""
        return self.training.cache or self.layout.cache

    def use_layout(self, layout: RunLayout) -> None:
        """Go on with the manifests of another layout of the same folder."""
        self.layout = layout
        vars(self).pop("profile", None)

    def start_model(self) -> TorchRecognizer:
        """Return the model to adapt, from its source. It stays loaded until `models` is cleared."""
        start = self.request.start
        assert start is not None
        if self.models.start is None:
            self.models.start = load_for_finetuning(start, self.request.language)
            if is_pretrained(start):
                self.models.start.normalizer = self.normalizer
        return self.models.start

    def utterances(self, split: str) -> list[Utterance]:
        return read_manifest(self.layout.manifest(split))

    def shuffled_utterances(self, split: str) -> list[Utterance]:
        """Return a split in a fixed random order, so that any start of it is a fair sample."""
        utterances = self.utterances(split)
        random.Random(0).shuffle(utterances)
        return utterances

    def run_stage(
        self, stage: StageId, inputs: Sequence[Any], outputs: Sequence[Path], work: Callable[[], Result]
    ) -> Result:
        """Announce a stage and do its `work`, unless `StageCache` has it done for the same `inputs`."""
        if stage.title:
            if self.stage_cache.is_done(stage.key, inputs, outputs):
                log.info(f"== {stage.title}: already done")
            elif 0 < self.clock.remaining_seconds < math.inf:
                log.info(f"== {stage.title} ({format_duration(self.clock.remaining_seconds)} left)")
            else:
                log.info(f"== {stage.title}")
        return self.stage_cache.stage(stage.key, inputs, outputs, work)


def _training_config(request: RunRequest) -> FitConfig:
    runtime = request.runtime
    runtime.checked()
    if runtime.precision == "int8":  # which only recognition has
        runtime = runtime.with_precision(AUTO)
    # More devices would start the whole run again in each of their processes.
    config = FitConfig.resolve(request.recipe, runtime=runtime, single_device=True)
    if request.letters:
        config = config.with_overrides({"model.normalizer.letters": request.letters})
    if request.keep_punctuation:
        config = config.with_overrides(_KEEP_PUNCTUATION)
    config = config.with_overrides(request.overrides)
    if request.streaming and request.recipe and not config.encoder_streams:
        raise InputError(
            f"--streaming: the encoder of {request.recipe} does not stream. Leave one of them out."
        )
    return config

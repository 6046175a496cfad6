"""Training from a flat start, each stage on the alignments of the one before."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from e2e.audio.reading import audio_info
from e2e.baselines.hmm.acoustics import AcousticModel, Frontend, Tandem
from e2e.baselines.hmm.config import HmmConfig
from e2e.baselines.hmm.corpus import (
    Example,
    at_most,
    by_speaker,
    choose_lexicon,
    choose_topology,
    even_sample,
    load_examples,
    report_missing_words,
)
from e2e.baselines.hmm.gmm import Gmm, Statistics
from e2e.baselines.hmm.graph import Topology
from e2e.baselines.hmm.lexicon import Lexicon
from e2e.baselines.hmm.recognizer import HmmRecognizer
from e2e.baselines.hmm.training import Trainer
from e2e.baselines.hmm.transforms import ADAPTATION_FRAMES, Fmllr, lda_mllt, spliced, transformed
from e2e.baselines.hmm.tying import Tying
from e2e.baselines.ngrams import quiet_ngram
from e2e.data.manifest import Utterance
from e2e.text.normalizer import Normalizer

log = logging.getLogger(__name__)

_HIGHEST_RATE = 16_000
_FLAT_START_FRAMES = 60_000
_FLAT_START_ITERATIONS = 6
_EARLY_FRAMES = {"mono": 250_000, "lda": 1_200_000}
"""A stage that only prepares the next one needs no more data than this."""


def train_hmm(
    utterances: Sequence[Utterance], lexicon: Path | None = None, config: HmmConfig | None = None
) -> HmmRecognizer:
    config, normalizer = config or HmmConfig(), Normalizer()
    utterances = [replace(utterance, text=normalizer(utterance.text)) for utterance in utterances]
    spelling = choose_lexicon((utterance.text for utterance in utterances), lexicon, config, normalizer)
    utterances = [replace(u, text=" ".join(spelling.split(u.text))) for u in utterances]
    report_missing_words(utterances, spelling)
    seconds = sum(u.duration or audio_info(u.audio).duration - u.offset for u in utterances)
    topology = choose_topology(utterances, seconds, spelling, config)
    rates = [
        audio_info(utterance.audio).sample_rate for utterance in even_sample(utterances, 25 / len(utterances))
    ]
    sample_rate = min(sorted(rates)[len(rates) // 2], _HIGHEST_RATE)

    chosen = even_sample(utterances, 3600 * config.max_hours / max(seconds, 1e-9))
    if len(chosen) < len(utterances):
        log.info("Training on %g of the %.1f hours. --max-hours sets that.", config.max_hours, seconds / 3600)
    examples = load_examples(chosen, sample_rate, Frontend(config.features), spelling, topology)
    spelling = spelling.with_guesses(word for utterance in utterances for word in utterance.text.split())
    model = Recipe(examples, spelling, topology, config).run()
    ngram = quiet_ngram((utterance.text.split() for utterance in utterances), config.lm_order)
    recognizer = HmmRecognizer(model, ngram, sample_rate, normalizer)
    recognizer.clip_seconds = seconds / len(utterances)
    return recognizer


class Recipe:
    def __init__(self, examples: Sequence[Example], lexicon: Lexicon, topology: Topology, config: HmmConfig):
        self.examples, self.lexicon, self.topology, self.config = examples, lexicon, topology, config
        self.monophones = Tying.monophones(len(lexicon.units) + 1, topology)

    def run(self) -> AcousticModel:
        stages = {"mono": self._mono, "tri": self._tri, "lda": self._lda, "sat": self._sat}
        if self.config.reaches("lda") or not self.topology.triphones:
            del stages["tri"]
        stages = {name: stage for name, stage in stages.items() if self.config.reaches(name)}
        model = self._flat_start()
        for name, stage in stages.items():
            last = name == list(stages)[-1]
            started = time.monotonic()
            trainer = self._aligned(
                model, self.examples if last else at_most(self.examples, _EARLY_FRAMES[name])
            )
            model = stage(trainer, model, last)
            sizes = model.tying.size, len(model.gmm.weights), time.monotonic() - started
            log.info("Trained the %s system: %d states, %d Gaussians, %.0f s.", name, *sizes)
        if self.config.reaches("hybrid"):
            model = self._neural(trainer, model)
        return self._discriminative(trainer, model) if self.config.mmi else model

    def _flat_start(self) -> AcousticModel:
        """By Baum-Welch whatever the method: among equal states, a best path means nothing."""
        frontend = Frontend(self.config.features)
        config = replace(self.config, method="baum-welch")
        trainer = Trainer(at_most(self.examples, _FLAT_START_FRAMES), self.monophones, config)
        _use(frontend, trainer.examples)
        gmm = trainer.fit(trainer.flat_start(), self.monophones.size, _FLAT_START_ITERATIONS, realign_every=1)
        return AcousticModel(self.lexicon, self.topology, self.monophones, frontend, gmm)

    def _aligned(self, model: AcousticModel, examples: Sequence[Example]) -> Trainer:
        trainer = Trainer(examples, model.tying, self.config)
        _use(model.frontend, examples)
        trainer.align(model.gmm)
        return trainer

    def _mono(self, trainer: Trainer, model: AcousticModel, last: bool) -> AcousticModel:
        return replace(model, gmm=self._fit(trainer, last))

    def _tri(self, trainer: Trainer, model: AcousticModel, last: bool) -> AcousticModel:
        self._tie(trainer)
        return replace(model, tying=trainer.tying, gmm=self._fit(trainer, last))

    def _lda(self, trainer: Trainer, model: AcousticModel, last: bool) -> AcousticModel:
        self._tie(trainer)  # the classes that LDA is to tell apart
        for example in trainer.examples:
            example.features = example.statics
        projection = lda_mllt(
            lambda: (
                (spliced(statics, self.config.splice), senones) for statics, senones in trainer.labelled()
            ),
            trainer.tying.size,
            self.config.lda_dims,
        )
        frontend = Frontend(self.config.features, projection)
        _use(frontend, trainer.examples)
        self._tie(trainer)
        return replace(model, tying=trainer.tying, frontend=frontend, gmm=self._fit(trainer, last))

    def _sat(self, trainer: Trainer, model: AcousticModel, last: bool) -> AcousticModel:
        """Speaker-adaptive training: the model is fitted to features that are adapted to it in turn."""

        def adapt(gmm: Gmm) -> None:
            fmllr = Fmllr(gmm)
            for group in by_speaker(trainer.examples, lambda example: example.speaker):
                sample = at_most(group, ADAPTATION_FRAMES)
                plain = [model.frontend.features(example.statics) for example in sample]
                transform = fmllr.estimate(trainer.labelled(sample), plain)
                for example in group:
                    example.features = transformed(model.frontend.features(example.statics), transform)

        adapt(model.gmm)
        self._tie(trainer)
        gmm = self._fit(trainer, last, after_aligning=adapt)
        statistics = Statistics(gmm)
        for example, (features, senones) in zip(trainer.examples, trainer.labelled(), strict=True):
            statistics.add(features, senones, summed=model.frontend.features(example.statics))
        unadapted = statistics.estimate(trainer.variance_floor())
        return replace(model, tying=trainer.tying, gmm=gmm, unadapted=unadapted)

    def _neural(self, trainer: Trainer, model: AcousticModel) -> AcousticModel:
        from e2e.baselines.hmm.network import train_network

        trainer = trainer.on_best_paths(model.gmm)
        features, targets = zip(*((frames, path.states) for frames, path in trainer.labelled()), strict=True)
        network = train_network(features, targets, model.tying.size, self.config.network, self.config.seed)
        if self.config.system == "hybrid":
            return replace(model, network=network)
        for example in trainer.examples:
            example.features = np.hstack([example.features, network.states(example.features)])
        projection = lda_mllt(trainer.labelled, model.tying.size, self.config.lda_dims)
        for example in trainer.examples:
            example.features = transformed(example.features, projection)
        return replace(model, network=network, tandem=Tandem(projection, self._fit(trainer, last=False)))

    def _discriminative(self, trainer: Trainer, model: AcousticModel) -> AcousticModel:
        from e2e.baselines.hmm.mmi import train_mmi

        gmm = model.mixtures
        return model.with_mixtures(train_mmi(trainer.on_best_paths(gmm), gmm, self.config.mmi))

    def _tie(self, trainer: Trainer) -> None:
        if self.topology.triphones:
            trainer.tie(self.monophones, self.config.leaves or round(0.1 * trainer.frames**0.65))

    def _fit(self, trainer: Trainer, last: bool, after_aligning: Callable[[Gmm], None] | None = None) -> Gmm:
        gaussians = self.config.gaussians or round(0.12 * trainer.frames**0.8)
        iterations = self.config.iterations
        if not last:
            gaussians, iterations = max(gaussians // 2, 1), max(2 * iterations // 3, 1)
        return trainer.fit(trainer.single_gaussians(), gaussians, iterations, after_aligning=after_aligning)


def _use(frontend: Frontend, examples: Sequence[Example]) -> None:
    for example in examples:
        example.features = frontend.features(example.statics)

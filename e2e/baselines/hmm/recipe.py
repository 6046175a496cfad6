"""The HMM training recipe: flat start, monophones, triphones, LDA+MLLT, SAT, then a network or MMI."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from e2e.audio.reading import audio_info
from e2e.baselines.hmm.acoustics import AcousticModel, HmmFrontend, Tandem
from e2e.baselines.hmm.config import HmmConfig
from e2e.baselines.hmm.corpus import (
    TrainingExample,
    by_speaker,
    choose_lexicon,
    choose_topology,
    even_sample,
    load_examples,
    report_missing_words,
    sample_frames,
)
from e2e.baselines.hmm.gmm import Gmm, GmmStatistics
from e2e.baselines.hmm.graph import Topology
from e2e.baselines.hmm.lexicon import Lexicon
from e2e.baselines.hmm.recognizer import HmmRecognizer
from e2e.baselines.hmm.training import GmmTrainer
from e2e.baselines.hmm.transforms import MAX_FMLLR_FRAMES, Fmllr, lda_mllt, spliced, transformed
from e2e.baselines.hmm.tying import StateTying, default_leaves
from e2e.baselines.ngrams import estimate_ngram_quietly
from e2e.baselines.runtime import require_cpu_float32
from e2e.data.manifest import Utterance
from e2e.runtime import AUTO, Runtime
from e2e.text.normalizer import Normalizer

log = logging.getLogger(__name__)

MAX_HMM_TRAINING_HOURS = 1.5
"""The most speech for a GMM system that only aligns. It is enough for that, and takes a minute."""

_MAX_SAMPLE_RATE_HZ = 16_000
_SAMPLE_RATE_PROBES = 25  # files whose median sample rate the model takes
_FLAT_START_FRAMES = 60_000
_FLAT_START_ITERATIONS = 6
_INTERMEDIATE_STAGE_FRAMES = {"mono": 250_000, "lda": 1_200_000}
"""A stage that only prepares the next one needs no more data than this."""
_STAGE_TITLES = {"mono": "monophone", "tri": "triphone", "lda": "LDA+MLLT", "sat": "speaker-adaptive (SAT)"}


def train_hmm(
    utterances: Sequence[Utterance],
    lexicon: Path | None = None,
    config: HmmConfig | None = None,
    *,
    device: str = AUTO,
    precision: str = AUTO,
) -> HmmRecognizer:
    """Train an HMM recogniser from a flat start, with an n-gram of the transcripts as its default LM.

    `lexicon` is a pronunciation dictionary in the format of CMUdict or Kaldi. Without one, the units are
    whole words, letters or characters. `device` and `precision` are for training the network of a hybrid or
    tandem system. GMMs are trained on the CPU.
    """
    config = config or HmmConfig()
    runtime = Runtime(device, precision)
    if config.system in ("hybrid", "tandem"):
        from e2e.baselines.hmm.network import training_runtime

        runtime = training_runtime(runtime)
    else:
        require_cpu_float32(runtime, "A GMM-HMM")
    normalizer = Normalizer()
    utterances = [replace(utterance, text=normalizer(utterance.text)) for utterance in utterances]
    pronunciations = choose_lexicon((utterance.text for utterance in utterances), lexicon, config, normalizer)
    utterances = [replace(u, text=" ".join(pronunciations.split(u.text))) for u in utterances]
    report_missing_words(utterances, pronunciations)
    utterances = [
        replace(u, duration=u.duration or audio_info(u.audio).duration - u.offset) for u in utterances
    ]
    seconds = sum(u.duration or 0 for u in utterances)
    topology = choose_topology(utterances, seconds, pronunciations, config)
    rates = [
        audio_info(utterance.audio).sample_rate
        for utterance in even_sample(utterances, _SAMPLE_RATE_PROBES / len(utterances))
    ]
    sample_rate = min(sorted(rates)[len(rates) // 2], _MAX_SAMPLE_RATE_HZ)

    chosen = even_sample(utterances, 3600 * config.max_hours / max(seconds, 1e-9))
    if len(chosen) < len(utterances):
        log.info("Training the HMM on a sample of %g of the %.1f hours.", config.max_hours, seconds / 3600)
    for_gmm = chosen
    has_tdnnf = config.has_tdnnf(min(seconds / 3600, config.max_hours))
    if has_tdnnf:
        for_gmm = even_sample(
            utterances, 3600 * min(config.max_hours, MAX_HMM_TRAINING_HOURS) / max(seconds, 1e-9)
        )
    examples = load_examples(for_gmm, sample_rate, HmmFrontend(config.features), pronunciations, topology)
    pronunciations = pronunciations.with_g2p_entries(
        word for utterance in utterances for word in utterance.text.split()
    )
    stages = replace(config, system="sat") if has_tdnnf else config
    model = TrainingRecipe(examples, pronunciations, topology, stages, runtime).run()
    ngram = estimate_ngram_quietly((utterance.text.split() for utterance in utterances), config.lm_order)
    recognizer = HmmRecognizer(model, ngram, sample_rate, normalizer)
    recognizer.clip_seconds = seconds / len(utterances)
    if has_tdnnf:
        from e2e.training.hybrid_hmm import train_hybrid_hmm

        return train_hybrid_hmm(recognizer, chosen, config, runtime)
    return recognizer


class TrainingRecipe:
    """The training stages. Each starts from the alignments of the stage before, as in Kaldi's recipes."""

    def __init__(
        self,
        examples: Sequence[TrainingExample],
        lexicon: Lexicon,
        topology: Topology,
        config: HmmConfig,
        runtime: Runtime = Runtime(),
    ):
        self.examples = examples
        self.lexicon = lexicon
        self.topology = topology
        self.config = config
        self.runtime = runtime
        self.monophones = StateTying.monophones(len(lexicon.units) + 1, topology)

    def run(self) -> AcousticModel:
        """Run the stages up to the configured system, and return the final model."""
        stages = {"mono": self._mono, "tri": self._tri, "lda": self._lda_mllt, "sat": self._sat}
        if self.config.reaches("lda") or not self.topology.triphones:
            del stages["tri"]
        stages = {name: stage for name, stage in stages.items() if self.config.reaches(name)}
        model = self._flat_start()
        for name, stage in stages.items():
            is_last = name == list(stages)[-1]
            started = time.monotonic()
            trainer = self._aligned_trainer(
                model,
                self.examples if is_last else sample_frames(self.examples, _INTERMEDIATE_STAGE_FRAMES[name]),
            )
            model = stage(trainer, model, is_last)
            log.info(
                "Trained the %s system (%d tied states, %d Gaussians) in %.0f s.",
                _STAGE_TITLES[name],
                model.tying.size,
                len(model.gmm.weights),
                time.monotonic() - started,
            )
        if self.config.reaches("hybrid"):
            model = self._hybrid_or_tandem(trainer, model)
        return self._mmi(trainer, model) if self.config.mmi else model

    def _flat_start(self) -> AcousticModel:
        """Train the first monophones. This always uses Baum-Welch, as equal states have no best path."""
        frontend = HmmFrontend(self.config.features)
        config = replace(self.config, method="baum-welch")
        trainer = GmmTrainer(sample_frames(self.examples, _FLAT_START_FRAMES), self.monophones, config)
        _compute_features(frontend, trainer.examples)
        gmm = trainer.fit(trainer.flat_start(), self.monophones.size, _FLAT_START_ITERATIONS, realign_every=1)
        return AcousticModel(self.lexicon, self.topology, self.monophones, frontend, gmm)

    def _aligned_trainer(self, model: AcousticModel, examples: Sequence[TrainingExample]) -> GmmTrainer:
        """Return a trainer whose `examples` have the features and alignments of `model`."""
        trainer = GmmTrainer(examples, model.tying, self.config)
        _compute_features(model.frontend, examples)
        trainer.align(model.gmm)
        return trainer

    def _mono(self, trainer: GmmTrainer, model: AcousticModel, is_last: bool) -> AcousticModel:
        """Train monophones."""
        return replace(model, gmm=self._fit(trainer, is_last))

    def _tri(self, trainer: GmmTrainer, model: AcousticModel, is_last: bool) -> AcousticModel:
        """Train tied-state triphones on features with deltas."""
        self._tie_states(trainer)
        return replace(model, tying=trainer.tying, gmm=self._fit(trainer, is_last))

    def _lda_mllt(self, trainer: GmmTrainer, model: AcousticModel, is_last: bool) -> AcousticModel:
        """Estimate LDA+MLLT on spliced static features, and train on the projected features."""
        self._tie_states(trainer)  # the tied states are LDA's classes
        for example in trainer.examples:
            example.features = example.statics
        projection = lda_mllt(
            lambda: (
                (spliced(statics, self.config.splice), senones)
                for statics, senones in trainer.aligned_features()
            ),
            trainer.tying.size,
            self.config.lda_dims,
        )
        frontend = HmmFrontend(self.config.features, projection)
        _compute_features(frontend, trainer.examples)
        self._tie_states(trainer)
        return replace(model, tying=trainer.tying, frontend=frontend, gmm=self._fit(trainer, is_last))

    def _sat(self, trainer: GmmTrainer, model: AcousticModel, is_last: bool) -> AcousticModel:
        """Run speaker-adaptive training (SAT), which alternates between fMLLR and re-estimating the GMMs."""

        def adapt(gmm: Gmm) -> None:
            fmllr = Fmllr(gmm)
            for group in by_speaker(trainer.examples, lambda example: example.speaker):
                sample = sample_frames(group, MAX_FMLLR_FRAMES)
                unadapted_features = [model.frontend.features(example.statics) for example in sample]
                transform = fmllr.estimate(trainer.aligned_features(sample), unadapted_features)
                for example in group:
                    example.features = transformed(model.frontend.features(example.statics), transform)

        adapt(model.gmm)
        self._tie_states(trainer)
        gmm = self._fit(trainer, is_last, after_aligning=adapt)
        # Single-pass retraining on the unadapted features gives the GMMs for the first decoding pass.
        statistics = GmmStatistics(gmm)
        for example, (features, senones) in zip(trainer.examples, trainer.aligned_features(), strict=True):
            statistics.add(features, senones, summed=model.frontend.features(example.statics))
        unadapted = statistics.estimate(trainer.variance_floor())
        return replace(model, tying=trainer.tying, gmm=gmm, unadapted=unadapted)

    def _hybrid_or_tandem(self, trainer: GmmTrainer, model: AcousticModel) -> AcousticModel:
        """Train the network on Viterbi alignments and, for a tandem system, new GMMs on its states."""
        from e2e.baselines.hmm.network import ConformerSettings, train_network

        trainer = trainer.viterbi_aligned(model.gmm)
        features, targets = zip(
            *((frames, path.states) for frames, path in trainer.aligned_features()), strict=True
        )
        settings = ConformerSettings.of(self.config.network)
        network = train_network(features, targets, model.tying.size, settings, self.config.seed, self.runtime)
        if self.config.system == "hybrid":
            return replace(model, network=network)
        for example in trainer.examples:
            example.features = np.hstack([example.features, network.states(example.features)])
        projection = lda_mllt(trainer.aligned_features, model.tying.size, self.config.lda_dims)
        for example in trainer.examples:
            example.features = transformed(example.features, projection)
        return replace(model, network=network, tandem=Tandem(projection, self._fit(trainer, is_last=False)))

    def _mmi(self, trainer: GmmTrainer, model: AcousticModel) -> AcousticModel:
        from e2e.baselines.hmm.mmi import train_mmi

        gmm = model.mixtures
        return model.with_mixtures(train_mmi(trainer.viterbi_aligned(gmm), gmm, self.config.mmi))

    def _tie_states(self, trainer: GmmTrainer) -> None:
        if self.topology.triphones:
            trainer.tie(self.monophones, self.config.leaves or default_leaves(trainer.frames))

    def _fit(
        self, trainer: GmmTrainer, is_last: bool, after_aligning: Callable[[Gmm], None] | None = None
    ) -> Gmm:
        """Train new GMMs from the current alignments. An intermediate stage gets a smaller, quicker model."""
        gaussians = self.config.gaussians or _default_gaussians(trainer.frames)
        iterations = self.config.iterations
        if not is_last:
            gaussians = max(gaussians // 2, 1)
            iterations = max(2 * iterations // 3, 1)
        return trainer.fit(trainer.single_gaussians(), gaussians, iterations, after_aligning=after_aligning)


def _default_gaussians(frames: int) -> int:
    """Return the total number of Gaussians that suits this many frames of training data."""
    return round(0.12 * frames**0.8)


def _compute_features(frontend: HmmFrontend, examples: Sequence[TrainingExample]) -> None:
    for example in examples:
        example.features = frontend.features(example.statics)

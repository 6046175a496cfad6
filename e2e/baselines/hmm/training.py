"""The steps of GMM-HMM training: alignment, re-estimation, mixture splitting and state tying."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from e2e.baselines.hmm.config import HmmConfig
from e2e.baselines.hmm.corpus import TrainingExample, sample_frames
from e2e.baselines.hmm.gmm import Gmm, GmmStatistics, Occupancy, moments
from e2e.baselines.hmm.graph import SILENCE_STATES
from e2e.baselines.hmm.transforms import add_sums
from e2e.baselines.hmm.trellis import forward_backward, viterbi
from e2e.baselines.hmm.tying import StateTying, grow_trees

ALIGNMENT_BEAM_NATS = 120.0
"""The beam of forced alignment in training, in nats of unscaled log-likelihood."""
_REALIGN_EVERY_ITERATIONS = 4
_MIX_UP_FRACTION = 0.7  # of the iterations split Gaussians; the rest let the mixtures converge
_SILENCE_FRACTION = 0.1  # of the frames, those with the least energy, initialise the silence model
_GLOBAL_STATISTICS_FRAMES = 50_000


@dataclass
class GmmTrainer:
    """Viterbi or Baum-Welch training on the examples' `features`. It keeps their `occupancy` up to date."""

    examples: Sequence[TrainingExample]
    tying: StateTying
    config: HmmConfig

    def aligned_features(
        self, examples: Sequence[TrainingExample] | None = None
    ) -> Iterator[tuple[np.ndarray, Occupancy]]:
        """Yield each example's features and senone posteriors."""
        for example in examples or self.examples:
            senones = example.senones(self.tying)
            yield example.features, example.occupancy._replace(states=senones[example.occupancy.states])

    def align(self, gmm: Gmm, beam: float = ALIGNMENT_BEAM_NATS) -> float:
        """Realign all examples by Viterbi or forward-backward, and return the log-likelihood per frame."""
        algorithm = viterbi if self.config.method == "viterbi" else forward_backward
        total = 0.0
        for example in self.examples:
            senones = example.senones(self.tying)
            alignment = algorithm(example.graph, senones, gmm.scorer, moments(example.features), beam)
            example.occupancy = alignment.occupancy
            total += alignment.log_likelihood
        return total / self.frames

    def viterbi_aligned(self, gmm: Gmm) -> "GmmTrainer":
        """Realign the examples by Viterbi whatever the configured method, and return a trainer of them."""
        trainer = replace(self, config=replace(self.config, method="viterbi"))
        trainer.align(gmm)
        return trainer

    def accumulate(self, gmm: Gmm) -> GmmStatistics:
        """Return the statistics of `gmm` under the current alignments (the E step)."""
        statistics = GmmStatistics(gmm)
        for features, senones in self.aligned_features():
            statistics.add(features, senones)
        return statistics

    def flat_start(self) -> Gmm:
        """Return Gaussians with the global mean and variance. Silence gets the quietest frames' mean."""
        frames = self._sample_features()
        gmm = Gmm.flat(self.tying.size, frames, self.variance_floor())
        quiet = frames[frames[:, 0] <= np.quantile(frames[:, 0], _SILENCE_FRACTION)]
        gmm.means[:SILENCE_STATES] = quiet.mean(axis=0)
        return gmm

    def single_gaussians(self) -> Gmm:
        """Estimate one Gaussian for each senone from the alignments, after the features or tying changed."""
        floor = self.variance_floor()
        return self.accumulate(Gmm.flat(self.tying.size, self._sample_features(), floor)).estimate(floor)

    def fit(
        self,
        gmm: Gmm,
        gaussians: int,
        iterations: int,
        realign_every: int = _REALIGN_EVERY_ITERATIONS,
        after_aligning: Callable[[Gmm], None] | None = None,
    ) -> Gmm:
        """Re-estimate `gmm` by EM, mixing up to a total of `gaussians`.

        Alignments change slowly, so they are renewed only every `realign_every` iterations.
        `after_aligning` is then called, which is where SAT re-estimates the fMLLR transforms.
        """
        floor = self.variance_floor()
        rng = np.random.default_rng(self.config.seed)
        gaussian_schedule = np.geomspace(len(gmm.weights), gaussians, int(_MIX_UP_FRACTION * iterations) + 1)[
            1:
        ]
        for iteration in range(iterations):
            if (iteration + 1) % realign_every == 0:
                self.align(gmm)
                if after_aligning:
                    after_aligning(gmm)
            statistics = self.accumulate(gmm)
            gmm = statistics.estimate(floor)
            if iteration < len(gaussian_schedule):
                gmm = gmm.split(statistics.frames, round(gaussian_schedule[iteration]), rng)
        return gmm

    def tie(self, monophones: StateTying, leaves: int) -> None:
        """Replace `tying` by decision trees with up to `leaves` senones, grown on the current alignments."""
        # Accumulate [occupancy, Σx, Σx²] for each distinct context, which is encoded as one integer key.
        sizes = np.max([example.graph.contexts.max(axis=0) for example in self.examples], axis=0) + 1
        keys = [np.ravel_multi_index(tuple(example.graph.contexts.T), sizes) for example in self.examples]
        contexts = np.unique(np.concatenate(keys))
        floor = self.variance_floor()
        sums = np.zeros((len(contexts), 1 + 2 * len(floor)))
        for example, key in zip(self.examples, keys, strict=True):
            rows = np.searchsorted(contexts, key).astype(np.int32)[example.occupancy.states]
            values = np.column_stack([np.ones(len(example.features)), example.features, example.features**2])
            add_sums(values, example.occupancy._replace(states=rows), sums)
        seen = sums[:, 0] > 0
        columns = np.column_stack(np.unravel_index(contexts[seen], sizes)).astype(np.int32)
        self.tying = grow_trees(monophones, columns, sums[seen], leaves, floor)

    def variance_floor(self) -> np.ndarray:
        """Return the variance floor of each feature dimension."""
        return self.config.variance_floor * self._sample_features().var(axis=0, dtype=np.float64) + 1e-10

    @property
    def frames(self) -> int:
        return sum(len(example.statics) for example in self.examples)

    def _sample_features(self) -> np.ndarray:
        return np.concatenate(
            [example.features for example in sample_frames(self.examples, _GLOBAL_STATISTICS_FRAMES)]
        )

"""The steps that every stage of training is made of: aligning, re-estimating, splitting and tying."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from e2e.baselines.hmm.config import HmmConfig
from e2e.baselines.hmm.corpus import Example, at_most
from e2e.baselines.hmm.gmm import Gmm, Occupancy, Statistics, moments
from e2e.baselines.hmm.graph import SILENCE_STATES
from e2e.baselines.hmm.transforms import add_sums
from e2e.baselines.hmm.trellis import forward_backward, viterbi
from e2e.baselines.hmm.tying import Tying, grow_trees

BEAM = 120.0
_REALIGN_EVERY = 4
_GROWING_SHARE = 0.7  # of the iterations; the rest let the mixtures settle
_QUIET_SHARE = 0.1


@dataclass
class Trainer:
    """Works on the `features` of the examples, and keeps their `occupancy` up to date."""

    examples: Sequence[Example]
    tying: Tying
    config: HmmConfig

    def labelled(self, examples: Sequence[Example] | None = None) -> Iterator[tuple[np.ndarray, Occupancy]]:
        """Features, and their alignment to senones."""
        for example in examples or self.examples:
            senones = example.senones(self.tying)
            yield example.features, example.occupancy._replace(states=senones[example.occupancy.states])

    def align(self, gmm: Gmm, beam: float = BEAM) -> float:
        """Returns the log-likelihood of a frame."""
        algorithm = viterbi if self.config.method == "viterbi" else forward_backward
        total = 0.0
        for example in self.examples:
            senones = example.senones(self.tying)
            alignment = algorithm(example.graph, senones, gmm.scorer, moments(example.features), beam)
            example.occupancy = alignment.occupancy
            total += alignment.log_likelihood
        return total / self.frames

    def on_best_paths(self, gmm: Gmm) -> "Trainer":
        """Aligned anew, with one state a frame whatever the method."""
        trainer = replace(self, config=replace(self.config, method="viterbi"))
        trainer.align(gmm)
        return trainer

    def count(self, gmm: Gmm) -> Statistics:
        statistics = Statistics(gmm)
        for features, senones in self.labelled():
            statistics.add(features, senones)
        return statistics

    def flat_start(self) -> Gmm:
        """Every state starts as the Gaussian of all frames; those of silence as that of the quietest."""
        frames = self._sample()
        gmm = Gmm.flat(self.tying.size, frames, self.variance_floor())
        quiet = frames[frames[:, 0] <= np.quantile(frames[:, 0], _QUIET_SHARE)]
        gmm.means[:SILENCE_STATES] = quiet.mean(axis=0)
        return gmm

    def single_gaussians(self) -> Gmm:
        """A fresh model from the alignments, for when the features or the tying have changed."""
        floor = self.variance_floor()
        return self.count(Gmm.flat(self.tying.size, self._sample(), floor)).estimate(floor)

    def fit(
        self,
        gmm: Gmm,
        gaussians: int,
        iterations: int,
        realign_every: int = _REALIGN_EVERY,
        after_aligning: Callable[[Gmm], None] | None = None,
    ) -> Gmm:
        """Re-estimate `gmm` while it grows to `gaussians`. Alignments change slowly, so they are reused."""
        floor, rng = self.variance_floor(), np.random.default_rng(self.config.seed)
        growth = np.geomspace(len(gmm.weights), gaussians, int(_GROWING_SHARE * iterations) + 1)[1:]
        for iteration in range(iterations):
            if (iteration + 1) % realign_every == 0:
                self.align(gmm)
                if after_aligning:
                    after_aligning(gmm)
            statistics = self.count(gmm)
            gmm = statistics.estimate(floor)
            if iteration < len(growth):
                gmm = gmm.split(statistics.frames, round(growth[iteration]), rng)
        return gmm

    def tie(self, monophones: Tying, leaves: int) -> None:
        """Grow the decision trees on the alignments."""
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
        return self.config.variance_floor * self._sample().var(axis=0, dtype=np.float64) + 1e-10

    @property
    def frames(self) -> int:
        return sum(len(example.statics) for example in self.examples)

    def _sample(self) -> np.ndarray:
        return np.concatenate([example.features for example in at_most(self.examples, 50_000)])

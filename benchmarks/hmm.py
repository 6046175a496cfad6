"""Baum-Welch against hmmlearn, on one left-to-right model of the FSDD recordings of "seven"."""

import argparse
import os
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from hmmlearn.hmm import GMMHMM

from e2e.audio.reading import Clip, read_audio
from e2e.baselines.hmm.gmm import Gmm, GmmStatistics, moments
from e2e.baselines.hmm.graph import TrainingGraph
from e2e.baselines.hmm.trellis import forward_backward
from e2e.frontend.classic import FeatureConfig, extract

END_MARKER_VALUE = 1000.0  # the feature value of the frame that marks the end of a clip for hmmlearn
SAMPLE_RATE_HZ = 8000


class Comparison:
    """The same model in both libraries, with no pruning.

    Our paths must leave the last state, while hmmlearn's may end anywhere. So its model gets one more
    state, which alone can emit a marker frame that is added to each clip.
    """

    def __init__(self, clips: Sequence[np.ndarray], states: int, mixtures: int) -> None:
        self.clips = clips
        self.states = states
        self.mixtures = mixtures
        self.dims = clips[0].shape[1]
        parts = [
            np.concatenate([np.array_split(clip, states)[state] for clip in clips]) for state in range(states)
        ]
        means, variances = (
            np.array([moment(part, 0, np.float64) for part in parts]) for moment in (np.mean, np.var)
        )
        single = Gmm(np.arange(states + 1), np.ones(states), means, variances, np.full(states, 0.7))
        self.start = single.split(np.full(states, 1e6), states * mixtures, np.random.default_rng(0))
        chain = np.arange(states, dtype=np.int32)
        self.graph = TrainingGraph(
            np.append(chain, chain[-1]),
            chain[1:],
            chain[:1],
            chain[::-1].copy(),
            np.zeros((states, 5), np.int32),
            chain,
        )
        self.marked = np.concatenate(
            [np.vstack([clip, np.full(self.dims, END_MARKER_VALUE)]) for clip in clips]
        )
        self.lengths = [len(clip) + 1 for clip in clips]

    def our_step(self) -> tuple[float, Gmm]:
        """The log-likelihood before one iteration, and the model after it."""
        statistics = GmmStatistics(self.start)
        total = 0.0
        for clip in self.clips:
            alignment = forward_backward(self.graph, self.graph.words, self.start.scorer, moments(clip))
            statistics.add(clip, alignment.occupancy)
            total += alignment.log_likelihood
        return total, statistics.estimate(np.full(self.dims, 1e-6))

    def their_step(self) -> tuple[float, GMMHMM]:
        model = GMMHMM(self.states + 1, self.mixtures, n_iter=1, init_params="")
        model._init = lambda *_: None  # it would run k-means, though every parameter is given
        model.n_features = self.dims
        shape = (-1, self.mixtures, self.dims)
        gmm = self.start
        model.startprob_ = np.eye(self.states + 1)[0]
        model.transmat_ = np.diag([*gmm.stay, 1]) + np.diag(1 - gmm.stay, 1)
        model.weights_ = np.append(gmm.weights, np.full(self.mixtures, 1 / self.mixtures)).reshape(shape[:2])
        model.means_ = np.append(gmm.means, np.full(shape[1:], END_MARKER_VALUE)).reshape(shape)
        model.covars_ = np.append(gmm.variances, np.full(shape[1:], 1 / (2 * np.pi))).reshape(shape)
        model._init_covar_priors()
        model._fix_priors_shape()
        model.fit(self.marked, self.lengths)
        return model.monitor_.history[0], model

    def differences(self) -> tuple[float, float]:
        """The relative difference of the log-likelihoods, and the largest of the new parameters."""
        ours, gmm = self.our_step()
        theirs, model = self.their_step()
        # hmmlearn takes the variances around the old means.
        variances = gmm.variances + (gmm.means - self.start.means) ** 2
        pairs = (
            (gmm.weights, model.weights_),
            (gmm.stay, model.transmat_.diagonal()),
            (gmm.means, model.means_),
            (np.sqrt(variances), np.sqrt(model.covars_)),
        )
        return abs(ours / theirs - 1), max(np.abs(a.ravel() - b[:-1].ravel()).max() for a, b in pairs)


def best_cpu_seconds(step: Callable[[], object]) -> float:
    """The best CPU time of three runs."""
    times = []
    for _ in range(3):
        started = time.process_time()
        step()
        times.append(time.process_time() - started)
    return min(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    corpora = os.environ.get("E2E_CORPORA")
    parser.add_argument(
        "--corpora", type=Path, default=corpora, required=not corpora, help="or set E2E_CORPORA"
    )
    paths = sorted((parser.parse_args().corpora / "fsdd" / "recordings").glob("7_*"))
    clips = extract(
        [Clip(read_audio(path, SAMPLE_RATE_HZ)) for path in paths],
        SAMPLE_RATE_HZ,
        FeatureConfig(normalize_variance=True),
    )
    print(f"One iteration over {len(clips)} clips, {sum(map(len, clips)):,} frames of 39 features.\n")
    print("| states × Gaussians | likelihoods differ by | new parameters by | e2e | hmmlearn | ratio |")
    print("|---|---|---|---|---|---|")
    for states, mixtures in ((5, 1), (10, 4), (10, 16)):
        comparison = Comparison(clips, states, mixtures)
        likelihood, parameters = comparison.differences()
        ours = best_cpu_seconds(comparison.our_step)
        theirs = best_cpu_seconds(comparison.their_step)
        print(
            f"| {states} × {mixtures} | {likelihood:.0e} | {parameters:.0e} "
            f"| {1000 * ours:.0f} ms | {1000 * theirs:.0f} ms | {theirs / ours:.0f}× |"
        )


if __name__ == "__main__":
    main()

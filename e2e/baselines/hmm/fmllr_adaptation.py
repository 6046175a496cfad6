"""Unsupervised speaker adaptation: decode a speaker's clips, then estimate fMLLR from those hypotheses."""

from collections.abc import Sequence

import numpy as np

from e2e.baselines.hmm.acoustics import GMM_ACOUSTIC_SCALE, AcousticModel
from e2e.baselines.hmm.corpus import even_sample
from e2e.baselines.hmm.decoder import DecodingGraph, HmmDecoder
from e2e.baselines.hmm.gmm import Gmm, Occupancy, moments
from e2e.baselines.hmm.transforms import MAX_FMLLR_FRAMES, Fmllr, transformed
from e2e.baselines.hmm.trellis import forward_backward

# A narrow search is enough, because a few wrong words hardly change the transform.
_SCORE_BEAM_NATS = 8.0
_BEAM = 10
_ALIGNMENT_BEAM_NATS = 200.0


class FmllrAdapter:
    """Estimates and applies one speaker's fMLLR transform, in two decoding passes.

    The first pass uses the speaker-independent GMMs. The second uses the SAT GMMs on the features that the
    first pass adapted.
    """

    def __init__(self, model: AcousticModel, unadapted: Gmm, space: DecodingGraph) -> None:
        self.model = model
        self.fmllr = Fmllr(model.gmm)
        self.passes = [
            HmmDecoder(space, gmm.scorer, GMM_ACOUSTIC_SCALE, beam=_BEAM, score_beam=_SCORE_BEAM_NATS)
            for gmm in (unadapted, model.gmm)
        ]

    def adapted(self, clips: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return the features of one speaker's clips after that speaker's fMLLR transform."""
        unadapted = even_sample(clips, MAX_FMLLR_FRAMES / max(sum(map(len, clips)), 1))
        adapted = unadapted
        for decoder in self.passes:
            aligned = [(frames, self._senone_posteriors(moments(frames), decoder)) for frames in adapted]
            transform = self.fmllr.estimate(aligned, unadapted)
            adapted = [transformed(frames, transform) for frames in unadapted]
        return [transformed(frames, transform) for frames in clips]

    def _senone_posteriors(self, inputs: np.ndarray, decoder: HmmDecoder) -> Occupancy:
        """Decode a clip, and return the senone posteriors of its best hypothesis."""
        graph = self.model.graph(decoder.words(inputs))
        if len(inputs) < graph.min_frames:
            states = np.zeros(0, np.int32)
            weights = np.zeros(0, np.float32)
            return Occupancy(states, states, weights, weights)
        senones = self.model.tying.senones(graph.contexts)
        occupancy = forward_backward(graph, senones, decoder.scorer, inputs, _ALIGNMENT_BEAM_NATS).occupancy
        return occupancy._replace(states=senones[occupancy.states])

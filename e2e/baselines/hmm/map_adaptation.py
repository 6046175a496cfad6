"""Supervised MAP adaptation of the GMM means to one speaker (Gauvain and Lee, 1994)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from e2e.baselines.hmm.acoustics import AcousticModel
from e2e.baselines.hmm.corpus import report_left_out, speaker_batches
from e2e.baselines.hmm.gmm import Gmm, GmmStatistics, split_moments
from e2e.baselines.hmm.recognizer import HmmRecognizer
from e2e.baselines.hmm.training import ALIGNMENT_BEAM_NATS
from e2e.baselines.hmm.trellis import forward_backward
from e2e.data.clips import read_clip
from e2e.data.manifest import Utterance
from lm.support.errors import InputError

RELEVANCE = 3.0
"""The default relevance factor τ: the weight of the prior mean, in frames."""


def adapt_hmm(
    recognizer: HmmRecognizer, utterances: Sequence[Utterance], relevance: float = RELEVANCE
) -> HmmRecognizer:
    """Return a new recogniser whose means are MAP-adapted to the transcribed `utterances`.

    `relevance` is the number of frames that moves a mean half of the way to the speaker's data. The
    statistics are gathered after fMLLR, as in decoding, so MAP learns what that transform leaves over.
    """
    model = recognizer.model
    lexicon = recognizer.model.lexicon
    if not 0 < relevance < np.inf:
        raise InputError(f"The relevance is a number of frames above 0, not {relevance}.")
    if not utterances:
        raise InputError("There are no clips to adapt to.")
    if not isinstance(model, AcousticModel) or model.is_hybrid:
        raise InputError("A hybrid has no mixtures to adapt. Train with --system sat or tandem.")
    statistics = GmmStatistics(model.mixtures)
    unusable = []
    for batch in speaker_batches(utterances):
        clips = [read_clip(utterance, recognizer.sample_rate) for utterance in batch]
        for utterance, encoded in zip(batch, recognizer.encode(clips), strict=True):
            words = lexicon.split(recognizer.normalizer(utterance.text))
            graph = model.graph(words) if words and all(map(lexicon.pronounce_or_garbage, words)) else None
            if graph is None or len(encoded.inputs) < graph.min_frames or not encoded.has_speech:
                unusable.append(utterance.id)
                continue
            senones = model.tying.senones(graph.contexts)
            occupancy = forward_backward(
                graph, senones, model.scorer, encoded.inputs, ALIGNMENT_BEAM_NATS
            ).occupancy
            features, _ = split_moments(encoded.inputs, model.mixtures.means.shape[1])
            statistics.add(features.copy(), occupancy._replace(states=senones[occupancy.states]))
    cause = f"have no speech, or a text that is empty, too long or not in the model's {lexicon.kind}"
    report_left_out(unusable, len(utterances), cause, "Check the transcripts.")
    adapted = HmmRecognizer(
        model.with_mixtures(map_estimate(statistics, relevance)),
        recognizer.ngram,
        recognizer.sample_rate,
        recognizer.normalizer,
    )
    adapted.clip_seconds = recognizer.clip_seconds
    return adapted


def map_estimate(statistics: GmmStatistics, relevance: float) -> Gmm:
    """Return the GMMs with each mean set to (relevance * mean + sum of frames) / (relevance + occupancy)."""
    gmm = statistics.gmm
    sums, _ = split_moments(statistics.sums, gmm.means.shape[1])
    return replace(gmm, means=(relevance * gmm.means + sums) / (relevance + statistics.counts[:, None]))

"""MAP adaptation: moving the means towards one speaker's transcribed speech."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from e2e.baselines.hmm.corpus import in_parts, report_left_out
from e2e.baselines.hmm.gmm import Gmm, Statistics, halves
from e2e.baselines.hmm.recognizer import HmmRecognizer
from e2e.baselines.hmm.training import BEAM
from e2e.baselines.hmm.trellis import forward_backward
from e2e.data.clips import read_clip
from e2e.data.manifest import Utterance
from lm.support.errors import InputError

RELEVANCE = 3.0


def adapt_hmm(
    recognizer: HmmRecognizer, utterances: Sequence[Utterance], relevance: float = RELEVANCE
) -> HmmRecognizer:
    """A new recogniser, in which each mean is (relevance μ + Σ frames) / (relevance + frames).

    The frames are as recognition sees them, so this learns what the speaker's transform leaves over.
    """
    model, lexicon = recognizer.model, recognizer.model.lexicon
    if not 0 < relevance < np.inf:
        raise InputError(f"The relevance is a number of frames above 0, not {relevance}.")
    if not utterances:
        raise InputError("There are no clips to adapt to.")
    if model.is_hybrid:
        raise InputError("A hybrid has no mixtures to adapt. Train with --system sat or tandem.")
    statistics, unfit = Statistics(model.mixtures), []
    for part in in_parts(utterances):
        clips = [read_clip(utterance, recognizer.sample_rate) for utterance in part]
        for utterance, encoded in zip(part, recognizer.encode(clips), strict=True):
            words = lexicon.split(recognizer.normalizer(utterance.text))
            graph = model.graph(words) if words and all(map(lexicon.spell_or_stand_in, words)) else None
            if graph is None or len(encoded.inputs) < graph.shortest or not encoded.has_speech:
                unfit.append(utterance.id)
                continue
            senones = model.tying.senones(graph.contexts)
            occupancy = forward_backward(graph, senones, model.scorer, encoded.inputs, BEAM).occupancy
            features, _ = halves(encoded.inputs, model.mixtures.means.shape[1])
            statistics.add(features.copy(), occupancy._replace(states=senones[occupancy.states]))
    cause = f"have no speech, or a text that is empty, too long or not in the model's {lexicon.kind}"
    report_left_out(unfit, len(utterances), cause, "Check the transcripts.")
    adapted = HmmRecognizer(
        model.with_mixtures(map_estimate(statistics, relevance)),
        recognizer.ngram,
        recognizer.sample_rate,
        recognizer.normalizer,
    )
    adapted.clip_seconds = recognizer.clip_seconds
    return adapted


def map_estimate(statistics: Statistics, relevance: float) -> Gmm:
    gmm = statistics.gmm
    sums, _ = halves(statistics.sums, gmm.means.shape[1])
    return replace(gmm, means=(relevance * gmm.means + sums) / (relevance + statistics.counts[:, None]))

"""Putting capitals and punctuation into plain transcripts, for fine-tuning that preserves Whisper's style.

Whisper knows a name by its capitalised tokens, and predicts words from the punctuation before them. Training
on plain text makes it unlearn both.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from e2e.data.cache import cache_path, store_array
from e2e.data.manifest import Utterance
from e2e.families.registry import family_of
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from e2e.training.encoder_cache import (
    EncoderOutputCache,
    PerturbedUtterance,
    perturbed_utterances,
    process_in_batches,
)
from e2e.training.finetuning import weights_digest

_BATCH_SECONDS = 400


def punctuated(
    recognizer: TorchRecognizer, cache: EncoderOutputCache, utterances: Sequence[Utterance]
) -> list[Utterance]:
    """Return the utterances with their text as the model would write it.

    Each text is kept in the cache's folder, so a stopped run goes on where it was.
    """
    family = family_of(recognizer)
    decoder = recognizer.network.heads["decoder"].to(cache.device)
    key = cache.key, weights_digest(decoder.parameters()), recognizer.language
    files = {each.id: cache_path(cache.folder, each, (key, each.text)) for each in utterances}

    def write(batch: Sequence[PerturbedUtterance]) -> int:
        memories = [cache.encoder_output(each) for each in batch]
        texts = family.punctuate(recognizer, memories, [each.utterance.text for each in batch])
        for each, text in zip(batch, texts, strict=True):
            store_array(files[each.utterance.id], np.array(text))
        return len(batch)

    missing = perturbed_utterances(
        [each for each in utterances if not files[each.id].exists()], [1.0], recognizer.longest_seconds
    )
    process_in_batches(write, missing, _BATCH_SECONDS, cache.device, "Punctuated {:,} of {:,} transcripts.")
    return [
        replace(each, text=str(np.load(files[each.id]))) if files[each.id].exists() else each
        for each in utterances
    ]

"""Plain transcripts in Whisper's own written style.

Whisper knows a name by its capitalised tokens, and predicts words from the punctuation before them. Training
on plain text makes it unlearn both.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from e2e.data.cache import cache_path, store_array
from e2e.data.manifest import Utterance
from e2e.decoding.whisper import WhisperHead
from e2e.models.pretrained.whisper import WhisperDecoder
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from e2e.training.encoder_cache import (
    EncoderOutputCache,
    PerturbedUtterance,
    in_batches,
    perturbed_utterances,
)
from e2e.training.finetuning import weights_digest

_BATCH_SECONDS = 400


def punctuated(
    whisper: TorchRecognizer, cache: EncoderOutputCache, utterances: Sequence[Utterance]
) -> list[Utterance]:
    """Each text is kept in the cache's folder, so a stopped run goes on where it was."""
    head, decoder = whisper.heads["attention"], whisper.network.heads["decoder"].to(cache.device)
    assert isinstance(head, WhisperHead) and isinstance(decoder, WhisperDecoder)
    key = cache.key, weights_digest(decoder.parameters()), whisper.language
    files = {each.id: cache_path(cache.folder, each, (key, each.text)) for each in utterances}

    def write(takes: Sequence[PerturbedUtterance]) -> int:
        memories = [cache.states(take)[:, -decoder.width :].astype(np.float32) for take in takes]
        texts = head.punctuate(memories, [take.utterance.text for take in takes], whisper.language)
        for take, text in zip(takes, texts, strict=True):
            store_array(files[take.utterance.id], np.array(text))
        return len(takes)

    missing = perturbed_utterances(
        [each for each in utterances if not files[each.id].exists()], [1.0], whisper.longest_seconds
    )
    in_batches(write, missing, _BATCH_SECONDS, cache.device, "Punctuated {:,} of {:,} transcripts.")
    return [
        replace(each, text=str(np.load(files[each.id]))) if files[each.id].exists() else each
        for each in utterances
    ]

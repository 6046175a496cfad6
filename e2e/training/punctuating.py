"""Plain transcripts in Whisper's own written style.

Whisper knows a name by its capitalised tokens, and predicts words from the punctuation before them. Training
on plain text makes it unlearn both.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from e2e.data.manifest import Utterance
from e2e.evaluation.progress import Progress
from e2e.models.pretrained.whisper import WhisperDecoder
from e2e.recognizers.neural.heads.whisper import WhisperHead
from e2e.recognizers.neural.recognizer import NeuralRecognizer
from e2e.training.hardware import side_by_side
from e2e.training.states import StateCache, Take, longest_first, takes_of

_BATCH_SECONDS = 400


def punctuated(
    whisper: NeuralRecognizer, cache: StateCache, utterances: Sequence[Utterance]
) -> list[Utterance]:
    head, decoder = whisper.heads["attention"], whisper.network.heads["decoder"].to(cache.device)
    assert isinstance(head, WhisperHead) and isinstance(decoder, WhisperDecoder)

    def write(takes: Sequence[Take]) -> list[str]:
        memories = [cache.states(take)[:, -decoder.width :].astype(np.float32) for take in takes]
        return head.punctuate(memories, [take.utterance.text for take in takes], whisper.language)

    takes = takes_of(utterances, [1.0], whisper.longest_seconds)
    batches, texts, progress = longest_first(takes, _BATCH_SECONDS), dict[str, str](), Progress()
    for batch, written in zip(batches, side_by_side(write, batches, cache.device), strict=True):
        texts.update(zip((take.utterance.id for take in batch), written, strict=True))
        progress(f"Punctuated {len(texts):,} of {len(takes):,} transcripts.")
    return [replace(each, text=texts.get(each.id, each.text)) for each in utterances]

"""The family of OpenAI's Whisper (Radford et al., 2022), and of the models fine-tuned from it."""

import logging
from collections.abc import Iterator, Sequence
from typing import Any, cast

import numpy as np
import torch

from e2e.data.clips import read_clip
from e2e.data.manifest import Utterance
from e2e.families.base import Family
from e2e.families.languages import languages_in_main_script
from e2e.families.whisper.decoding import WhisperDecoding
from e2e.families.whisper.frontend import WhisperMel
from e2e.families.whisper.loading import load_whisper
from e2e.families.whisper.network import WhisperDecoder, WhisperEncoder
from e2e.frontend.base import Frontend
from e2e.frontend.padding import valid_mask
from e2e.models.parts import HeadModule
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from e2e.text.language_codes import matching_codes
from lm.support.errors import InputError
from lm.support.hub import Snapshot

log = logging.getLogger(__name__)

_DETECTION_CLIPS = 4
_DETECTION_SECONDS = 15.0  # from the start of each clip
# Each with the ratio of the two models' weights in their blocks, which the time of a step follows.
_LARGER_MODEL_BY_WIDTH = {
    384: ("openai/whisper-base", 2.7),
    512: ("openai/whisper-small", 4.5),
    768: ("openai/whisper-large-v3-turbo", 6.5),
}


class WhisperFamily(Family):
    """Whisper pads every clip to 30 s. Adapting teaches it to do with a short padding, which is faster."""

    title = "Whisper"
    encoder_class = WhisperEncoder
    can_punctuate = True
    always_mixes_layers = True

    def accepts(self, config: dict[str, Any]) -> bool:
        return config["model_type"] == "whisper"

    def load(self, snapshot: Snapshot, language: str | None) -> TorchRecognizer:
        return load_whisper(snapshot)

    def adaptation_methods(self, recognizer: TorchRecognizer) -> tuple[str, ...]:
        return ("all", "head")

    def lacks_language(self, recognizer: TorchRecognizer) -> bool:
        decoder = _decoder(recognizer)
        if decoder is None or recognizer.language not in decoder.languages:
            return False
        token = decoder.languages[recognizer.language]
        borrowed_from = recognizer.vocabularies["decoder"].pieces[token].strip("<|>")
        return borrowed_from != recognizer.language and borrowed_from in decoder.languages

    def max_text_tokens(self, recognizer: TorchRecognizer) -> int | None:
        decoder = _decoder(recognizer)
        return decoder.most_tokens if decoder else None

    def larger_model(self, recognizer: TorchRecognizer) -> tuple[str, float] | None:
        return _LARGER_MODEL_BY_WIDTH.get(cast(WhisperEncoder, recognizer.network.encoder).width)

    def frontend_for_adaptation(self, frontend: Frontend, padding_seconds: float | None) -> Frontend:
        if cast(WhisperMel, frontend).tail is not None:  # it was adapted before, and keeps that padding
            return frontend
        return WhisperMel(frontend.output_size, frontend.longest_seconds, padding_seconds)

    def heads_for_adaptation(
        self, recognizer: TorchRecognizer, trains_decoder: bool, padding_seconds: float | None
    ) -> dict[str, HeadModule]:
        heads = recognizer.network.heads
        decoder = _decoder(recognizer)
        if decoder is None or padding_seconds is None:
            return heads
        if not trains_decoder and cast(WhisperMel, recognizer.network.frontend).tail is None:
            del heads["decoder"]  # it would loop, since it has not learnt to do without the padding
        else:
            decoder.amend(no_speech=None)  # it tells silence by the padding, and is not taught otherwise
        return heads

    def choose_language(
        self, recognizer: TorchRecognizer, language: str | None, utterances: Sequence[Utterance]
    ) -> str | None:
        """Detect the language if none is named. One that Whisper lacks borrows the nearest one's token."""
        decoder = _decoder(recognizer)
        if decoder is None:
            return language
        if language and (codes := matching_codes(language, decoder.languages)):
            return codes[0]
        detected = _detect_language(recognizer, decoder, utterances)
        if language is None:
            log.info(f"The language seems to be {detected}. If it is not, name it with --language.")
            return detected
        log.warning(
            f"The model lacks the language {language}. It starts from {detected}, which sounds most like it."
        )
        decoder.amend(languages=decoder.languages | {language: decoder.languages[detected]})
        return language

    def punctuate(
        self, recognizer: TorchRecognizer, memories: Sequence[np.ndarray], texts: Sequence[str]
    ) -> list[str]:
        width = cast(WhisperDecoder, _decoder(recognizer)).width
        last_layers = [memory[:, -width:].astype(np.float32) for memory in memories]
        decoding = cast(WhisperDecoding, recognizer.heads["attention"])
        return decoding.punctuate(last_layers, texts, recognizer.language)

    def transformers_weights(self, recognizer: TorchRecognizer) -> Iterator[tuple[str, torch.Tensor]]:
        if _decoder(recognizer) is None:
            raise InputError("has a CTC head in place of Whisper's decoder. Export it with --format onnx.")
        weights = recognizer.network.without("ctc").state_dict()
        return ((f"model.{name}", weight) for name, weight in weights.items())


def _decoder(recognizer: TorchRecognizer) -> WhisperDecoder | None:
    """Return the decoder, which a Whisper that was adapted with a CTC head alone no longer has."""
    return cast(WhisperDecoder | None, recognizer.network.heads.get("decoder"))


@torch.no_grad()
def _detect_language(
    recognizer: TorchRecognizer, decoder: WhisperDecoder, utterances: Sequence[Utterance]
) -> str:
    """Return the likeliest language of the longest clips, among those that use the transcripts' script."""
    in_script = languages_in_main_script(utterances)
    codes = [code for code in decoder.languages if code in in_script] or list(decoder.languages)
    if len(codes) == 1:
        return codes[0]
    votes = torch.zeros(len(codes))
    seconds = min(_DETECTION_SECONDS, recognizer.longest_seconds)
    for utterance in sorted(utterances, key=lambda each: each.duration or 0)[-_DETECTION_CLIPS:]:
        samples = torch.tensor(read_clip(utterance, recognizer.sample_rate, seconds).samples)[None]
        memory, frames = recognizer.network(samples, torch.tensor([samples.shape[1]]))
        probabilities = decoder.first_token_probs(memory, valid_mask(frames, memory.shape[1]))[0]
        votes += probabilities[[decoder.languages[code] for code in codes]]
    return codes[int(votes.argmax())]

"""`Family`: all that is particular to one kind of pretrained model."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from e2e.data.manifest import Utterance
from e2e.families.languages import sample_letters
from e2e.frontend.base import Frontend
from e2e.models.parts import Encoder, HeadModule
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from e2e.recognizers.base import Recognizer
from lm.support.errors import InputError, abbreviated_list
from lm.support.hub import Snapshot

_MAX_UNKNOWN_LETTER_SHARE = 0.002  # of a corpus's letters, for the odd foreign name


class Family:
    """How a family's checkpoints are loaded and adapted.

    A new family overrides `encoder_class`, `accepts` and `load`, and gets a line in `FAMILIES`. The other
    methods suit an encoder with a CTC head, or with no head.
    """

    title: ClassVar[str] = "a pretrained model"
    """What messages call a model of the family."""
    encoder_class: ClassVar[type[Encoder] | None] = None
    """The class by which a stored or adapted model is known to belong to the family."""
    can_punctuate: ClassVar[bool] = False
    """Whether its decoder can put capitals and punctuation into a plain transcript."""
    always_mixes_layers: ClassVar[bool] = False
    """Whether a new CTC head reads several of the encoder's layers even when the encoder is fine-tuned."""

    def accepts(self, config: dict[str, Any]) -> bool:
        """Whether a checkpoint with this ``config.json`` belongs to the family."""
        return False

    def load(self, snapshot: Snapshot, language: str | None) -> Recognizer:
        """Load a checkpoint. `language` picks the adapter of a model that has one for each language."""
        raise NotImplementedError

    def adaptation_methods(self, recognizer: TorchRecognizer) -> tuple[str, ...]:
        """Return the adaptation methods that `e2e run` may use: ``head``, ``all``, or both."""
        return ("head",)

    def lacks_language(self, recognizer: TorchRecognizer) -> bool:
        """Whether the model is known not to have been trained on the language that it was given."""
        return False

    def max_text_tokens(self, recognizer: TorchRecognizer) -> int | None:
        """Return the most tokens that the decoder can write for one clip, or None if it has no limit."""
        return None

    def larger_model(self, recognizer: TorchRecognizer) -> tuple[str, float] | None:
        """Return the name of the family's next larger model, and how many times as slowly it trains."""
        return None

    def default_adaptation_method(self, recognizer: TorchRecognizer) -> str:
        """Return the method that ``--model.adaptation.way auto`` stands for."""
        return "decoder" if "decoder" in recognizer.network.heads else "head"

    def frontend_for_adaptation(self, frontend: Frontend, padding_seconds: float | None) -> Frontend:
        """Return the frontend of the adapted model, which pads a clip by `padding_seconds` if it pads."""
        return frontend

    def heads_for_adaptation(
        self, recognizer: TorchRecognizer, trains_decoder: bool, padding_seconds: float | None
    ) -> dict[str, HeadModule]:
        """Return the pretrained heads that the adapted model keeps, by their names in the network."""
        return recognizer.network.heads

    def choose_language(
        self, recognizer: TorchRecognizer, language: str | None, utterances: Sequence[Utterance]
    ) -> str | None:
        """Prepare the model for a corpus in `language`, and return the language that it is to have."""
        return language

    def punctuate(
        self, recognizer: TorchRecognizer, memories: Sequence[np.ndarray], texts: Sequence[str]
    ) -> list[str]:
        """Put capitals and punctuation into plain transcripts, given the encoder's output for their clips."""
        raise NotImplementedError(f"{self.title} cannot punctuate")

    def transformers_weights(self, recognizer: TorchRecognizer) -> Iterator[tuple[str, Tensor]]:
        """Yield the weights under the names that transformers gives them in the original model."""
        raise InputError(
            f"is {self.title}, for which transformers has no class. Export it with --format onnx."
        )


class FixedVocabularyFamily(Family):
    """A family that is adapted with its own head and tokens, and gains no CTC head over letters."""

    def adaptation_methods(self, recognizer: TorchRecognizer) -> tuple[str, ...]:
        return ("all",)

    def default_adaptation_method(self, recognizer: TorchRecognizer) -> str:
        return "top"

    def heads_for_adaptation(
        self, recognizer: TorchRecognizer, trains_decoder: bool, padding_seconds: float | None
    ) -> dict[str, HeadModule]:
        if not trains_decoder:
            raise InputError(f"{self.title} keeps its own head, so its methods are top, lora and all.")
        return recognizer.network.heads

    def choose_language(
        self, recognizer: TorchRecognizer, language: str | None, utterances: Sequence[Utterance]
    ) -> str | None:
        letters = list(sample_letters(utterances))
        unknown = [letter for letter in letters if not recognizer.tokenizer.can_spell(letter)]
        if len(unknown) > _MAX_UNKNOWN_LETTER_SHARE * len(letters):
            raise InputError(
                f"{self.title} has no tokens for the letters {abbreviated_list(dict.fromkeys(unknown), 12)}. "
                "Start from a model that can write any script, such as openai/whisper-small."
            )
        return language


class TrainedHere(Family):
    """The models that were trained from scratch with e2e. Adapting one trains all of it."""

    title = "a model that was trained here"

    def adaptation_methods(self, recognizer: TorchRecognizer) -> tuple[str, ...]:
        return ("all",)

    def default_adaptation_method(self, recognizer: TorchRecognizer) -> str:
        return "all"

"""`Decoding`, the search and the forced alignment of one kind of head, and what it needs of a backend."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Protocol, TypeVar

import numpy as np

from e2e.decoding.alignment_map import AlignmentMap
from e2e.decoding.encoding import Encoding
from e2e.decoding.registry import head_kind
from e2e.hypothesis import Hypothesis, Word
from e2e.search.attention.beam import Choices
from e2e.search.attention.scorers import Scorer
from e2e.search.attention.stepping import AttentionDecoder
from e2e.search.internal_lm import InternalLm
from e2e.search.loops import is_repetitive, is_too_fast
from e2e.search.settings import SearchSettings
from e2e.search.transducer.model import TransducerModel
from e2e.text.normalizer import Normalizer
from e2e.text.vocabulary import Vocabulary
from lm.ngram.model import NgramModel

if TYPE_CHECKING:
    from lm.neural.model import NeuralModel

_UNLIKELY_TOKEN_COST = 5.0  # nats that the internal LM's bigram charges for an unlikely token

Output = TypeVar("Output")


class HeadBackend(Protocol):
    """A head's layers as functions of NumPy arrays. The torch and ONNX backends both implement it."""

    @property
    def kind(self) -> str:
        """The head's key in the registry."""

    @property
    def metadata(self) -> Mapping[str, Any]:
        """The constants that `HeadModule.search_metadata` gave."""

    def attention_decoder(self) -> AttentionDecoder:
        """Return the layers as an attention decoder, which they must be."""

    def transducer(self) -> TransducerModel:
        """Return the layers as a transducer's predictor and joiner, which they must be."""


@dataclass(frozen=True)
class DecodingDefaults:
    """The search settings that a kind of head takes where the user gives none.

    Args:
        beam: The beam size.
        lm_weight: The weight of an external LM in shallow fusion.
        ctc_weight: CTC's share of the acoustic score in joint decoding.
        ctc_weight_range: The lowest and the highest `ctc_weight` that tuning tries.
        compensates_lm: Whether the length bonus gives back what an n-gram charges for an average word.
    """

    beam: int
    lm_weight: float = 0.5
    ctc_weight: float = 0.5
    ctc_weight_range: tuple[float, float] = (0.1, 0.9)
    compensates_lm: bool = False


@dataclass(frozen=True)
class SearchContext:
    """The inputs of one search apart from the audio: resolved settings, the other heads and the LMs.

    The settings' `hotwords` include those of the file, and are normalised.
    """

    settings: SearchSettings
    normalizer: Normalizer
    heads: Mapping[str, "Decoding"]
    ngram: NgramModel | None = None
    neural: "NeuralModel | None" = None
    internal_lm: InternalLm | None = None
    threads: int = 1

    @property
    def beam(self) -> int:
        return self.settings.beam or 1

    @property
    def neural_lm_term(self) -> str:
        """The neural LM's name in `Hypothesis.parts`, which depends on the flag that gave it."""
        return "neural_lm" if self.settings.neural_lm else "lm"

    @property
    def max_bonus_per_token(self) -> float:
        """About the most that one token can add to a score."""
        weights = self.settings.term_weights()
        hotword = weights["hotwords"] if self.settings.hotwords else 0.0
        return max(0.0, weights["length"]) + max(0.0, hotword) + _UNLIKELY_TOKEN_COST * weights["prior"]

    @property
    def fusion_options(self) -> dict[str, Any]:
        """The keyword arguments that set up shallow fusion and contextual biasing."""
        names = ("unknown_penalty", "closed_vocabulary", "hotwords", "hotword_weight")
        weights = self.settings.term_weights()
        options = {"lm_weight": weights["lm"], "length_bonus": weights["length"]}
        return options | {name: getattr(self.settings, name) for name in names}


class Decoding(ABC, Generic[Output]):
    """How one kind of head is searched, scored and aligned, whichever backend runs its layers.

    `Output` is the type of what `prepare` keeps of a clip.

    Args:
        backend: The head's layers.
        vocabulary: The tokens that the head writes.
        frame_seconds: The frame shift of the encoder's output.
    """

    defaults: ClassVar[DecodingDefaults]
    has_slow_search: ClassVar[bool] = False
    """Whether tuning can afford only a few searches of a dev set."""
    has_internal_lm: ClassVar[bool] = False
    """Whether training stores an estimate of the head's internal LM, which `prior_weight` subtracts."""
    may_stop_early: ClassVar[bool] = False
    """Whether the search may end before the speech does, unless a CTC head takes part in it."""
    takes_prompt: ClassVar[bool] = False
    """Whether the head can be given a prompt and a task, by `prompted`."""

    def __init__(self, backend: HeadBackend, vocabulary: Vocabulary, frame_seconds: float) -> None:
        self.backend = backend
        self.vocabulary = vocabulary
        self.frame_seconds = frame_seconds
        self.name = head_kind(backend.kind).search
        """The value of ``--search`` that selects this head, and the name of its term in a score."""

    @abstractmethod
    def prepare(self, rows: Sequence[np.ndarray]) -> list[Output]:
        """Return what the search needs of each clip, from the head's [rows, size] output for it."""

    @abstractmethod
    def search(self, encodings: Sequence[Encoding], context: SearchContext) -> list[list[Hypothesis]]:
        """Return each clip's n-best list. If the settings say ``greedy``, run the head's quickest search."""

    @abstractmethod
    def log_probs(
        self, encoding: Encoding, sentences: Sequence[Sequence[int]], language: str | None
    ) -> list[float]:
        """Return log P(sentence | audio) for each sequence of tokens."""

    @abstractmethod
    def align(self, encoding: Encoding, tokens: Sequence[int], language: str | None) -> tuple[Word, ...]:
        """Return the words of `tokens` with their times and confidences, by forced alignment.

        Raises InputError if the tokens cannot fit the clip.
        """

    @abstractmethod
    def alignment_map(self, encoding: Encoding, tokens: Sequence[int], language: str | None) -> AlignmentMap:
        """Return how strongly each token is tied to each frame, for the report to draw."""

    def output(self, encoding: Encoding) -> Output:
        """Return what `prepare` made of this clip."""
        return encoding.outputs[self.name]

    def may_have_run_away(self, text: str, encoding: Encoding, context: SearchContext) -> bool:
        """Whether a result that was found with bonuses is worth comparing with the greedy one."""
        letters = [letter.encode() for letter in text]
        return is_too_fast(letters, encoding.seconds) or is_repetitive(letters)

    def greedy_spellings(self, encodings: Sequence[Encoding], context: SearchContext) -> list[list[bytes]]:
        """Return the bytes of each token that a greedy search finds in each clip."""
        settings = SearchSettings("greedy", language=context.settings.language)
        greedy = SearchContext(settings.with_runtime(context.settings.runtime), context.normalizer, heads={})
        return [
            self.spellings(self.without_loops(found, encoding, greedy)[0].tokens)
            for encoding, found in zip(encodings, self.search(encodings, greedy), strict=True)
        ]

    def without_loops(
        self, nbest: list[Hypothesis], encoding: Encoding, context: SearchContext
    ) -> list[Hypothesis]:
        """Cut out the repeats that a head may write without any bonus. Each hypothesis keeps its score."""
        return nbest

    def greedy_tokens(self, encoding: Encoding) -> list[int]:
        """Return this head's greedy result, from which a joint search estimates the text's length."""
        raise NotImplementedError(f"the {self.name} head cannot take part in another head's search")

    def joint_scorer(self, batch: Sequence[Encoding], vocabulary: Vocabulary, choices: Choices) -> Scorer:
        """Return this head as a scorer in another's label-synchronous search over `vocabulary`."""
        raise NotImplementedError(f"the {self.name} head cannot take part in another head's search")

    @property
    def needs_full_window(self) -> bool:
        """Whether every clip is padded to the longest that the encoder takes."""
        return False

    def prompted(self, settings: SearchSettings) -> "Decoding[Output]":
        """Return this decoding with the settings' task and prompt, for searching and aligning alike."""
        return self

    @property
    def languages(self) -> Sequence[str]:
        """The codes of the languages that the head can be conditioned on."""
        return ()

    def language_probabilities(self, encoding: Encoding) -> dict[str, float] | None:
        """Return the probability of each language in the clip, or None if the head does not detect them."""
        return None

    def check_language(self, language: str) -> None:
        """Raise InputError if the head is conditioned on a language, and lacks this one."""

    def tokenize(self, text: str) -> list[int]:
        """Return tokens for forced alignment, with at least one for every word of `text`.

        Letters that the vocabulary lacks are dropped. A word that has no others gets a placeholder letter.
        """
        vocabulary = self.vocabulary
        words = ("".join(filter(vocabulary.can_spell, word)) for word in text.split())
        letter = next((piece for piece in vocabulary.pieces if piece.isalpha() and len(piece) == 1), "")
        return vocabulary.encode(" ".join(word or letter or min(vocabulary.alphabet) for word in words))

    def spellings(self, tokens: Sequence[int]) -> list[bytes]:
        """Return the UTF-8 bytes that each token writes."""
        return [self.vocabulary.spellings[token] for token in tokens]

    def token_labels(self, tokens: Sequence[int]) -> list[str]:
        """Return a printable label for each token, with ``▁`` for a space."""
        return [each.decode(errors="replace").replace(" ", "▁") for each in self.spellings(tokens)]


def decoding_for(backend: HeadBackend, vocabulary: Vocabulary, frame_seconds: float) -> Decoding:
    """Return the decoding that the registry names for a head."""
    return head_kind(backend.kind).decoding_class()(backend, vocabulary, frame_seconds)


def with_parts(hypothesis: Hypothesis, parts: Mapping[str, float]) -> Hypothesis:
    """Return the hypothesis with these weighted terms, and with their sum as its score."""
    return replace(hypothesis, score=sum(parts.values()), parts=parts)

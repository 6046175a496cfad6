"""Decoding Whisper: a prompt with a language, a large vocabulary, and text with capitals and punctuation."""

import math
import zlib
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, fields, replace

import numpy as np

from e2e.decoding.attention import MAX_TOKENS_PER_SECOND, BeamPruning, EncoderOutput
from e2e.decoding.base import SearchContext
from e2e.decoding.encoding import Encoding
from e2e.decoding.written_form import WrittenFormDecoding
from e2e.families.languages import scripts_of
from e2e.families.whisper.biasing import hotword_scales
from e2e.families.whisper.prompt import prompt_tokens
from e2e.hypothesis import Diagnostics, Hypothesis
from e2e.search.attention.punctuation import punctuate
from e2e.search.attention.stepping import Memory, TokenFilter, log_softmax
from e2e.search.loops import is_repetitive
from e2e.search.settings import SearchSettings
from lm.support.errors import InputError, did_you_mean

_MAX_NON_LATIN_TOKENS_PER_SECOND = 75  # a Georgian or Gujarati letter takes up to three tokens
# The thresholds of OpenAI's test for hallucinations (Radford et al., 2022, section 4.5).
_NO_SPEECH_THRESHOLD = 0.6
_MEAN_LOG_PROB_THRESHOLD = -1.0
# `BeamSearch` explains these. With them, two of five hypotheses are active on average, for no more errors.
_THRESHOLD_PER_LOG_BEAM = 1.6  # 2.6 nats at beam 5
_RECOMBINATION_ORDER = 3
_MAX_RECOMBINATION_OFFSET = 4
_SLACK_FOR_OTHER_SCORERS = 2  # an LM or a hotword may favour a word only once it is complete


@dataclass(frozen=True)
class WhisperTokens:
    """Whisper's special tokens. Exports store the fields under these names.

    Args:
        prompt: The tokens before the text. The second is replaced by the language's token.
        languages: The token of each language, by its code.
        no_speech: The token that follows the prompt's first where nobody speaks.
        suppressed: The tokens that a search never writes.
        suppressed_first: The tokens that a search does not begin with.
        most_tokens: The length of the longest text that fits the decoder's positions.
    """

    prompt: Sequence[int]
    languages: Mapping[str, int]
    no_speech: int | None
    suppressed: Sequence[int]
    suppressed_first: Sequence[int]
    most_tokens: int


class WhisperDecoding(WrittenFormDecoding):
    """The decoding of Whisper's decoder, with language detection and a filter for hallucinations."""

    may_stop_early = True
    takes_prompt = True
    _previous_text: tuple[int, ...] = ()
    """The user's prompt, which the decoder reads as if it were the text before the clip."""
    _translate_token: int | None = None

    @property
    def tokens(self) -> WhisperTokens:
        metadata = self.backend.metadata
        return WhisperTokens(**{each.name: metadata[each.name] for each in fields(WhisperTokens)})

    @property
    def needs_full_window(self) -> bool:
        """Adapting to a short padding removes the no-speech token, so that token tells, in exports too."""
        return self.tokens.no_speech is not None

    def prompted(self, settings: SearchSettings) -> "WhisperDecoding":
        if settings.task == "transcribe" and not settings.prompt:
            return self
        own = copy(self)
        if settings.task == "translate":
            if len(self.tokens.languages) == 1:
                raise InputError(
                    "--task translate: this Whisper knows only English. Use one without .en in its name."
                )
            own._translate_token = self._special_token("<|translate|>")
        if settings.prompt and settings.prompt.strip():
            # As in Whisper's training, the previous text and its marker take at most half of the positions.
            limit = (self.tokens.most_tokens + len(self.tokens.prompt)) // 2 - 1
            text = prompt_tokens(self.vocabulary, settings.prompt, limit)
            own._previous_text = (self._special_token("<|startofprev|>"), *text)
        return own

    @property
    def languages(self) -> Sequence[str]:
        return list(self.tokens.languages)

    def language_probabilities(self, encoding: Encoding) -> dict[str, float] | None:
        return self.output(encoding).language_probabilities if len(self.tokens.languages) > 1 else None

    def prepare(self, rows: Sequence[Memory]) -> list[EncoderOutput]:
        """Detect each clip's language and its no-speech probability, from the first decoding step."""
        tokens = self.tokens
        start = np.full((len(rows), 1), tokens.prompt[0], np.int64)
        codes = list(tokens.languages)
        named = [*tokens.languages.values(), *([] if tokens.no_speech is None else [tokens.no_speech])]
        found = self.decoder.stepper(rows).step_top_k(start, TokenFilter(1, np.array(named)))
        outputs = []
        for memory, log_probs in zip(rows, found.named_log_probs[:, 0].astype(np.float64), strict=True):
            shares = np.exp(log_softmax(log_probs[: len(codes)]))
            languages = dict(zip(codes, shares.tolist(), strict=True))
            no_speech_prob = 0.0 if tokens.no_speech is None else math.exp(log_probs[-1])
            outputs.append(EncoderOutput(memory, codes[shares.argmax()], languages, no_speech_prob))
        return outputs

    def search(self, encodings: Sequence[Encoding], context: SearchContext) -> list[list[Hypothesis]]:
        return [
            self._diagnosed(encoding, found, context)
            for encoding, found in zip(encodings, super().search(encodings, context), strict=True)
        ]

    def punctuate(
        self, memories: Sequence[np.ndarray], texts: Sequence[str], language: str | None
    ) -> list[str]:
        """Return the clips' plain transcripts with the capitals and punctuation that this model prefers."""
        prompts = self._prompts([language] * len(texts))
        stepper = self.decoder.stepper(memories)
        return punctuate(stepper, prompts, self.vocabulary, texts, self.tokens.most_tokens)

    def check_language(self, language: str) -> None:
        if language not in (known := self.tokens.languages):
            raise InputError(
                f"--language {language}: this model has no such language.{did_you_mean(language, known)} "
                f"It has {', '.join(sorted(known))}."
            )

    def _pruning(self, context: SearchContext, is_joint: bool) -> BeamPruning:
        """Prune hard where only the best text is wanted, since a CPU's time grows with each hypothesis."""
        if context.settings.nbest > 1:
            return self.pruning
        has_other_scorers = is_joint or context.ngram or context.neural or context.settings.hotwords
        slack = _SLACK_FOR_OTHER_SCORERS if has_other_scorers else 1
        return replace(
            self.pruning,
            threshold=slack * _THRESHOLD_PER_LOG_BEAM * math.log(context.beam),
            recombination_order=slack * _RECOMBINATION_ORDER,
            max_recombination_offset=_MAX_RECOMBINATION_OFFSET,
        )

    def _diagnosed(
        self, encoding: Encoding, found: list[Hypothesis], context: SearchContext
    ) -> list[Hypothesis]:
        """Add the diagnostics to an n-best list, and drop its text if that is a hallucination.

        It is one if the model both doubts that anyone speaks and is unsure of the words that it wrote.
        """
        weight = context.settings.term_weights()[self.name] or 1.0
        no_speech_prob = self.output(encoding).no_speech_prob

        def diagnose(hypothesis: Hypothesis) -> Diagnostics:
            mean_log_prob = hypothesis.parts.get(self.name, 0.0) / weight / (len(hypothesis.tokens) + 1)
            text = hypothesis.text.encode()
            return Diagnostics(no_speech_prob, mean_log_prob, len(text) / len(zlib.compress(text)))

        best = diagnose(found[0])
        if best.no_speech_prob > _NO_SPEECH_THRESHOLD and best.mean_log_prob < _MEAN_LOG_PROB_THRESHOLD:
            return [Hypothesis("", diagnostics=best)]
        return [replace(each, diagnostics=diagnose(each)) for each in found]

    def _special_token(self, name: str) -> int:
        if name not in self.vocabulary.pieces:
            raise InputError(f"This Whisper lacks the token {name}. Leave --prompt and --task out.")
        return self.vocabulary.pieces.index(name)

    @property
    def _max_text_tokens(self) -> int:
        """The length of the longest text that fits the decoder's positions after the user's prompt."""
        return self.tokens.most_tokens - len(self._previous_text)

    def _without_prompt(self) -> "WhisperDecoding":
        own = copy(self)
        own._previous_text = ()
        return own

    def _prompt(self, language: str | None) -> list[int]:
        tokens = self.tokens
        start, _, *task = tokens.prompt
        if self._translate_token is not None:
            task[0] = self._translate_token
        return [*self._previous_text, start, tokens.languages[language or "en"], *task]

    def _max_tokens(self, encoding: Encoding, context: SearchContext) -> int:
        is_latin = scripts_of(self._language(encoding, context.settings.language)) == {"LATIN"}
        rate = MAX_TOKENS_PER_SECOND if is_latin else _MAX_NON_LATIN_TOKENS_PER_SECOND
        return min(self._max_text_tokens, math.ceil(rate * encoding.seconds))

    def _never_ended(self, tokens: Sequence[int], encoding: Encoding, context: SearchContext) -> bool:
        """Real speech too can fill the decoder's positions, but not with repeats."""
        return super()._never_ended(tokens, encoding, context) and is_repetitive(self.spellings(tokens))

    def _suppressed_tokens(self) -> tuple[Sequence[int], Sequence[int]]:
        return self.tokens.suppressed, self.tokens.suppressed_first

    def _hotword_scales(self, phrases: tuple[str, ...]) -> tuple[float, ...]:
        return hotword_scales(self.vocabulary, phrases)

    def _teacher_force(
        self, encoding: Encoding, sentences: Sequence[Sequence[int]], language: str | None
    ) -> tuple[np.ndarray, np.ndarray]:
        longest = max(map(len, sentences))
        if self._previous_text and longest > self._max_text_tokens:  # the text leaves no room for the prompt
            return self._without_prompt()._teacher_force(encoding, sentences, language)
        if longest > self.tokens.most_tokens:
            raise InputError(
                f"{longest} tokens are more than Whisper can write. Is this the audio's own text?"
            )
        return super()._teacher_force(encoding, sentences, language)

    def _speech_weights(self, encoding: Encoding, weights: np.ndarray) -> np.ndarray:
        return weights[..., : max(1, int(encoding.seconds / self.frame_seconds))]

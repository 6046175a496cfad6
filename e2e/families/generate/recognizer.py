"""A recogniser that hands each clip to a model's own processor and ``generate``."""

import inspect
import logging
import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NoReturn

import numpy as np
import torch

from e2e.audio.reading import Clip
from e2e.hypothesis import Hypothesis, Word, word_spans
from e2e.recognizers.base import Origin, Recognizer
from e2e.search.loops import without_loops
from e2e.search.settings import SearchSettings
from e2e.text.normalizer import Normalizer
from lm.support.errors import InputError
from lm.support.hub import Snapshot
from lm.support.pretrained import check_complete, opening, read_config, read_model

log = logging.getLogger(__name__)
_warn_once = cache(log.warning)

_USABLE_SETTINGS = ("search", "beam", "language", "vad", "device", "precision", "threads", "batch_size")
_MAX_TOKENS_PER_SECOND = 30
_MIN_CLIP_SECONDS = 0.2


class GenerateRecognizer(Recognizer[np.ndarray | None]):
    """Runs a model in float32, a clip at a time. What it encodes is a clip's samples, or None for silence."""

    kind = "generate-only"
    longest_seconds = 30.0

    def __init__(self, snapshot: Snapshot) -> None:
        from transformers import AutoModelForSpeechSeq2Seq, AutoProcessor

        config = read_config(snapshot.read("config.json"))
        self._snapshot = snapshot
        self._processor = AutoProcessor.from_pretrained(
            snapshot.folder, local_files_only=True, trust_remote_code=False
        )
        self._model, missing = read_model(AutoModelForSpeechSeq2Seq, snapshot)
        check_complete(snapshot, missing)
        extractor = getattr(self._processor, "feature_extractor", None)
        super().__init__(getattr(extractor, "sampling_rate", 16000), Normalizer())
        self.origin = Origin(snapshot.name, snapshot.revision)
        log.warning(
            f"{snapshot.name}: a {config.model_type} model runs through transformers' generate. Its word "
            "times are spread evenly, and its confidences are a whole segment's. It takes no LM or hotwords, "
            "and cannot be aligned, tuned, adapted or exported."
        )

    def resolve(self, settings: SearchSettings) -> SearchSettings:
        if refused := [name for name in settings.changed() if name not in _USABLE_SETTINGS]:
            self._refuse(f"take --{refused[0].replace('_', '-')}")
        if settings.search not in ("auto", "greedy") or settings.precision not in ("auto", "float32"):
            self._refuse("take another search than greedy or its own, or another precision than float32")
        if settings.language and not self._takes_language:
            _warn_once(
                f"{self._snapshot.name}: cannot be told a language, so --language only guides the scoring."
            )
        return settings

    @property
    def _process(self) -> Any:
        """The function that makes the inputs. An audio LLM's adds a prompt that asks for a transcript."""
        return getattr(self._processor, "apply_transcription_request", self._processor)

    @property
    def _takes_language(self) -> bool:
        return "language" in inspect.signature(self._process).parameters

    def describe_runtime(self) -> str:
        return self.settings.runtime.checked().with_precision("float32").describe()

    def encode(self, clips: Sequence[Clip]) -> list[np.ndarray | None]:
        return [None if self.is_silent(clip) else np.array(clip.samples, np.float32) for clip in clips]

    def decode(self, encoded: Sequence[np.ndarray | None], settings: SearchSettings) -> list[Hypothesis]:
        settings = self.resolve(settings)
        return [
            Hypothesis("") if samples is None else self._generate(samples, settings) for samples in encoded
        ]

    @torch.inference_mode()
    def _generate(self, samples: np.ndarray, settings: SearchSettings) -> Hypothesis:
        seconds = len(samples) / self.sample_rate
        samples = np.pad(samples, (0, max(0, round(_MIN_CLIP_SECONDS * self.sample_rate) - len(samples))))
        device = settings.runtime.checked().torch_device()
        beam = 1 if settings.search == "greedy" else settings.beam
        positions = getattr(self._model.config, "max_target_positions", None) or math.inf
        limit = min(math.ceil(_MAX_TOKENS_PER_SECOND * seconds) + 4, 0.9 * positions)
        with opening(self._snapshot):
            inputs = self._inputs(samples, settings.language).to(device)
            output = self._model.to(device).generate(
                **inputs,
                **{"num_beams": beam} if beam else {},
                max_new_tokens=int(limit),
                do_sample=False,
                return_dict_in_generate=True,
                output_scores=True,
            )
        beams = getattr(output, "beam_indices", None)
        scores = self._model.compute_transition_scores(output.sequences, output.scores, beams, beams is None)[
            0
        ]
        (text,) = self._processor.batch_decode(output.sequences[:, -len(scores) :], skip_special_tokens=True)
        words = [f" {word}".encode() for word in text.split()]
        text = (
            b"".join(words[n] for n in without_loops(words, seconds, len(scores) >= int(limit)))
            .decode()
            .strip()
        )
        confidence = float(scores.mean().exp())
        timed = (
            Word(text[start:end], seconds * start / len(text), seconds * end / len(text), confidence)
            for start, end in word_spans(text)
        )
        score = float(scores.sum())
        return Hypothesis(text, score, {"attention": score}, tuple(timed), language=settings.language)

    def _inputs(self, samples: np.ndarray, language: str | None) -> Any:
        process = self._process
        options: dict[str, Any] = {"sampling_rate": self.sample_rate, "return_tensors": "pt"}
        if language and self._takes_language:
            options["language"] = language
        if "model_id" in inspect.signature(process).parameters:
            return process(audio=[samples], model_id=str(self._snapshot.folder), format=["wav"], **options)
        return process(audio=samples, **options)

    def align(self, encoded: np.ndarray | None, text: str) -> NoReturn:
        self._refuse("align a text")

    def alignment_map(self, encoded: np.ndarray | None, hypothesis: Hypothesis) -> NoReturn:
        self._refuse("show an alignment")

    def tunable(self, settings: SearchSettings) -> NoReturn:
        self._refuse("be tuned")

    def state(self) -> NoReturn:
        self._refuse("be saved as a model file")

    @classmethod
    def from_state(cls, *_: Any) -> NoReturn:
        raise InputError("A model that runs through generate is never stored in a model file.")

    def _refuse(self, what: str) -> NoReturn:
        raise InputError(
            f"{self._snapshot.name}: runs through transformers' generate, so it cannot {what}. "
            "Whisper, Parakeet, Moonshine and CTC models can."
        )

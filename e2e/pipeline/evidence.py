"""The cheap evidence that a run plans by: a short trial of the model, and the text's statistics."""

import os
import time
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from itertools import islice
from typing import Any, Self

import numpy as np
import torch

from e2e.data.clips import read_clip
from e2e.data.manifest import Utterance
from e2e.evaluation.scoring.bootstrap import binomial_interval
from e2e.evaluation.scoring.rates import Metric
from e2e.families.registry import family_of
from e2e.frontend.padding import pad
from e2e.models.network import Network
from e2e.pipeline.profile import CorpusProfile
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from e2e.runtime import Runtime
from e2e.training.adaptation import Adaptation

_TIMED_AUDIO_SECONDS_ON_CPU = 15
_TIMED_AUDIO_SECONDS_ON_GPU = 60  # it needs a larger batch to show its speed
_TEXT_SAMPLE_UTTERANCES = 300
_TRAINING_BYTES_PER_WEIGHT = 16  # the weight, its gradient, and AdamW's two moments
_USABLE_MEMORY_SHARE = 0.6  # the rest is for activations, and for other programs
_ASSUMED_MEMORY_BYTES = 16 * 2**30  # where the system does not tell
_REPEATED_NGRAM_ORDER = 3


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """What a run knows of the starting model and the corpus before it trains.

    Attributes:
        error_rate: The untouched model's WER on a few dev clips, or its CER in a script without spaces. It is
            None for an encoder that has no head.
        max_error_rate: The upper end of that rate's 95% interval.
        lacks_language: Whether the model is known not to have been trained on the corpus's language.
        tokens_per_letter: The decoder's tokens for each letter of the transcripts, or 0 without a decoder.
        can_train_encoder, can_train_head: The methods that the model's family allows.
        can_polish: Whether the model can put the plain transcripts into its own written style.
        merges_frames: Whether fine-tuning without a CTC head will merge similar frames, and so be faster.
        fits_memory: Whether the device can hold the optimiser's state for the whole model.
        repeated_text_share: The share of the dev set's word trigrams that the training transcripts have too.
    """

    error_rate: float | None = None
    max_error_rate: float | None = None
    lacks_language: bool = False
    tokens_per_letter: float = 0.0
    has_decoder: bool = True
    has_ctc_head: bool = False
    can_train_encoder: bool = True
    can_train_head: bool = True
    can_polish: bool = False
    merges_frames: bool = False
    fits_memory: bool = True
    repeated_text_share: float = 0.0

    @classmethod
    def gather(
        cls,
        model: TorchRecognizer,
        profile: CorpusProfile,
        dev: Sequence[Utterance],
        untouched_texts: Sequence[str],
        runtime: Runtime,
    ) -> Self:
        """Judge the `model`, which recognised the first clips of `dev` as `untouched_texts`."""
        family = family_of(model)
        methods = family.adaptation_methods(model)
        rates: dict[str, Any] = {}
        if untouched_texts:
            references = [model.normalizer(each.text) for each in dev[: len(untouched_texts)]]
            metric = Metric.for_references(references)
            length = int(metric.lengths(references).sum())
            rate = float(metric.errors(references, untouched_texts).sum() / max(length, 1))
            rates = {"error_rate": rate, "max_error_rate": binomial_interval(rate, length)[1]}
        is_plain_text = model.normalizer.lowercase and model.normalizer.strip_punctuation
        return cls(
            **rates,
            lacks_language=family.lacks_language(model),
            tokens_per_letter=_tokens_per_letter(model, profile),
            has_decoder="decoder" in model.network.heads,
            has_ctc_head="ctc" in model.heads,
            can_train_encoder="all" in methods,
            can_train_head="head" in methods,
            # A model that no longer pads its input was adapted before, and has lost its own style.
            can_polish=family.can_punctuate and is_plain_text and model.padded_seconds is not None,
            merges_frames=getattr(model.network.encoder, "can_merge_frames", False)
            and runtime.device_type == "cpu",
            fits_memory=fits_memory(weight_count(model), runtime),
            repeated_text_share=_repeated_text_share(profile, dev),
        )


def weight_count(model: TorchRecognizer) -> int:
    return sum(weight.numel() for weight in model.network.parameters())


def fits_memory(weights: float, runtime: Runtime) -> bool:
    """Whether the runtime's device can fine-tune all of a model with so many weights."""
    memory = runtime.free_memory()
    if memory is None:
        has_sysconf = hasattr(os, "sysconf")
        memory = (
            os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if has_sysconf else _ASSUMED_MEMORY_BYTES
        )
    return _TRAINING_BYTES_PER_WEIGHT * weights <= _USABLE_MEMORY_SHARE * memory


@torch.no_grad()
def measure_encoding_rtf(model: TorchRecognizer, profile: CorpusProfile, training: Runtime) -> float:
    """Time the encoder as it will be after adapting, on the device and in the precision of `training`."""
    frontend = family_of(model).frontend_for_adaptation(model.network.frontend, Adaptation.tail)
    device = training.torch_device()
    network = Network(frontend, model.network.encoder).eval().to(device)
    clip_seconds = min(profile.mean_clip_seconds, model.longest_seconds)
    typical = sorted(profile.sample, key=lambda utterance: abs((utterance.duration or 0) - clip_seconds))
    audio_seconds = _TIMED_AUDIO_SECONDS_ON_CPU if device.type == "cpu" else _TIMED_AUDIO_SECONDS_ON_GPU
    count = max(1, round(audio_seconds / clip_seconds))
    clips = [np.array(read_clip(each, model.sample_rate, clip_seconds).samples) for each in typical[:count]]
    batch = [tensor.to(device) for tensor in pad(clips)]

    def seconds_for_one_batch() -> float:
        started = time.perf_counter()
        with _autocast(training):
            memory, _ = network(*batch)
        memory.sum().item()  # waits for the device
        return time.perf_counter() - started

    seconds = min(seconds_for_one_batch(), seconds_for_one_batch())  # the first call pays for starting up
    return seconds * model.sample_rate / sum(map(len, clips))


def _autocast(runtime: Runtime) -> AbstractContextManager[Any]:
    if runtime.precision == "float32":
        return nullcontext()
    return torch.autocast(runtime.device_type, getattr(torch, runtime.precision))


def _tokens_per_letter(model: TorchRecognizer, profile: CorpusProfile) -> float:
    if "decoder" not in model.vocabularies:
        return 0.0
    texts = [each.text for each in profile.sample[:: len(profile.sample) // _TEXT_SAMPLE_UTTERANCES + 1]]
    tokens = sum(len(model.vocabularies["decoder"].encode(text)) for text in texts)
    return tokens / max(1, sum(len(text.replace(" ", "")) for text in texts))


def _repeated_text_share(profile: CorpusProfile, dev: Sequence[Utterance]) -> float:
    def ngrams(utterance: Utterance) -> list[tuple[str, ...]]:
        units = list(utterance.text) if profile.is_spaceless else utterance.text.split()
        shifted = (islice(units, shift, None) for shift in range(_REPEATED_NGRAM_ORDER))
        return list(zip(*shifted, strict=False))

    wanted = [ngram for utterance in dev[:_TEXT_SAMPLE_UTTERANCES] for ngram in ngrams(utterance)]
    unseen = set(wanted)
    for utterance in profile.utterances:
        unseen.difference_update(ngrams(utterance))
    return sum(ngram not in unseen for ngram in wanted) / max(1, len(wanted))

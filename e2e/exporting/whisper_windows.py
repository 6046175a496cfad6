"""Teaching an adapted Whisper the way that other tools run it: padded to 30 s, and with time stamps.

The encoder runs once on each window, and only the decoder learns, which keeps this to minutes on a CPU.
"""

import logging
import random
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import cast

import numpy as np
import torch
from torch import Tensor

from e2e.data.clips import read_clip
from e2e.data.manifest import Utterance
from e2e.evaluation.progress import ProgressLogger
from e2e.families.whisper.frontend import WhisperMel
from e2e.families.whisper.network import WhisperDecoder
from e2e.models.network import Network
from e2e.recognizers.backends.torch.placement import Placement
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer

log = logging.getLogger(__name__)

_TIME_STAMP_SECONDS = 0.02
_PAUSE_SECONDS = (0.2, 0.8)  # between the clips of a window
_ENCODING_SHARE = 0.45  # of the time
_MAX_WINDOWS = 1000
_MAX_WINDOWS_PER_CLIP = 1
_MAX_PASSES = 3
_WINDOWS_PER_STEP = 2
_LEARNING_RATE = 4e-5  # for a width of 512
_WARM_UP_SHARE = 0.1


@dataclass(frozen=True)
class _Window:
    """A window's encoder output, and its token sequences, each with the length of its unscored prompt."""

    memory: Tensor
    sentences: list[tuple[list[int], int]]


def was_adapted_without_padding(recognizer: TorchRecognizer) -> bool:
    frontend = recognizer.network.frontend
    return isinstance(frontend, WhisperMel) and frontend.tail is not None


def fit_to_full_windows(recognizer: TorchRecognizer, utterances: Sequence[Utterance], seconds: float) -> None:
    """Fine-tune the recogniser's decoder, in place and for about `seconds`, on windows of these clips."""
    started = time.monotonic()
    windows = _encode_windows(recognizer, utterances, started + _ENCODING_SHARE * seconds)
    decoder = cast(WhisperDecoder, recognizer.network.heads["decoder"])
    device = recognizer.settings.runtime.checked().torch_device()
    decoder.to(device).requires_grad_(False).layers.requires_grad_()
    optimizer = torch.optim.AdamW(decoder.layers.parameters(), weight_decay=0.0)
    order = [window for n in range(_MAX_PASSES) for window in random.Random(n).sample(windows, len(windows))]
    training_started = time.monotonic()
    training_seconds = max(started + seconds - training_started, (1 - _ENCODING_SHARE) * seconds / 2)
    log_now_and_then = ProgressLogger(30)
    for first in range(0, len(order), _WINDOWS_PER_STEP):
        progress = max(
            (first + 1) / (len(order) + 1), (time.monotonic() - training_started) / training_seconds
        )
        if progress >= 1:
            break
        log_now_and_then(f"Training the decoder: {progress:.0%}.")
        for window in order[first : first + _WINDOWS_PER_STEP]:
            _loss(decoder, window, device).backward()
        torch.nn.utils.clip_grad_norm_(decoder.layers.parameters(), 1.0)
        schedule = min(progress / _WARM_UP_SHARE, (1 - progress) / (1 - _WARM_UP_SHARE))
        optimizer.param_groups[0]["lr"] = schedule * _LEARNING_RATE * min(1.0, 512 / decoder.width)
        optimizer.step()
        optimizer.zero_grad()


def _loss(decoder: WhisperDecoder, window: _Window, device: torch.device) -> Tensor:
    memory = window.memory.to(device, torch.float32, copy=True)[None]
    valid = torch.ones(memory.shape[:2], dtype=torch.bool, device=device)
    losses = []
    for sentence, prompt_length in window.sentences:
        tokens = torch.tensor([sentence], device=device)
        logits, _ = decoder.forward_tokens(memory, valid, tokens[:, :-1], skipped=prompt_length - 1)
        losses.append(torch.nn.functional.cross_entropy(logits[0], tokens[0, prompt_length:]))
    return torch.stack(losses).sum()


def _encode_windows(
    recognizer: TorchRecognizer, utterances: Sequence[Utterance], deadline: float
) -> list[_Window]:
    """Encode windows until the deadline. Every second one has a single clip, and the others are full."""
    frontend = recognizer.network.frontend
    padded = Network(WhisperMel(frontend.output_size, frontend.longest_seconds), recognizer.network.encoder)
    placement = Placement(padded.eval(), recognizer.settings.runtime)
    decoder = cast(WhisperDecoder, recognizer.network.heads["decoder"])
    rng = random.Random(0)
    fitting = [each for each in utterances if (each.duration or 0) <= frontend.longest_seconds]
    clips = cycle(rng.sample(fitting, len(fitting)))
    windows: list[_Window] = []
    previous: list[int] = []
    log_now_and_then = ProgressLogger(30)
    while len(windows) < min(_MAX_WINDOWS, _MAX_WINDOWS_PER_CLIP * len(fitting)):
        is_full = len(windows) % 2 == 1
        samples, turns = _join(recognizer, clips, rng, is_full)
        with placement.running():
            batch = torch.from_numpy(samples)[None], torch.tensor([len(samples)])
            memory, _ = placement.network(*(each.to(placement.device) for each in batch))
        sentences = _sentences(recognizer, turns, previous if is_full and rng.random() < 0.5 else [])
        previous = sentences[-1][0][sentences[-1][1] + len(decoder.prompt) - 2 : -1]
        positions = decoder.most_tokens + len(decoder.prompt)
        if sentences := [each for each in sentences if len(each[0]) <= positions]:
            windows.append(_Window(memory[0, :, -decoder.width :].half().cpu(), sentences))
        log_now_and_then(f"Encoded {len(windows):,} windows.")
        if time.monotonic() > deadline:
            break
    return windows


def _join(
    recognizer: TorchRecognizer, clips: Iterator[Utterance], rng: random.Random, is_full: bool
) -> tuple[np.ndarray, list[tuple[float, float | None, str]]]:
    """Return a window's samples, and each clip's start, end and text. A clip that is cut off has no end."""
    rate, limit = recognizer.sample_rate, recognizer.longest_seconds
    samples = np.zeros(0, np.float32)
    turns: list[tuple[float, float | None, str]] = []
    while not turns or (is_full and len(samples) < limit * rate):
        utterance = next(clips)
        clip = read_clip(utterance, rate).samples
        start, end = len(samples) / rate, (len(samples) + len(clip)) / rate
        if turns and end > limit and rng.random() < 0.5:  # as where a VAD has chosen the window's end
            break
        turns.append((start, end if end <= limit or not turns else None, utterance.text))
        samples = np.concatenate(
            [samples, clip, np.zeros(round(rate * rng.uniform(*_PAUSE_SECONDS)), np.float32)]
        )
    return samples[: round(limit * rate)], turns


def _sentences(
    recognizer: TorchRecognizer, turns: Sequence[tuple[float, float | None, str]], previous: Sequence[int]
) -> list[tuple[list[int], int]]:
    """Return a window's text without time stamps and with them, in Whisper's training format."""
    decoder = cast(WhisperDecoder, recognizer.network.heads["decoder"])
    vocabulary = recognizer.vocabularies["decoder"]
    start, _, *task = decoder.prompt
    prompt = [start, decoder.languages[recognizer.language or "en"], *task]
    first_stamp = prompt[-1] + 1  # it follows the token that turns time stamps off
    stamps = decoder.embed_tokens.num_embeddings - first_stamp
    sentences = []
    if turns[-1][1] is not None:
        text = vocabulary.encode(" ".join(text for _, _, text in turns))
        sentences.append(([*prompt, *text, vocabulary.end], len(prompt)))
    if stamps > 1 or not sentences:
        stamped = []
        for begin, end, words in turns:
            times = [min(round(each / _TIME_STAMP_SECONDS), stamps - 1) for each in (begin, end or 0.0)]
            stamped.append(first_stamp + times[0])
            if end is not None:
                stamped += [*vocabulary.encode(words), first_stamp + times[1]]
        has_context = previous and "<|startofprev|>" in vocabulary.pieces
        context = [vocabulary.pieces.index("<|startofprev|>"), *previous] if has_context else []
        sentences.append(([*context, *prompt[:-1], *stamped, vocabulary.end], len(context) + 1))
    return sentences

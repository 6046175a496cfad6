"""The Lightning data module for speech: manifests in, padded batches of samples out."""

import logging
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from e2e.audio.reading import audio_info
from e2e.data.batching import BatchIndices
from e2e.data.cache import AudioCache
from e2e.data.manifest import Utterance, iter_manifest
from e2e.data.workspace import content_digest
from e2e.frontend.padding import pad
from e2e.training.data import BucketedDataModule
from e2e.training.device_flags import runtime_of
from e2e.training.encoder_cache import EncoderOutputCache, PerturbedUtterance, perturbed_utterances
from e2e.training.hmm_targets import HmmTeacher, cached_hmm
from e2e.training.hybrid_targets import HybridTeacher
from lm.support.errors import InputError, abbreviated_list

log = logging.getLogger(__name__)

_MIN_SPEED = 0.5
_MAX_SPEED = 2


class SpeechBatch(NamedTuple):
    """A padded batch of utterances. A row may be several utterances joined, whose ids it joins by ``+``."""

    ids: list[str]
    texts: list[str]
    samples: Tensor  # [batch, samples]; with a frozen encoder, its cached output [batch, frames, size]
    lengths: Tensor  # [batch], in samples or frames
    seconds: Tensor  # [batch]
    frame_targets: tuple[Tensor, Tensor] | None = (
        None  # the HMM's frame targets [batch, frames, 2] and lengths
    )

    def rows(self, chosen: slice) -> "SpeechBatch":
        """Return some of the rows, without the padding that only the others needed."""

        def trimmed(padded: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
            return padded[chosen, : int(lengths[chosen].max())], lengths[chosen]

        return SpeechBatch(
            self.ids[chosen],
            self.texts[chosen],
            *trimmed(self.samples, self.lengths),
            self.seconds[chosen],
            self.frame_targets and trimmed(*self.frame_targets),
        )


class _SpeechDataset(Dataset[SpeechBatch]):
    """Builds a batch from the numbers of the clips in each of its rows."""

    def __init__(
        self,
        clips: Sequence[PerturbedUtterance],
        cache: AudioCache | EncoderOutputCache,
        teacher: HmmTeacher | None,
    ) -> None:
        self.clips = clips
        self.cache = cache
        self.teacher = teacher
        self._is_cached = np.full(len(clips), isinstance(cache, EncoderOutputCache))

    def _fill_caches(self, items: list[int]) -> None:
        """Decode and align the uncached clips on all cores, since that is slower than a training step."""

        def fill(utterance: Utterance) -> None:
            assert isinstance(self.cache, AudioCache)
            self.cache.samples(utterance)
            if self.teacher:
                self.teacher.frame_targets(utterance)

        new = [self.clips[item].utterance for item in items if not self._is_cached[item]]
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            list(pool.map(fill, {each.id: each for each in new}.values()))
        self._is_cached[items] = True

    def __getitem__(self, plan: BatchIndices) -> SpeechBatch:
        if not plan:
            return SpeechBatch([], [], torch.zeros(0, 0), torch.zeros(0), torch.zeros(0))
        self._fill_caches([item for row in plan for item in row])
        rows = [[self.clips[item] for item in row] for row in plan]
        cache = self.cache
        teacher = self.teacher

        def concatenate_and_pad(read: Callable[[PerturbedUtterance], np.ndarray]) -> tuple[Tensor, Tensor]:
            return pad([np.concatenate([read(clip) for clip in row]) for row in rows])

        return SpeechBatch(
            ["+".join(clip.utterance.id for clip in row) for row in rows],
            [" ".join(clip.utterance.text for clip in row) for row in rows],
            *concatenate_and_pad(
                cache.encoder_output
                if isinstance(cache, EncoderOutputCache)
                else lambda clip: cache.samples(*clip)
            ),
            torch.tensor([sum(clip.seconds for clip in row) for row in rows]),
            concatenate_and_pad(lambda clip: teacher.frame_targets(clip.utterance)) if teacher else None,
        )


class SpeechData(BucketedDataModule):
    def __init__(
        self,
        dir: str,
        batch_seconds: float = 40.0,
        max_seconds: float = 40.0,
        join: float = 0.0,
        cache: str | None = None,
        workers: int = 0,
        hmm: str | None = None,
        lexicon: str | None = None,
        speeds: list[float] | None = None,
        hybrid_hmm: bool = False,
    ) -> None:
        """Speech in length-bucketed batches.

        Args:
            dir: The folder with train.jsonl, dev.jsonl and test.jsonl, as e2e prepare writes it.
            batch_seconds: Seconds of audio in one batch on one device, padding included.
            max_seconds: Longer training utterances are reported and left out.
            join: The share of training batches whose utterances are concatenated in pairs.
            cache: Where decoded audio is kept; by default, cache/ in the run's folder. Runs can share one.
            workers: Processes that load data. On a CPU they compete with training for the cores.
            hmm: An HMM whose forced alignments are frame-level targets for the encoder: a model file, or
                auto to train one.
            lexicon: The pronunciation lexicon for the HMM that auto trains.
            speeds: Speed-perturbation factors, such as [0.9, 1, 1.1]. An epoch has each utterance at each.
                Use them for pretrained models, whose frontends ignore model.augmentation.tempo.
            hybrid_hmm: Also train the encoder as the network of a hybrid HMM, and write hybrid-hmm.e2e.
        """
        if hybrid_hmm and not hmm:
            log.warning("Without data.hmm to align the transcripts, no hybrid HMM is trained.")
        if batch_seconds <= 0 or not 0 <= join <= 1:
            raise InputError("--data.batch_seconds must be above 0, and --data.join from 0 to 1.")
        self.speeds = speeds or [1.0]
        if not all(_MIN_SPEED <= speed <= _MAX_SPEED for speed in self.speeds):
            raise InputError(f"--data.speeds must be from {_MIN_SPEED} to {_MAX_SPEED}.")
        super().__init__(batch_seconds, workers, join)
        self.folder = Path(dir)
        self.max_seconds = max_seconds
        self.cache = cache
        self.hmm = hmm
        self.hybrid_hmm = hybrid_hmm
        self.lexicon = Path(lexicon) if lexicon and hmm == "auto" else None
        self._splits: dict[str, list[Utterance]] = {}

    def source_files(self) -> list[Path]:
        files = [self._manifest("train"), self._manifest("dev")]
        if self.lexicon:
            files.append(self.lexicon)
        elif self.hmm and self.hmm != "auto":
            files.append(Path(self.hmm))
        return files

    def prepare_data(self) -> None:
        """Train the HMM. Lightning calls this on one rank of each machine, and the others read the cache."""
        if self.trainer and self.trainer.state.fn == "fit":
            _ = self.teacher

    def utterances(self, split: str) -> list[Utterance]:
        if split not in self._splits:
            found = [_with_duration(utterance) for utterance in iter_manifest(self._manifest(split))]
            self._splits[split] = self._without_too_long(found) if split == "train" else found
            if not self._splits[split]:
                raise InputError(f"{self._manifest(split)}: holds no utterance that can be used.")
        return self._splits[split]

    def dataset_and_lengths(self, split: str) -> tuple[Dataset, np.ndarray]:
        assert self.trainer is not None
        module: Any = self.trainer.lightning_module
        frontend = module.network.frontend
        is_training = split == "train"
        utterances = self.utterances(split)
        clips = perturbed_utterances(
            utterances, self.speeds if is_training else [1.0], frontend.longest_seconds
        )
        if too_long := {each.id for each in utterances} - {clip.utterance.id for clip in clips}:
            cause = (
                f"{len(too_long)} {split} utterances of over {frontend.longest_seconds:g} s "
                f"({abbreviated_list(sorted(too_long))}) do not fit the model's input window"
            )
            if not clips:
                raise InputError(f"All {cause}. Cut them with e2e align.")
            log.warning(f"{cause}, and are left out. Cut them with e2e align.")
        cache: AudioCache | EncoderOutputCache = AudioCache(
            self._cache_folder, frontend.sample_rate, frontend.is_gain_sensitive
        )
        if module.reads_encoder_cache:
            self.workers = 0  # the output needs no decoding, and a worker cannot share a GPU's encoder
            precision = runtime_of(self.trainer).precision
            cache = EncoderOutputCache(self._cache_folder, module.network, precision, module.int16_products)
            cache.fill(clips, slice(self.trainer.local_rank, None, self.trainer.num_devices))
            self.trainer.strategy.barrier()
        dataset = _SpeechDataset(clips, cache, self.teacher if is_training else None)
        return dataset, np.array([clip.seconds for clip in clips])

    @cached_property
    def teacher(self) -> HmmTeacher | None:
        """The source of the frame-level targets, if there is an HMM."""
        if not self.hmm:
            return None
        file = self._trained_hmm() if self.hmm == "auto" else Path(self.hmm)
        if not self.hybrid_hmm:
            return HmmTeacher(file, self._cache_folder)
        digest = f"{content_digest([self._manifest('train')])}-{self.max_seconds:g}"
        return HybridTeacher(file, self._cache_folder, self.utterances("train"), digest)

    def _trained_hmm(self) -> Path:
        try:
            return cached_hmm(self._manifest("train"), self.lexicon, self._cache_folder)
        except InputError as error:
            raise InputError(f"{error} To train without HMM alignments, add --data.hmm null.") from error

    @property
    def _cache_folder(self) -> Path:
        assert self.trainer is not None
        return Path(self.cache) if self.cache else Path(self.trainer.default_root_dir) / "cache"

    def _manifest(self, split: str) -> Path:
        path = self.folder / f"{split}.jsonl"
        if not path.is_file():
            raise InputError(f"{path}: no such file. Make the manifests with: e2e prepare SOURCE --out DATA")
        return path

    def _without_too_long(self, utterances: Iterable[Utterance]) -> list[Utterance]:
        kept: list[Utterance] = []
        too_long: list[Utterance] = []
        for utterance in utterances:
            if (utterance.duration or 0) > self.max_seconds:
                too_long.append(utterance)
            else:
                kept.append(utterance)
        if too_long:
            log.warning(
                f"Leaving out {len(too_long)} training utterances of over {self.max_seconds:g} s "
                f"({abbreviated_list(utterance.id for utterance in too_long)}). Cut them with e2e align, or "
                "raise --data.max_seconds."
            )
        return kept


def _with_duration(utterance: Utterance) -> Utterance:
    if utterance.duration is not None:
        return utterance
    return replace(utterance, duration=audio_info(utterance.audio).duration - utterance.offset)

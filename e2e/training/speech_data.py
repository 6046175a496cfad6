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
from e2e.data.batching import Plan
from e2e.data.cache import AudioCache
from e2e.data.manifest import Utterance, iter_manifest
from e2e.frontend.padding import pad
from e2e.training.data import BucketedDataModule
from e2e.training.encoder_cache import EncoderOutputCache, PerturbedUtterance, perturbed_utterances
from e2e.training.teacher import Teacher, own_hmm
from lm.support.errors import InputError, some

log = logging.getLogger(__name__)


class SpeechBatch(NamedTuple):
    ids: list[str]
    texts: list[str]
    samples: Tensor  # [batch, samples]; from a frozen encoder, its output [batch, frames, size]
    lengths: Tensor
    seconds: Tensor
    states: tuple[Tensor, Tensor] | None = None  # the teacher's [batch, steps, 2], and their counts


class _Batches(Dataset[SpeechBatch]):
    def __init__(
        self,
        takes: Sequence[PerturbedUtterance],
        cache: AudioCache | EncoderOutputCache,
        teacher: Teacher | None,
    ) -> None:
        self.takes, self.cache, self.teacher = takes, cache, teacher
        self._is_cached = np.full(len(takes), isinstance(cache, EncoderOutputCache))

    def _fill_caches(self, items: list[int]) -> None:
        """On all cores, since decoding and aligning a batch takes longer than learning from it."""

        def fill(utterance: Utterance) -> None:
            assert isinstance(self.cache, AudioCache)
            self.cache.samples(utterance)
            if self.teacher:
                self.teacher.states(utterance)

        new = [self.takes[item].utterance for item in items if not self._is_cached[item]]
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            list(pool.map(fill, {each.id: each for each in new}.values()))
        self._is_cached[items] = True

    def __getitem__(self, plan: Plan) -> SpeechBatch:
        if not plan:
            return SpeechBatch([], [], torch.zeros(0, 0), torch.zeros(0), torch.zeros(0))
        self._fill_caches([item for row in plan for item in row])
        rows, cache, teacher = [[self.takes[item] for item in row] for row in plan], self.cache, self.teacher

        def joined(read: Callable[[PerturbedUtterance], np.ndarray]) -> tuple[Tensor, Tensor]:
            return pad([np.concatenate([read(part) for part in row]) for row in rows])

        return SpeechBatch(
            ["+".join(part.utterance.id for part in row) for row in rows],
            [" ".join(part.utterance.text for part in row) for row in rows],
            *joined(
                cache.states if isinstance(cache, EncoderOutputCache) else lambda take: cache.samples(*take)
            ),
            torch.tensor([sum(part.seconds for part in row) for row in rows]),
            joined(lambda take: teacher.states(take.utterance)) if teacher else None,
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
    ) -> None:
        """Speech in batches of like length.

        Args:
            dir: The folder with train.jsonl, dev.jsonl and test.jsonl, as e2e prepare writes it.
            batch_seconds: Audio in one batch on one device, padding included.
            max_seconds: Longer training utterances are reported and left out.
            join: The share of training batches whose utterances are joined in pairs.
            cache: Where decoded audio is kept; by default, cache/ in the run's folder. Runs can share one.
            workers: Processes that load data. On a CPU they compete with training for the cores.
            hmm: An HMM whose alignments teach the encoder frame by frame: a model file, or auto to train one.
            lexicon: Pronunciations for that HMM, when it is trained here.
            speeds: An epoch has each utterance at each of these, such as [0.9, 1, 1.1]. For pretrained
                models, whose frontends cannot vary the tempo.
        """
        if batch_seconds <= 0 or not 0 <= join <= 1:
            raise InputError("batch_seconds is above 0, and join is a share from 0 to 1.")
        self.speeds = speeds or [1.0]
        if not all(0.5 <= speed <= 2 for speed in self.speeds):
            raise InputError("speeds are from 0.5 to 2.")
        super().__init__(batch_seconds, workers, join)
        self.folder, self.max_seconds, self.cache = Path(dir), max_seconds, cache
        self.hmm, self.lexicon = hmm, Path(lexicon) if lexicon and hmm == "auto" else None
        self._splits: dict[str, list[Utterance]] = {}

    def source_files(self) -> list[Path]:
        teaching = self.lexicon if self.hmm == "auto" else self.hmm and Path(self.hmm)
        return [self._manifest("train"), self._manifest("dev"), *([teaching] if teaching else [])]

    def prepare_data(self) -> None:
        """Lightning calls this on one rank of each machine. The others then find the HMM in the cache."""
        if self.trainer and self.trainer.state.fn == "fit":
            _ = self.teacher

    def utterances(self, split: str) -> list[Utterance]:
        if split not in self._splits:
            found = [_with_duration(utterance) for utterance in iter_manifest(self._manifest(split))]
            self._splits[split] = self._trainable(found) if split == "train" else found
            if not self._splits[split]:
                raise InputError(f"{self._manifest(split)}: holds no utterance that can be used.")
        return self._splits[split]

    def items(self, split: str) -> tuple[Dataset, np.ndarray]:
        assert self.trainer is not None
        module: Any = self.trainer.lightning_module
        frontend, is_training = module.network.frontend, split == "train"
        utterances = self.utterances(split)
        takes = perturbed_utterances(
            utterances, self.speeds if is_training else [1.0], frontend.longest_seconds
        )
        if unheard := {each.id for each in utterances} - {take.utterance.id for take in takes}:
            cause = f"{len(unheard)} {split} utterances of over {frontend.longest_seconds:g} s"
            cause += f" ({some(sorted(unheard))})"
            if not takes:
                raise InputError(f"The model cannot hear any of the {cause}. Cut them with e2e align.")
            log.warning(f"Leaving out {cause}, which the model cannot hear at once. Cut them with e2e align.")
        cache: AudioCache | EncoderOutputCache = AudioCache(
            self._cache_folder, frontend.sample_rate, frontend.hears_gain
        )
        if module.reads_encoder_cache:
            cache = EncoderOutputCache(self._cache_folder, module.network)
            cache.fill(takes, slice(self.trainer.local_rank, None, self.trainer.num_devices))
            self.trainer.strategy.barrier()
        batches = _Batches(takes, cache, self.teacher if is_training else None)
        return batches, np.array([take.seconds for take in takes])

    @cached_property
    def teacher(self) -> Teacher | None:
        if not self.hmm:
            return None
        try:
            is_ours = self.hmm == "auto"
            file = (
                own_hmm(self._manifest("train"), self.lexicon, self._cache_folder)
                if is_ours
                else Path(self.hmm)
            )
        except InputError as error:
            raise InputError(f"{error} To train without an HMM's help, add --data.hmm null.") from error
        return Teacher(file, self._cache_folder)

    @property
    def _cache_folder(self) -> Path:
        assert self.trainer is not None
        return Path(self.cache) if self.cache else Path(self.trainer.default_root_dir) / "cache"

    def _manifest(self, split: str) -> Path:
        path = self.folder / f"{split}.jsonl"
        if not path.is_file():
            raise InputError(f"{path}: no such file. Make the manifests with: e2e prepare SOURCE --out DATA")
        return path

    def _trainable(self, utterances: Iterable[Utterance]) -> list[Utterance]:
        kept, long = list[Utterance](), list[Utterance]()
        for utterance in utterances:
            (long if (utterance.duration or 0) > self.max_seconds else kept).append(utterance)
        if long:
            log.warning(
                f"Leaving out {len(long)} training utterances of over {self.max_seconds:g} s "
                f"({some(utterance.id for utterance in long)}). Cut them with e2e align, or raise "
                "--data.max_seconds."
            )
        return kept


def _with_duration(utterance: Utterance) -> Utterance:
    if utterance.duration is not None:
        return utterance
    return replace(utterance, duration=audio_info(utterance.audio).duration - utterance.offset)

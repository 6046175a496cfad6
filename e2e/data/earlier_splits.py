"""The splits that clips had in earlier manifests, which they keep when a corpus grows."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from math import inf
from pathlib import Path
from typing import Self

from e2e.data.importers.corpus import SPLITS
from e2e.data.manifest import OUTPUT_MARKER, Utterance, read_manifest
from e2e.data.sources import Splits
from lm.support.errors import InputError

EARLIER_TRAIN = "earlier_train.jsonl"
"""A manifest of the clips that earlier runs trained on, so that later runs do not test on them either."""
_MAX_MODEL_DEPTH = 3
"""A model lies at most this far down in its run's folder, as ``baselines/hmm/model.e2e`` does."""
_MAX_BOUNDARY_OVERLAP_SECONDS = 0.05
_MIN_DISTINCTIVE_CHARACTERS = 15
"""A shorter text, such as a command, may be said in many clips of the same length."""


@dataclass(frozen=True)
class EarlierSplits:
    """The utterances of earlier manifests.

    Attributes:
        splits: The utterances by their split.
        trained: Those that the model of an earlier run was trained on. They must stay out of dev and test.
    """

    splits: Splits = field(default_factory=dict)
    trained: list[Utterance] = field(default_factory=list)

    @classmethod
    def read(cls, out: Path, keep_splits: str | Path | None) -> Self:
        """Read the manifests in `out`, and those of the run or the folder `keep_splits`."""
        splits: Splits = {name: [] for name in SPLITS}
        trained = _read_if_present(out / EARLIER_TRAIN)
        if keep_splits:
            folder = _manifest_folder(Path(keep_splits))
            splits = {name: _read_if_present(folder / f"{name}.jsonl") for name in SPLITS}
            trained += splits["train"] + _read_if_present(folder / EARLIER_TRAIN)
        for name in SPLITS:
            with suppress(InputError):  # these are about to be replaced, so they may be damaged
                splits[name] += _read_if_present(out / f"{name}.jsonl")
        return cls(splits, list(dict.fromkeys(trained)))

    def former_splits(self, utterances: Iterable[Utterance]) -> dict[Utterance, str]:
        """Return the split that each of the known utterances had. If it had several, train counts."""
        return _find(utterances, self.splits | {"train": self.splits.get("train", []) + self.trained})

    def trained_among(self, utterances: Iterable[Utterance]) -> set[Utterance]:
        """Return those of the utterances that an earlier run trained on."""
        held_out = {name: self.splits.get(name, []) for name in ("dev", "test")}
        found = _find(utterances, held_out | {"train": self.trained}) if self.trained else {}
        return {utterance for utterance, split in found.items() if split == "train"}


def earlier_data(model: str | Path | None) -> Path | None:
    """Return the folder of manifests in the run that `model` names or lies in, or None."""
    if not model or not Path(model).exists():
        return None
    path = Path(model).resolve()
    folders = (folder / "data" for folder in (path, *path.parents[:_MAX_MODEL_DEPTH]))
    return next((folder for folder in folders if (folder / OUTPUT_MARKER).is_file()), None)


def _manifest_folder(path: Path) -> Path:
    folder = path if (path / "train.jsonl").is_file() else earlier_data(path) or path
    if not (folder / "train.jsonl").is_file():
        raise InputError(f"{path}: holds no train.jsonl. Name a folder that e2e prepare or e2e run wrote.")
    return folder


def _read_if_present(manifest: Path) -> list[Utterance]:
    return read_manifest(manifest) if manifest.is_file() else []


def _find(utterances: Iterable[Utterance], known: Splits) -> dict[Utterance, str]:
    """Return the split in `known` of each utterance that is recognised there."""
    splits_by_key = defaultdict(set)
    recordings = defaultdict(list)
    for name, members in known.items():
        for utterance in members:
            recordings[utterance.audio].append((utterance, name))
            for key in _keys(utterance):
                splits_by_key[key].add(name)
    if not recordings:
        return {}
    found = {}
    for utterance in utterances:
        names = next(filter(None, map(splits_by_key.get, _keys(utterance))), None)
        if not names and (clips := recordings.get(utterance.audio)):  # it was segmented differently
            names = {name for clip, name in clips if _overlap(clip, utterance)}
        if names:
            found[utterance] = min(names, key=SPLITS.index)
    return found


def _overlap(first: Utterance, second: Utterance) -> bool:
    """Whether two clips of one recording share some audio."""
    if None not in (first.channel, second.channel) and first.channel != second.channel:
        return False
    end = min(clip.offset + (clip.duration or inf) for clip in (first, second))
    return end - max(first.offset, second.offset) > _MAX_BOUNDARY_OVERLAP_SECONDS


def _keys(utterance: Utterance) -> list[Hashable]:
    """Return the keys by which a clip is recognised, surest first.

    Its file may have been moved or renamed, or its text corrected.
    """
    audio = Path(utterance.audio)
    span = (utterance.offset, utterance.duration, utterance.channel)
    keys: list[Hashable] = [
        ("path", utterance.audio, span),
        ("name", audio.stem, utterance.text, span),
        ("folder", audio.parent.name, audio.stem, span),
    ]
    if len(utterance.text) >= _MIN_DISTINCTIVE_CHARACTERS:
        keys.append(("text", utterance.text, span))
    return keys

"""The checkpoints in a run's folder, and which of them to go on from."""

import logging
import pickle
from dataclasses import dataclass
from pathlib import Path

import torch

from lm.support.errors import InputError

log = logging.getLogger(__name__)

_DAMAGE = (pickle.UnpicklingError, RuntimeError, EOFError, OSError, LookupError, TypeError, ValueError)


@dataclass(frozen=True)
class Checkpoints:
    folder: Path

    @property
    def last(self) -> Path:
        return self.folder / "checkpoints" / "last.ckpt"

    @property
    def previous(self) -> Path:
        return self.last.with_name("previous.ckpt")

    @property
    def slurm_requeued(self) -> list[Path]:
        """What Lightning saves when SLURM requeues a job, the newest first. It resumes from these unasked."""
        paths = self.folder.glob("hpc_ckpt_*.ckpt")
        return sorted(paths, key=lambda path: (len(path.name), path.name), reverse=True)

    def existing(self) -> list[Path]:
        """Ours come first, for they were saved between two steps."""
        return [path for path in (self.last, self.previous, *self.slurm_requeued) if path.exists()]

    def latest(self) -> Path | None:
        for path in self.existing():
            if _is_whole(path):
                return path
            log.warning(f"{path}: is damaged, and is passed over for the checkpoint before, if there is one.")
        return None

    def require_latest(self) -> Path:
        path = self.latest() or self.last
        check_checkpoint(path)
        return path


def check_checkpoint(path: Path) -> None:
    if not path.is_file():
        raise InputError(f"{path}: no such checkpoint. Name one with --ckpt_path.")
    if not _is_whole(path):
        raise InputError(
            f"{path}: is not a checkpoint, or is damaged. (A model.e2e goes in --model.init_from.)"
        )


def _is_whole(path: Path) -> bool:
    try:
        torch.load(path, map_location="meta", weights_only=True)["state_dict"]
    except _DAMAGE:
        return False
    return True

"""The checkpoints in a run folder, and which of them to resume from."""

import logging
import pickle
from dataclasses import dataclass
from pathlib import Path

import torch

from lm.support.errors import InputError

log = logging.getLogger(__name__)

# What torch.load raises for a file that is truncated, or is not a checkpoint.
_LOAD_ERRORS = (pickle.UnpicklingError, RuntimeError, EOFError, OSError, LookupError, TypeError, ValueError)


@dataclass(frozen=True)
class Checkpoints:
    """The paths of the checkpoints in a run folder."""

    folder: Path

    @property
    def last(self) -> Path:
        return self.folder / "checkpoints" / "last.ckpt"

    @property
    def previous(self) -> Path:
        return self.last.with_name("previous.ckpt")

    @property
    def slurm_requeued(self) -> list[Path]:
        """The checkpoints of a job that SLURM requeued, newest first. Lightning resumes them unasked."""
        paths = self.folder.glob("hpc_ckpt_*.ckpt")
        return sorted(paths, key=lambda path: (len(path.name), path.name), reverse=True)

    def existing(self) -> list[Path]:
        """Return the checkpoints, best first. Ours beat SLURM's, which may be saved in mid-step."""
        return [path for path in (self.last, self.previous, *self.slurm_requeued) if path.exists()]

    def latest(self) -> Path | None:
        """Return the best checkpoint that is not damaged, if there is one."""
        for path in self.existing():
            if _is_loadable(path):
                return path
            log.warning(f"{path}: is damaged. Using the previous checkpoint instead, if there is one.")
        return None

    def require_latest(self) -> Path:
        """Return the best checkpoint that is not damaged, or raise InputError."""
        path = self.latest() or self.last
        check_checkpoint(path)
        return path


def check_checkpoint(path: Path) -> None:
    """Raise InputError unless the file is a checkpoint that can be loaded."""
    if not path.is_file():
        raise InputError(f"{path}: no such checkpoint. Name one with --ckpt_path.")
    if not _is_loadable(path):
        raise InputError(
            f"{path}: is not a checkpoint, or is damaged. (A model.e2e goes in --model.init_from.)"
        )


def _is_loadable(path: Path) -> bool:
    try:
        torch.load(path, map_location="meta", weights_only=True)["state_dict"]
    except _LOAD_ERRORS:
        return False
    return True

"""The folder of a training run, and the decision to start, to resume or to do nothing."""

import json
from pathlib import Path
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer

from e2e.training.checkpoints import Checkpoints
from lm.support.atomic import write_text
from lm.support.errors import InputError, abbreviated_list
from lm.support.versioned_json import read_versioned

VERSION = 1


class RunFolder(Callback):
    """The files of one training run. Its fit.json records which settings they belong to.

    Args:
        path: The folder.
        model_name: The name of the file that training ends with.
        identity: Every setting that affects the weights, by dotted key.
        settings_yaml: The content of config.yaml, or None to leave that file as it is.
    """

    def __init__(
        self, path: Path, model_name: str, identity: dict[str, Any], settings_yaml: str | None
    ) -> None:
        self.path = path
        self.model = path / model_name
        self.history = path / "history.json"
        self.schedule = path / "schedule.json"
        self.checkpoints = Checkpoints(path)
        self._identity = identity
        self._settings_yaml = settings_yaml
        self._record_path = path / "fit.json"
        record = read_versioned(self._record_path, VERSION) if self._record_path.exists() else {}
        recorded = record.get("identity", {})
        # A setting that an earlier release did not have cannot have changed.
        self._changed_settings = [name for name, value in recorded.items() if identity.get(name) != value]
        self._is_same_run = bool(record) and not self._changed_settings
        self.finished = self._is_same_run and record["finished"] and self.model.exists()
        self._discard_checkpoints = False

    def checkpoint_to_resume(self, named: Path | None, overwrite: bool) -> Path | None:
        """Return the checkpoint to resume, or None to start afresh. Only `overwrite` replaces another run."""
        if named:
            if self.model.exists() and not overwrite and self.path.resolve() not in named.resolve().parents:
                raise InputError(f"{self.model}: exists. Name another folder, or add --overwrite.")
            return named
        if self._is_same_run and not self.finished:
            if checkpoint := self.checkpoints.latest():
                return checkpoint
        elif not overwrite and (self.model.exists() or self.checkpoints.existing()):
            changed = (
                f" (changed: {abbreviated_list(self._changed_settings)})" if self._changed_settings else ""
            )
            raise InputError(
                f"{self.path}: holds the work of another run{changed}. Name another folder, or add "
                "--overwrite to start again here."
            )
        # Lightning looks for these before any hook runs, and on every rank.
        for path in self.checkpoints.slurm_requeued:
            path.unlink(missing_ok=True)
        self._discard_checkpoints = True
        return None

    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        """Claim the folder, now that the settings have proved valid and every rank has read it."""
        if trainer.is_global_zero:
            if self._discard_checkpoints:
                for path in self.checkpoints.existing():
                    path.unlink()
            if self._settings_yaml is not None:
                write_text(self.path / "config.yaml", self._settings_yaml)
            self.write_record(finished=False)

    def write_record(self, finished: bool) -> None:
        record = {"version": VERSION, "finished": finished, "identity": self._identity}
        write_text(self._record_path, json.dumps(record, indent=1) + "\n")

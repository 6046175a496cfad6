"""A training run's folder: who may write to it, and whether to start, resume or do nothing."""

import json
from pathlib import Path
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer

from e2e.training.checkpoints import Checkpoints
from lm.support.atomic import write_text
from lm.support.errors import InputError, some
from lm.support.stored import read_versioned

VERSION = 1


class RunFolder(Callback):
    """`identity` is every setting that shapes the weights. A folder holds the run of one identity."""

    def __init__(self, path: Path, product: str, identity: dict[str, Any], config: str) -> None:
        self.path, self.identity, self.config = path, identity, config
        self.product, self.checkpoints = path / product, Checkpoints(path)
        self._record = path / "fit.json"
        record = read_versioned(self._record, VERSION) if self._record.exists() else {}
        earlier = record.get("identity", {})
        # A setting that an earlier release did not have cannot have changed.
        self.changes = [name for name, value in earlier.items() if identity.get(name) != value]
        self.is_ours = bool(record) and not self.changes
        self.finished = self.is_ours and record["finished"] and self.product.exists()
        self._discard = False

    def starting_point(self, named: Path | None, overwrite: bool) -> Path | None:
        """The checkpoint to go on from. Refuses to replace the work of another run unasked."""
        if named:
            if self.product.exists() and not overwrite and self.path.resolve() not in named.resolve().parents:
                raise InputError(f"{self.product}: exists. Name another folder, or add --overwrite.")
            return named
        if self.is_ours and not self.finished:
            if start := self.checkpoints.usable():
                return start
        elif not overwrite and (self.product.exists() or self.checkpoints.existing()):
            changed = f" (changed: {some(self.changes)})" if self.changes else ""
            raise InputError(
                f"{self.path}: holds the work of another run{changed}. Name another folder, or add "
                "--overwrite to start again here."
            )
        # Lightning looks for these before any hook runs, and on every rank.
        for path in self.checkpoints.requeued:
            path.unlink(missing_ok=True)
        self._discard = True
        return None

    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        """By now the settings have proved sound, and every rank has looked at the folder."""
        if trainer.is_global_zero:
            if self._discard:
                for path in self.checkpoints.existing():
                    path.unlink()
            write_text(self.path / "config.yaml", self.config)
            self.note(finished=False)

    def note(self, finished: bool) -> None:
        record = {"version": VERSION, "finished": finished, "identity": self.identity}
        write_text(self._record, json.dumps(record, indent=1) + "\n")

"""Downloading models from the Hugging Face Hub into its standard cache, with clear errors."""

import json
import logging
import re
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from lm.support.errors import InputError

_HUB_NAME = re.compile(r"[A-Za-z0-9][\w.-]*/[A-Za-z0-9][\w.-]*(@[\w./-]+)?", re.ASCII)
_LOCAL_FILE_NAME = re.compile(r".*\.(e2e|bin|arpa|gz|lm|ckpt|pt|ya?ml|jsonl?|txt|jsgf|gram)", re.IGNORECASE)
_METADATA_PATTERNS = ("*.json", "merges.txt", "vocab.txt", "*.model", "README.md")
# safetensors is preferred. A pickle is only ever read as plain tensors.
_WEIGHT_PATTERNS = (
    ("model.safetensors", "model-*-of-*.safetensors"),
    ("pytorch_model.bin", "pytorch_model-*-of-*.bin"),
)


def is_hub_name(name: str | Path, folder: Path = Path()) -> bool:
    """Whether `name` is ``owner/model`` or ``owner/model@revision``, and not a local or mistyped path."""
    name = Path(name).as_posix()
    if not _HUB_NAME.fullmatch(name) or _LOCAL_FILE_NAME.fullmatch(name) or (folder / name).exists():
        return False
    return not (folder / name).parent.exists() or _cached_folder(name) is not None


def is_pretrained(name: str | Path) -> bool:
    """Whether this names a model on the hub, or a folder that transformers saved."""
    return (Path(name) / "config.json").is_file() or is_hub_name(name)


@dataclass(frozen=True)
class Snapshot:
    """A model's files in `folder`. One from the hub has a `revision`, the commit that they are from."""

    name: str
    folder: Path
    revision: str | None = None

    @classmethod
    def of(cls, name: str | Path) -> Self:
        """Open a local folder, or download a hub model's small files. `fetch_weights` gets the weights."""
        if Path(name).is_dir():
            return cls(str(name), Path(name))
        repository, _, revision = Path(name).as_posix().partition("@")
        folder = _download(repository, revision or None, _METADATA_PATTERNS, quiet=True)
        return cls(repository, folder, folder.name)

    def read(self, file: str) -> dict[str, Any]:
        """Return the content of a JSON file, or an empty dict if the model has no such file."""
        path = self.folder / file
        try:
            return dict(json.loads(path.read_bytes())) if path.is_file() else {}
        except (ValueError, TypeError) as error:
            raise self.damaged(f"{file}: {error}") from error

    def fetch(self, patterns: Sequence[str]) -> bool:
        """Download the files that match `patterns`, and return whether the folder now has any."""
        if self.revision:
            _download(self.name, self.revision, patterns, quiet=self._has(patterns))
        return self._has(patterns)

    def fetch_weights(self) -> None:
        if not any(self.fetch(patterns) for patterns in _WEIGHT_PATTERNS):
            raise InputError(f"{self.name}: has no weights, neither model.safetensors nor pytorch_model.bin.")

    def damaged(self, cause: object) -> InputError:
        """Return the error to raise for a damaged file, with advice on replacing it."""
        remedy = f"Delete {self.folder.parents[1]} to download it again" if self.revision else "Copy it again"
        reason = str(cause).strip().partition("\n")[0]
        return InputError(f"{self.name}: is cut off or damaged ({reason}). {remedy}.")

    def _has(self, patterns: Sequence[str]) -> bool:
        return any(any(self.folder.glob(pattern)) for pattern in patterns)


def _download(repository: str, revision: str | None, patterns: Sequence[str], quiet: bool) -> Path:
    from huggingface_hub import snapshot_download
    from huggingface_hub.utils import disable_progress_bars

    shows_progress = not quiet and logging.getLogger(__name__).isEnabledFor(logging.INFO)
    try:
        with nullcontext() if shows_progress else disable_progress_bars():
            options: dict[str, Any] = {"allow_patterns": list(patterns), "ignore_patterns": "*/*"}
            return Path(snapshot_download(repository, revision=revision, **options))
    except Exception as error:  # the client lets the errors of its transports through
        # Other programs fill the cache too, and leave out files that are not needed.
        if quiet and (folder := _cached_folder(f"{repository}@{revision or 'main'}")):
            return folder
        raise InputError(f"{repository}: {_explain_failure(repository, error)}") from error


def _cached_folder(name: str) -> Path | None:
    """Return the folder of a model's snapshot if it is in the cache."""
    from huggingface_hub import try_to_load_from_cache

    repository, _, revision = name.partition("@")
    try:
        config = try_to_load_from_cache(repository, "config.json", revision=revision or None)
    except ValueError:  # the hub does not allow this name
        return None
    return Path(config).parent if isinstance(config, str) else None


def _explain_failure(repository: str, error: BaseException) -> str:
    """Return the cause of a failed download, and what to do about it."""
    from huggingface_hub import errors

    while isinstance(error, errors.LocalEntryNotFoundError) and error.__cause__:
        error = error.__cause__
    status = getattr(getattr(error, "response", None), "status_code", None)
    if isinstance(error, errors.GatedRepoError):
        return (
            f"is a gated model. Accept its terms at https://huggingface.co/{repository}, then log in with "
            "`hf auth login` or set HF_TOKEN."
        )
    if isinstance(error, errors.RevisionNotFoundError):
        return "has no such revision."
    if status in (401, 403, 404) or isinstance(error, errors.HFValidationError):
        return (
            "no such file or folder, and no model of that name on Hugging Face that you may read. "
            "Check the spelling; for a private model, set HF_TOKEN."
        )
    if isinstance(error, errors.OfflineModeIsEnabled):
        return "is not wholly in the cache, and HF_HUB_OFFLINE forbids downloading it. Unset that once."
    if isinstance(error, OSError) and error.filename:
        return f"cannot be stored in the cache ({error}). Set HF_HOME to a folder with room."
    cause = str(error).strip().partition("\n")[0] or type(error).__name__
    return (
        f"is not wholly in the cache, and the download from Hugging Face failed ({cause}). "
        "Check the network and run the command again, or name a folder that holds the model."
    )

"""Downloading models from the Hugging Face Hub into its standard cache, with clear errors."""

import json
import logging
import re
import threading
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, Self

from lm.support.atomic import write_text
from lm.support.errors import InputError

log = logging.getLogger(__name__)

ADAPTER_CONFIG = "adapter_config.json"
_ADAPTER_WEIGHTS = ("adapter_model.safetensors", "adapter_model.bin")
_DEFAULT_BRANCH = "main"
_COMMIT = re.compile(r"[0-9a-f]{40}")
_SHARD_COUNT = re.compile(r"-of-(\d+)\.")
# How long the hub may take to say which files a model has.
_TIMEOUT_IF_CACHED_SECONDS = 3
_TIMEOUT_SECONDS = 30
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
    return not (folder / name).parent.exists() or _repository_cache(name.partition("@")[0]).is_dir()


def is_pretrained(name: str | Path) -> bool:
    """Whether this names a model on the hub, or a folder that transformers or PEFT saved."""
    return any((Path(name) / file).is_file() for file in ("config.json", ADAPTER_CONFIG)) or is_hub_name(name)


@dataclass(frozen=True)
class Snapshot:
    """A model's files in `folder`.

    Args:
        revision: The commit that the files are from, if they are from the hub.
        on_hub: The files that can be downloaded. There are none if the hub did not answer.
        adapter: A PEFT adapter to merge into the model. Its JSON files count before the model's own.
        repository: Where the files are downloaded from, if that is not `name`.
    """

    name: str
    folder: Path
    revision: str | None = None
    on_hub: tuple[str, ...] = ()
    adapter: "Snapshot | None" = None
    repository: str | None = None

    @classmethod
    def of(cls, name: str | Path) -> Self:
        """Open a local folder, or download a hub model's small files. `fetch_weights` gets the weights.

        A PEFT adapter stands for its base model with that `adapter`, unless whole weights lie beside it.
        """
        own = cls._own_files(name)
        if not (own.folder / ADAPTER_CONFIG).is_file() or own._has_weights:
            return own
        base = str(own.read(ADAPTER_CONFIG).get("base_model_name_or_path") or "")
        if not (base and is_pretrained(base)):
            raise InputError(
                f"{own.name}: is a PEFT adapter whose base model, {base or 'which it does not name'}, "
                "cannot be found. Put the model's name or folder into base_model_name_or_path in its "
                f"{ADAPTER_CONFIG}."
            )
        return replace(cls._own_files(base), name=own.name, adapter=own, repository=base.partition("@")[0])

    @property
    def _has_weights(self) -> bool:
        files = [*self.on_hub, *(file.name for file in self.folder.glob("*"))]
        return any(
            fnmatchcase(file, each) for file in files for patterns in _WEIGHT_PATTERNS for each in patterns
        )

    @classmethod
    def _own_files(cls, name: str | Path) -> Self:
        """A cached model is updated if the hub has a newer revision, and is opened as it is if that fails."""
        if Path(name).is_dir():
            return cls(str(name), Path(name))
        repository, _, revision = Path(name).as_posix().partition("@")
        revision = revision or _DEFAULT_BRANCH
        cache = _repository_cache(repository)
        cached = _cached_model(cache, revision)
        try:
            timeout = _TIMEOUT_IF_CACHED_SECONDS if cached else _TIMEOUT_SECONDS
            commit, files = _list_files(repository, revision, timeout)
            snapshot = cls(repository, cache / "snapshots" / commit, commit, files)
            snapshot.fetch(_METADATA_PATTERNS, quiet=True)
            if cached and snapshot._has_weights:  # the branch moves on only once the newer revision is whole
                snapshot.fetch_weights()
        except InputError:
            if not cached:
                raise
            if cached.name != _cached_commit(cache, revision):
                log.warning(f"{repository}: its download is incomplete. Using the revision {cached.name}.")
            return cls(repository, cached, cached.name)
        if commit != _cached_commit(cache, revision):
            with suppress(OSError):  # a shared cache may be read-only
                write_text(cache / "refs" / revision, commit)
        return snapshot

    def read(self, file: str) -> dict[str, Any]:
        """Return the content of a JSON file, or an empty dict if the model has no such file."""
        if self.adapter and (own := self.adapter.read(file)):
            return own
        path = self.folder / file
        try:
            return dict(json.loads(path.read_bytes())) if path.is_file() else {}
        except (ValueError, TypeError) as error:
            raise self.damaged(f"{file}: {error}") from error

    def fetch(self, patterns: Sequence[str], quiet: bool = False) -> bool:
        """Download the files that match `patterns`, and return whether the folder now has any."""
        for file in self.on_hub:
            if any(fnmatchcase(file, pattern) for pattern in patterns) and not (self.folder / file).exists():
                _download(self.repository or self.name, self.revision, file, quiet)
        return any(any(self.folder.glob(pattern)) for pattern in patterns)

    def fetch_weights(self) -> None:
        if not any(self.fetch(patterns) for patterns in _WEIGHT_PATTERNS):
            raise InputError(f"{self.name}: has no weights, neither model.safetensors nor pytorch_model.bin.")

    def fetch_adapter_weights(self) -> None:
        if not any(self.fetch([file]) for file in _ADAPTER_WEIGHTS):
            raise InputError(f"{self.name}: has no weights, neither {' nor '.join(_ADAPTER_WEIGHTS)}.")

    def damaged(self, cause: object) -> InputError:
        """Return the error to raise for a damaged file, with advice on replacing it."""
        remedy = f"Delete {self.folder.parents[1]} to download it again" if self.revision else "Copy it again"
        reason = str(cause).strip().partition("\n")[0]
        return InputError(f"{self.name}: is cut off or damaged ({reason}). {remedy}.")


def fetch_only_file(name: str, suffix: str) -> Path:
    """Return the one file with this `suffix` of a model on the hub. A cached copy needs no network."""
    repository, _, revision = name.partition("@")
    revision = revision or _DEFAULT_BRANCH
    cache = _repository_cache(repository)
    cached = list((cache / "snapshots" / _cached_commit(cache, revision)).glob(f"*{suffix}"))
    if len(cached) == 1:
        return cached[0]
    commit, files = _list_files(repository, revision, _TIMEOUT_SECONDS)
    matches = [file for file in files if file.endswith(suffix)]
    if len(matches) != 1:
        raise InputError(f"{repository}: has {len(matches)} {suffix} files, where one is needed.")
    _download(repository, commit, matches[0], quiet=False)
    with suppress(OSError):  # a shared cache may be read-only
        write_text(cache / "refs" / revision, commit)
    return cache / "snapshots" / commit / matches[0]


def _list_files(repository: str, revision: str, timeout_seconds: float) -> tuple[str, tuple[str, ...]]:
    """Ask the hub for the commit that a revision names, and for the files at its top level."""
    from huggingface_hub import HfApi

    api = HfApi()
    answer: Future[tuple[str, tuple[str, ...]]] = Future()

    def ask() -> None:
        try:
            info = api.model_info(repository, revision=revision, timeout=2 * timeout_seconds)
            if not _COMMIT.fullmatch(commit := str(info.sha)):
                raise ValueError("its answer names no commit")
            files = [each.rfilename for each in info.siblings or ()]
            files = files or api.list_repo_files(repository, revision=commit)
            answer.set_result((commit, tuple(file for file in files if "/" not in file)))
        except Exception as error:  # the client lets the errors of its transports through
            answer.set_exception(error)

    # The client's own timeout covers neither a name lookup that hangs nor an answer that trickles in.
    asking = threading.Thread(target=ask, daemon=True)
    asking.start()
    asking.join(timeout_seconds)
    error = answer.exception() if answer.done() else TimeoutError(f"no answer in {timeout_seconds:g} s")
    if error:
        raise InputError(f"{repository}: {_explain_failure(repository, error)}") from error
    return answer.result()


def _download(repository: str, commit: str | None, file: str, quiet: bool) -> None:
    from huggingface_hub import hf_hub_download
    from huggingface_hub.utils import disable_progress_bars

    shows_progress = not quiet and log.isEnabledFor(logging.INFO)
    try:
        with nullcontext() if shows_progress else disable_progress_bars():
            hf_hub_download(repository, file, revision=commit)
    except Exception as error:
        raise InputError(f"{repository}: {_explain_failure(repository, error)}") from error


def _repository_cache(repository: str) -> Path:
    """Return a model's folder in the cache, which holds its ``snapshots`` and the ``refs`` that name them."""
    from huggingface_hub import constants

    return Path(constants.HF_HUB_CACHE).expanduser().resolve() / f"models--{repository.replace('/', '--')}"


def _cached_commit(cache: Path, revision: str) -> str:
    """Return the commit that a branch or a tag named when it was last downloaded, or else `revision`."""
    ref = cache / "refs" / revision
    return ref.read_text(errors="replace").strip() if ref.is_file() else revision


def _cached_model(cache: Path, revision: str) -> Path | None:
    """Return the folder of a snapshot that can be opened without the hub.

    Other programs move the default branch before they download. If they were cut off, the latest whole
    snapshot stands in.
    """
    folders = [cache / "snapshots" / _cached_commit(cache, revision)]
    if revision == _DEFAULT_BRANCH:
        folders += sorted(cache.glob("snapshots/*"), key=lambda each: each.stat().st_mtime, reverse=True)
    return next(filter(_is_whole, folders), None)


def _is_whole(folder: Path) -> bool:
    """Whether a snapshot has its config and all its weights. A file appears once it is fully downloaded."""
    if (folder / ADAPTER_CONFIG).is_file() and any((folder / file).is_file() for file in _ADAPTER_WEIGHTS):
        return True
    for single_file, shard_pattern in _WEIGHT_PATTERNS:
        counts = [
            int(match[1]) for each in folder.glob(shard_pattern) if (match := _SHARD_COUNT.search(each.name))
        ]
        if (folder / single_file).is_file() or len(counts) in counts:
            return (folder / "config.json").is_file()
    return False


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

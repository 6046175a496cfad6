"""stages.json: which stages of a run are done, and for which inputs."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from e2e.data.workspace import content_digest
from lm.support.atomic import write_text
from lm.support.versioned_json import read_versioned

VERSION = 1
Result = TypeVar("Result")


class StageCache:
    """Remembers the result of each stage, so that a stopped run resumes and a finished one does nothing.

    A stage's inputs are JSON values, or paths, which stand for their content. Its result is a JSON value.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._stages: dict[str, Any] = read_versioned(path, VERSION)["stages"] if path.exists() else {}
        self._digests: dict[tuple[Path, int], str] = {}

    def __contains__(self, key: str) -> bool:
        """Whether the stage has ever finished, for whatever inputs."""
        return key in self._stages

    def inputs(self, key: str) -> list[Any]:
        """Return the inputs that a finished stage had, with a digest in place of each path."""
        return self._stages[key]["inputs"]

    def is_done(self, key: str, inputs: Sequence[Any], outputs: Sequence[Path]) -> bool:
        """Whether the stage has finished for these `inputs`, and its `outputs` are still there."""
        return (
            key in self._stages
            and self._stages[key]["inputs"] == self._as_stored(inputs)
            and all(path.exists() for path in outputs)
        )

    def stage(
        self, key: str, inputs: Sequence[Any], outputs: Sequence[Path], work: Callable[[], Result]
    ) -> Result:
        """Return the stored result if the stage is done. Otherwise do the `work`, and store its result."""
        if not self.is_done(key, inputs, outputs):
            stored_inputs = self._as_stored(inputs)
            self._stages[key] = {"inputs": stored_inputs, "result": work()}
            write_text(self._path, json.dumps({"version": VERSION, "stages": self._stages}, indent=1) + "\n")
        return self._stages[key]["result"]

    def _as_stored(self, inputs: Sequence[Any]) -> list[Any]:
        return [self._digest(item) if isinstance(item, Path) else item for item in inputs]

    def _digest(self, path: Path) -> str:
        version = (path, path.stat().st_ctime_ns if path.exists() else 0)
        if version not in self._digests:
            self._digests[version] = content_digest([path])
        return self._digests[version]

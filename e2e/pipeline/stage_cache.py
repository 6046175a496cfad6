"""Which stages of a run are done, and for which inputs."""

import json
import logging
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from e2e.data.workspace import content_digest
from e2e.evaluation.progress import duration
from lm.support.atomic import write_text
from lm.support.stored import read_versioned

log = logging.getLogger(__name__)

VERSION = 1


class StageCache:
    def __init__(self, path: Path, seconds_left: Callable[[], float] = lambda: math.inf) -> None:
        self.path, self._seconds_left = path, seconds_left
        self.stages: dict[str, Any] = read_versioned(path, VERSION)["stages"] if path.exists() else {}
        self._digests: dict[tuple[Path, int], str] = {}

    def _digest(self, path: Path) -> str:
        if (key := (path, path.stat().st_ctime_ns if path.exists() else 0)) not in self._digests:
            self._digests[key] = content_digest([path])
        return self._digests[key]

    def stage(
        self, name: str, inputs: Sequence[Any], outputs: Sequence[Path], work: Callable[[], Any]
    ) -> Any:
        """Do `work`, unless it was done for the same `inputs` and its `outputs` are still there.

        Inputs are plain data, or paths that stand for their content. The result must be plain data.
        A stage without outputs only decides something, and is not announced.
        """
        level = logging.INFO if outputs else logging.DEBUG
        key = [self._digest(item) if isinstance(item, Path) else item for item in inputs]
        done = self.stages.get(name)
        if done and done["inputs"] == key and all(path.exists() for path in outputs):
            log.log(level, f"== {name}: already done")
            return done["result"]
        left = self._seconds_left()
        log.log(level, f"== {name} ({duration(left)} left)" if 0 < left < math.inf else f"== {name}")
        result = work()
        self.stages[name] = {"inputs": key, "result": result}
        write_text(self.path, json.dumps({"version": VERSION, "stages": self.stages}, indent=1) + "\n")
        return result

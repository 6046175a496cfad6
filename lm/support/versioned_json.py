"""Versioned JSON files: results, examples, tuning trials and training histories."""

import json
from pathlib import Path
from typing import Any

from lm.support.errors import InputError
from lm.support.textfile import read_text


def read_versioned(path: Path, version: int) -> dict[str, Any]:
    """Return the content of a JSON file, or raise InputError unless it has this format version."""
    try:
        content = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path}: is cut off or damaged ({error}).") from error
    if not isinstance(content, dict) or "version" not in content:
        raise InputError(f"{path}: was not written by e2e: it has no format version.")
    if content["version"] != version:
        raise InputError(
            f"{path}: has format version {content['version']}; this release reads {version}. Upgrade."
        )
    return content

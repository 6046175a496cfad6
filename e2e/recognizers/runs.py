"""Finding the model and the settings in the folder of an export or of a run."""

import json
from pathlib import Path

from e2e.recognizers.backends.onnx.settings_file import checked_settings
from lm.support.atomic import write_text
from lm.support.errors import InputError
from lm.support.hub import is_pretrained
from lm.support.versioned_json import read_versioned

VERSION = 1
EXPORT = "export.e2e"
EXPORT_SETTINGS = "settings.yaml"
_BEST = "best.json"
# Release 0.1 wrote no best.json. These are the keys of its tuning stages, and the files that they wrote.
_TUNED_SETTINGS_BY_STAGE = {"tune": "tuned.yaml", "tune piece LM": "pieces.yaml"}


def locate(name: str | Path, config: str | Path | None = None) -> tuple[str | Path, str | Path | None]:
    """Return the model file and the settings file that MODEL and ``--config`` name.

    A run's folder names its best system on dev. A `config` replaces the folder's own settings.
    """
    folder = Path(name)
    if (folder / EXPORT).is_file():
        return folder / EXPORT, config or checked_settings(folder / EXPORT_SETTINGS)
    if not folder.is_dir() or is_pretrained(folder):
        return name, config
    if (folder / _BEST).is_file():
        best = read_versioned(folder / _BEST, VERSION)
        if not all(isinstance(best.get(key), str) for key in ("model", "config")):
            raise InputError(f"{folder / _BEST}: is damaged. Run the same e2e run command again.")
        return folder / best["model"], config or folder / best["config"]
    if not (folder / "model.e2e").is_file():
        raise InputError(
            f"{name}: is a folder, but holds neither a finished run (model.e2e), an export ({EXPORT}), nor a "
            "model that transformers saved (config.json)."
        )
    return folder / "model.e2e", config or _best_tuned(folder)


def locate_network(name: str | Path, config: str | Path | None) -> tuple[Path, str | Path | None] | None:
    """Return the network and its settings if a run's best system is a classic baseline, or else None."""
    folder = Path(name)
    if not (folder / "model.e2e").is_file() or folder / "baselines" not in Path(locate(name)[0]).parents:
        return None
    return folder / "model.e2e", config or _best_tuned(folder)


def note_best(folder: Path, name: str, model: Path, config: Path) -> None:
    """Record in a run's folder which model and settings did best on dev."""
    paths = {"model": model.relative_to(folder).as_posix(), "config": config.relative_to(folder).as_posix()}
    write_text(folder / _BEST, json.dumps({"version": VERSION, "name": name} | paths, indent=1) + "\n")


def _best_tuned(folder: Path) -> Path | None:
    """Return the settings with the lowest dev error rate, in a run that has no ``best.json``."""
    stages_file = folder / "stages.json"
    stages = read_versioned(stages_file, 1).get("stages", {}) if stages_file.is_file() else {}
    rates = {
        folder / file: stages[stage].get("result")
        for stage, file in _TUNED_SETTINGS_BY_STAGE.items()
        if stage in stages
    }
    found = [path for path in rates if path.is_file()]
    return min(found, key=lambda path: float("inf") if rates[path] is None else rates[path], default=None)

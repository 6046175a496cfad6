"""The guard of a training run's files, and the reading of the config.yaml of a run that was copied."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from e2e.data.yamlfile import read_yaml
from e2e.outputs.folder import OutputFolder
from e2e.outputs.guard import file_identities
from e2e.recognizers.model_files import model_files
from e2e.training.hybrid_targets import HYBRID_HMM_FILENAME

log = logging.getLogger(__name__)

CONFIG = "config.yaml"
FIT_RECORD = "fit.json"
_FILE_OPTIONS = ("data.dir", "data.text", "data.dev", "data.lexicon", "data.hmm", "data.cache")


@contextmanager
def guarded_run(folder: Path, model_name: str, options: Any, keeps_config: bool) -> Iterator[None]:
    """Keep the inputs, and unless ``overwrite`` is set, the files that training did not write as they are."""
    inputs = [name for key in _FILE_OPTIONS if isinstance(name := options.get(key), str | Path)]
    guard = OutputFolder(
        folder,
        overwrite=options.overwrite,
        inputs=[*inputs, *model_files(options.get("model.init_from"))],
        from_earlier_release=_is_part_of_run,
        unguarded=[FIT_RECORD],
    )
    outputs = [model_name, "history.json", "schedule.json"]
    if not keeps_config:
        outputs.append(CONFIG)
    if options.get("data.hybrid_hmm"):
        outputs.append(HYBRID_HMM_FILENAME)
    guard.check(outputs)
    with guard:
        yield


def is_own_recipe(folder: Path, recipe_files: Iterable[Path]) -> bool:
    """Whether the folder's config.yaml is a recipe of this training that the user wrote or edited."""
    is_input = file_identities([folder / CONFIG]) & file_identities(recipe_files)
    return bool(is_input) and OutputFolder(folder).reason_to_keep(CONFIG) is not None


def _is_part_of_run(path: Path) -> bool:
    if path.name == CONFIG and not path.read_bytes().startswith(b"seed_everything:"):
        return False
    return path.with_name(FIT_RECORD).is_file()


def read_recipe(path: Path) -> dict[str, Any]:
    """Return a recipe's content. A run's config.yaml stands for the folder that it lies in now.

    So a run can be copied or moved. Paths into its first folder follow it.
    """
    recipe = read_yaml(path)
    trainer = recipe.get("trainer")
    if path.name != CONFIG or not path.with_name(FIT_RECORD).is_file() or not isinstance(trainer, dict):
        return recipe
    folder = path.parent
    named = Path(str(trainer.get("default_root_dir") or "."))
    if named.resolve() == folder.resolve():
        return recipe
    # Whoever has edited the file to name a folder without a run wants a new run there.
    if not (named / FIT_RECORD).exists() and OutputFolder(
        folder, from_earlier_release=_is_part_of_run
    ).reason_to_keep(CONFIG):
        return recipe
    log.info(f"{path} names the folder {named}, but lies in {folder}. It now stands for the run in {folder}.")
    trainer["default_root_dir"] = str(folder)
    data = recipe["data"] if isinstance(recipe.get("data"), dict) else {}
    for key, value in data.items():
        if f"data.{key}" in _FILE_OPTIONS and isinstance(value, str) and Path(value).is_relative_to(named):
            moved = folder / Path(value).relative_to(named)
            if moved.exists() or key == "cache":
                data[key] = str(moved)
    return recipe

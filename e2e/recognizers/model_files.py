"""The files that a model and its search settings are read from, which no output may replace."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from e2e.recognizers.runs import locate
from e2e.search.settings import SearchSettings
from lm.support.errors import InputError

_FILE_SETTINGS = [setting.name for setting in fields(SearchSettings) if setting.metadata["kind"] is Path]
_PRETRAINED_FILES = ("*config.json", "*.safetensors", "pytorch_model*.bin", "language_model/*")


def model_files(
    model: object, config: str | Path | None = None, settings: Mapping[str, Any] | None = None
) -> Iterator[Path]:
    """Yield a model's files, its settings file, and the LMs and other files that the settings name.

    `model` is a name, a path or a loaded recogniser. What cannot be read is passed over, since loading the
    model reports it.
    """
    seen: set[Path] = set()

    def files_of(name: str | Path, config: str | Path | None = None) -> Iterator[Path]:
        if (path := Path(name).resolve()) in seen:
            return
        seen.add(path)
        if path.is_dir():
            yield from (file for pattern in _PRETRAINED_FILES for file in sorted(path.glob(pattern)))
            with suppress(InputError):
                name, config = locate(name, config)
        yield Path(name)
        yield from files_of_config(config)

    def files_of_config(config: str | Path | None) -> Iterator[Path]:
        if config:
            yield Path(config)
            with suppress(InputError):
                yield from files_named_in(asdict(SearchSettings.load(config)))

    def files_named_in(values: Mapping[str, Any]) -> Iterator[Path]:
        for name in _FILE_SETTINGS:
            if isinstance(values.get(name), str | Path):
                yield from files_of(values[name])

    if isinstance(model, str | Path):
        yield from files_of(model, config)
    elif model is not None:
        yield from files_of_config(config)
        yield from files_named_in(asdict(getattr(model, "settings", SearchSettings())))
    yield from files_named_in(settings or {})

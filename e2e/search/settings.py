"""Search settings: the one description behind the flags, ``tuned.yaml`` and `e2e.load`."""

import math
import os
from collections.abc import Callable
from dataclasses import Field, asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import yaml

from e2e.data.yamlfile import read_yaml
from e2e.decoding.registry import search_names
from e2e.runtime import PRECISIONS, Runtime
from e2e.search.hotword_list import brief, looks_like_file, not_a_phrase, read_hotwords
from lm.support.atomic import write_text
from lm.support.errors import InputError, did_you_mean
from lm.support.hub import is_hub_name

VERSION = 1
MAX_BEAM = 10_000
UNKNOWN_PENALTY = 2.0  # nats for each letter, before the LM's weight
_NOT_NEGATIVE = (0, math.inf)
_LATER_SETTINGS = ("vad", "task", "prompt", "hotwords_file")  # which the digests in released runs lack


Allowed = tuple[Any, ...] | None
"""A number's range, or a string's choices."""


def search_choices() -> tuple[str, ...]:
    """Return the values of ``--search``, which include those of heads that a plug-in has registered."""
    return ("auto", "greedy", *search_names())


def _setting(
    default: Any, kind: type, description: str, allowed: Allowed | Callable[[], Allowed] = None
) -> Any:
    """Declare a setting. A `kind` of Path means a file's name, which is kept as a string."""
    return field(default=default, metadata={"kind": kind, "help": description, "allowed": allowed})


def allowed_values(setting: Field) -> Allowed:
    """Return the range or the choices of one of the fields of `SearchSettings`."""
    allowed = setting.metadata["allowed"]
    return allowed() if callable(allowed) else allowed


@dataclass(frozen=True)
class SearchSettings:
    """Every setting of a search. `Recognizer.resolve` gives one that is None the recogniser's default."""

    search: str = _setting("auto", str, "which search to run", search_choices)
    beam: int | None = _setting(None, int, "beam size: the hypotheses kept at each step", (1, MAX_BEAM))
    lm: str | None = _setting(None, Path, "an LM for shallow fusion: n-gram, neural, or a Hugging Face name")
    lm_weight: float | None = _setting(None, float, "weight of the LM's log-probability", _NOT_NEGATIVE)
    length_bonus: float | None = _setting(None, float, "insertion bonus for each of the LM's words or pieces")
    ctc_weight: float | None = _setting(
        None, float, "CTC's share of the acoustic score in joint decoding", (0, 1)
    )
    neural_lm: str | None = _setting(None, Path, "a neural LM to use beside the n-gram in --lm")
    neural_lm_weight: float | None = _setting(None, float, "weight of that neural LM", _NOT_NEGATIVE)
    unknown_penalty: float | None = _setting(
        None, float, "penalty for each letter of a word that the LM lacks (OOV)", _NOT_NEGATIVE
    )
    closed_vocabulary: bool = _setting(False, bool, "allow only the words of the word LM")
    hotwords: tuple[str, ...] = _setting(
        (), tuple, "a word or phrase to favour by contextual biasing; may be repeated"
    )
    hotword_weight: float = _setting(5.0, float, "bonus for each hotword that is said in full")
    rescore: bool = _setting(
        False, bool, "rescore the n-best list with the neural LM or the decoder, in place of fusion"
    )
    nbest: int = _setting(1, int, "the length of the n-best list", (1, MAX_BEAM))
    grammar: str | None = _setting(None, Path, "a JSGF grammar, for HMMs")
    language: str | None = _setting(
        None, str, "the code of the spoken language, such as fr; Whisper can detect it"
    )
    batch_size: int = _setting(16, int, "utterances decoded together; more on a GPU", (1, 100_000))
    threads: int | None = _setting(None, int, "CPU threads for the network and the search", (1, 1024))
    device: str = _setting("auto", str, "where networks run: cpu, cuda, cuda:1 or mps; auto takes a GPU")
    prior_weight: float | None = _setting(
        None,
        float,
        "weight of internal LM subtraction, with a bigram (LODR)",
        _NOT_NEGATIVE,
    )
    chunk: float | None = _setting(None, float, "chunk size of a streaming model, in seconds", (0.01, 10))
    second: str | None = _setting(None, Path, "a second MODEL for system combination where the two disagree")
    second_weight: float | None = _setting(
        None, float, "the second model's share of the combined score", (0, 1)
    )
    precision: str = _setting("auto", str, "auto takes the fastest that keeps the accuracy", PRECISIONS)
    vad: str = _setting(
        "neural", str, "how speech is found; off takes all audio as speech", ("neural", "energy", "off")
    )
    task: str = _setting(
        "transcribe", str, "translate makes a multilingual Whisper write English", ("transcribe", "translate")
    )
    prompt: str | None = _setting(
        None, str, "text that Whisper reads first, and follows in spelling and style"
    )
    hotwords_file: str | None = _setting(None, Path, "a text file with a hotword on each line, up to 10,000")

    def __post_init__(self) -> None:
        for setting in fields(self):
            value = getattr(self, setting.name)
            if value is not None or setting.default is not None:
                value = _checked(setting.name, value, setting.metadata["kind"], allowed_values(setting))
                object.__setattr__(self, setting.name, value)

    @property
    def runtime(self) -> Runtime:
        """The settings that say where and how the network runs, and not what the search looks for."""
        return Runtime(self.device, self.precision, self.threads, self.batch_size)

    @property
    def all_hotwords(self) -> tuple[str, ...]:
        """The phrases of `hotwords` and of `hotwords_file`. Raises InputError if the file cannot be read."""
        return self.hotwords + (read_hotwords(self.hotwords_file) if self.hotwords_file else ())

    def with_runtime(self, runtime: Runtime) -> "SearchSettings":
        """Return a copy with the device, precision, threads and batch size of `runtime`."""
        return self.updated(**asdict(runtime))

    def updated(self, **changes: Any) -> "SearchSettings":
        """Return a copy with these settings changed. Raises InputError for an unknown name or a bad value."""
        known = [setting.name for setting in fields(self)]
        for name in changes:
            if name not in known:
                raise InputError(f"{name} is not a search setting.{did_you_mean(name, known)}")
        return replace(self, **changes)

    def with_defaults(self, **defaults: Any) -> "SearchSettings":
        """Return a copy in which the settings that are None take these values."""
        return self.updated(
            **{name: value for name, value in defaults.items() if getattr(self, name) is None}
        )

    def term_weights(self) -> dict[str, float]:
        """Return the weight of each term in `Hypothesis.parts`. The settings must be resolved."""
        lm = self.lm_weight or 0.0
        ctc = self.ctc_weight or 0.0
        penalty = UNKNOWN_PENALTY if self.unknown_penalty is None else self.unknown_penalty
        return {
            **dict.fromkeys(search_names(), 1 - ctc),
            "ctc": ctc,
            "prior": self.prior_weight or 0.0,
            "lm": lm,
            "neural_lm": self.neural_lm_weight or 0.0,
            "length": self.length_bonus or 0.0,
            "unknown": lm * penalty,
            "hotwords": self.hotword_weight,
        }

    def changed(self) -> dict[str, Any]:
        """Return the settings that differ from their defaults, as plain data."""
        defaults = vars(SearchSettings())
        return {
            name: list(value) if isinstance(value, tuple) else value
            for name, value in vars(self).items()
            if value != defaults[name]
        }

    def for_digest(self) -> dict[str, Any]:
        """Return the settings as stored tuning trials know them: later ones count only if they are set."""
        changed = self.changed()
        return {
            name: value
            for name, value in vars(self).items()
            if name in changed or name not in _LATER_SETTINGS
        }

    @classmethod
    def load(cls, path: str | Path) -> "SearchSettings":
        """Read a YAML file of settings, such as one that `e2e tune` wrote."""
        content = {str(key).replace("-", "_"): value for key, value in read_yaml(path).items()}
        version = content.pop("version", VERSION)
        if str(version) != str(VERSION):
            raise InputError(f"{path}: has format version {version}; this release reads {VERSION}. Upgrade.")
        for name in _FILES:
            if isinstance(content.get(name), str):
                content[name] = _located(content[name], Path(path).resolve().parent)
        if content.get("language") is False:  # YAML's reading of the code for Norwegian
            content["language"] = "no"
        try:
            return cls().updated(**content)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error

    def save(self, path: str | Path) -> None:
        """Write the settings as YAML, without the device and the precision, which belong to this machine.

        File names are written relative to `path`, so that the folder can move.
        """
        content: dict[str, Any] = {"version": VERSION} | self.changed()
        content.pop("device", None)
        content.pop("precision", None)
        for name in _FILES & content.keys():
            content[name] = _portable(content[name], Path(path).resolve().parent)
        write_text(path, yaml.safe_dump(content, sort_keys=False, allow_unicode=True))


_FILES = {setting.name for setting in fields(SearchSettings) if setting.metadata["kind"] is Path}


def _located(name: str, folder: Path) -> str:
    """Resolve a file or hub name that a settings file in `folder` holds."""
    beside = folder / name.replace("\\", "/")
    return name if not beside.exists() and is_hub_name(name, folder) else str(beside)


def _portable(name: str, folder: Path) -> str:
    """Return a file's path relative to `folder`, or a hub name as it is."""
    if is_hub_name(name):
        return name
    path = Path(name).resolve()
    try:
        return Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:  # it lies on another drive
        return path.as_posix()


def _checked(name: str, value: Any, kind: type, allowed: tuple[Any, ...] | None) -> Any:
    """Return a setting's value as its `kind`, or raise InputError that says what is allowed."""
    if kind in (int, float):
        low, high = allowed or (-math.inf, math.inf)
        try:
            number = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError, OverflowError):
            number = math.nan
        if math.isfinite(number) and low <= number <= high and kind(number) == number:
            return kind(number)
        wanted = "a whole number" if kind is int else "a number"
        if allowed:
            wanted += f" from {low} " + (f"to {high:,}" if math.isfinite(high) else "up")
    elif kind is tuple:
        if isinstance(value, Path) or (isinstance(value, str) and looks_like_file(value)):
            raise not_a_phrase(value)
        phrases = [value] if isinstance(value, str) else value
        wanted = "a list of words or phrases"
        if isinstance(phrases, list | tuple):
            bad = [number for number, phrase in enumerate(phrases) if not isinstance(phrase, str)]
            if not bad:
                return tuple(phrases)
            raise InputError(f"{name} must be {wanted}, but item {bad[0] + 1} is {brief(phrases[bad[0]])}.")
    elif kind is bool:
        if isinstance(value, bool):
            return value
        wanted = "true or false"
    elif isinstance(value, str | Path) and (allowed is None or value in allowed):
        return str(value)
    else:
        wanted = f"one of {', '.join(allowed)}" if allowed else "a text" if name == "prompt" else "a name"
    raise InputError(f"{name} must be {wanted}, not {brief(value)}.")

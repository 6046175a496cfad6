"""The resumable stages that every run is made of, from a corpus to a table of error rates."""

import logging
import math
import random
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from e2e.data.importers.corpus import SPLITS
from e2e.data.manifest import Utterance, read_manifest
from e2e.data.prepare import prepare, source_fingerprint
from e2e.data.sentences import read_sentences
from e2e.data.workspace import exclusive
from e2e.data.yamlfile import read_yaml
from e2e.evaluation.encodings import Encodings
from e2e.evaluation.harness import evaluate
from e2e.evaluation.report.comparison import compare
from e2e.evaluation.report.standings import Standings
from e2e.evaluation.tuning.trials import Record, Trial, read_record, trials_path
from e2e.evaluation.tuning.tuner import tune
from e2e.pipeline.sizing import Profile
from e2e.pipeline.stage_cache import StageCache
from e2e.pipeline.texts import Texts
from e2e.recipes import find_recipe, flattened
from e2e.recognizers.base import Recognizer
from e2e.recognizers.loading import load_recognizer
from e2e.recognizers.runs import note_best
from e2e.search import CtcBeamSearch
from e2e.search.settings import SearchSettings
from e2e.text.normalizer import Normalizer
from e2e.training.hardware import release_memory
from lm.support.errors import InputError

log = logging.getLogger(__name__)


class System(NamedTuple):
    """A row of the table: a model, and the settings that were tuned for it."""

    name: str
    model: Path
    config: Path | None = None
    lm: Path | None = None

    @property
    def dev_errors(self) -> np.ndarray | None:
        """Of each utterance that it was tuned on, if the trials are still there."""
        return tuned[1].errors if (tuned := self._tuned()) else None

    @property
    def dev_rate(self) -> float | None:
        return Record.rate(*tuned) if (tuned := self._tuned()) else None

    def _tuned(self) -> tuple[Record, Trial] | None:
        if not (self.config and trials_path(self.config).exists()):
            return None
        record = read_record(trials_path(self.config))
        return None if record.chosen is None else (record, record.trials[record.chosen])


class Outcome(NamedTuple):
    standings: Standings
    best: System
    remark: str = ""


@dataclass
class Stages(ABC):
    """What `e2e run` was asked for. `fit_arguments` go to `e2e fit`, each as ``--key=value``."""

    source: Path
    out: Path
    recipe: str | None = None
    lm_text: Path | None = None
    lexicon: Path | None = None
    seconds: int | None = None
    baselines: bool = True
    skip_bad: bool = False
    overwrite: bool = False
    fit_arguments: Sequence[str] = ()
    language: str | None = None
    began: float = field(default_factory=time.monotonic)
    """When the command did."""
    _opened: dict[Path, Recognizer] = field(default_factory=dict, init=False)
    _encoded: dict[tuple[Any, ...], Encodings] = field(default_factory=dict, init=False)

    def execute(self) -> Outcome:
        fingerprint = self._check_inputs()
        with exclusive(self.out / ".run.lock"):
            self._prepare(fingerprint)
            return self._work()

    @abstractmethod
    def _work(self) -> Outcome:
        """All that follows once the manifests are there."""

    def _check_inputs(self) -> str:
        """Before any work is done, or anything is written."""
        if self.recipe:
            find_recipe(self.recipe)
        if self.lm_text:
            next(read_sentences(self.lm_text, str))
        if self.lexicon and not self.lexicon.is_file():
            raise InputError(f"{self.lexicon}: no such file.")
        if self.out.resolve() == self.source.resolve():
            raise InputError(f"{self.out}: is where the corpus lies. Name another folder for the run.")
        return source_fingerprint(self.source, ignore=self.out)

    @cached_property
    def _ledger(self) -> StageCache:
        return StageCache(self.out / "stages.json", lambda: self._left)

    @property
    def _left(self) -> float:
        return (self.seconds or math.inf) - (time.monotonic() - self.began)

    @cached_property
    def _profile(self) -> Profile:
        return Profile(read_manifest(self._manifest("train")))

    @cached_property
    def _fit_settings(self) -> dict[str, Any]:
        """What the user's recipe and flags say, by dotted names."""
        settings = dict(flattened(read_yaml(find_recipe(self.recipe)))) if self.recipe else {}
        return settings | dict(argument[2:].split("=", 1) for argument in self.fit_arguments)

    @cached_property
    def _normalizer(self) -> Normalizer:
        """The model's, so that the manifests keep whatever it is to learn."""
        given = {
            each.name: self._fit_settings.get(f"model.normalizer.{each.name}") for each in fields(Normalizer)
        }
        return Normalizer(**{name: str(value).lower() != "false" for name, value in given.items()})

    def _manifest(self, split: str) -> Path:
        return self.out / "data" / f"{split}.jsonl"

    def _part(self, name: str) -> Path:
        return self.out / "data" / "parts" / f"{name}.jsonl"

    def _shuffled(self, split: str) -> list[Utterance]:
        """So that any start of it is a fair sample."""
        utterances = read_manifest(self._manifest(split))
        random.Random(0).shuffle(utterances)
        return utterances

    @property
    def _cache(self) -> Path:
        return Path(self._fit_settings.get("data.cache") or self.out / "cache")

    def _prepare(self, fingerprint: str) -> None:
        def work() -> str | None:
            if (self.out / "model.e2e").exists() and self._manifest("train").exists() and not self.overwrite:
                raise InputError(
                    f"{self.source}: is not the data that {self.out / 'model.e2e'} was trained on, or has "
                    "changed. Name another folder, or add --overwrite."
                )
            summary = prepare(self.source, self.out / "data", self.skip_bad, self._normalizer)
            log.info(summary)
            return str(summary.lexicon) if summary.lexicon else None

        found = self._ledger.stage(
            "prepare", [fingerprint], [self._manifest(split) for split in SPLITS], work
        )
        self.lexicon = self.lexicon or (Path(found) if found else None)

    def _fit(
        self, name: str, recipe: Path, arguments: list[str], folder: Path, data: Path, *inputs: Path
    ) -> Path:
        def work() -> None:
            from e2e.training.cli import run_cli
            from e2e.training.speech import SpeechModel
            from e2e.training.speech_data import SpeechData

            self._forget_models()
            places = [f"--data.dir={data}", f"--trainer.default_root_dir={folder}"]
            places += [f"--data.lexicon={self.lexicon}"] if self.lexicon else []
            # More devices would start this whole command again in each of their processes.
            fixed = ["--trainer.devices=1", *["--overwrite"] * self.overwrite]
            run_cli(SpeechModel, SpeechData, ["fit", "--config", str(recipe), *arguments, *places, *fixed])
            self._forget_models()

        sources = [data / "train.jsonl", data / "dev.jsonl", *filter(None, [self.lexicon]), *inputs]
        self._ledger.stage(name, [recipe, arguments, *sources], [folder / "model.e2e"], work)
        return folder / "model.e2e"

    def _texts(self, model: Path, normalizer: Normalizer | None = None) -> Texts:
        return Texts([self._manifest("train"), *filter(None, [self.lm_text])], model, normalizer)

    def _word_lm(self, texts: Texts, has_pieces: bool = True) -> Path:
        path, spaceless = self.out / "lm.bin", self._profile.spaceless

        def work() -> None:
            (texts.letter_ngram() if spaceless and not has_pieces else texts.word_ngram(spaceless)).save(path)

        spelling = texts.model if spaceless else asdict(texts.normalizer)
        self._ledger.stage("language model", [spelling, *texts.paths], [path], work)
        return path

    def _open(self, model: Path, config: Path | None = None, **settings: Any) -> Recognizer:
        """Systems share their model, and with it what it has encoded."""
        if model not in self._opened:
            self._opened[model] = load_recognizer(model)
        stored = SearchSettings.load(config) if config else SearchSettings(language=self.language)
        return self._opened[model].with_settings(stored.updated(**settings))

    def _encodings(self, model: Path, recognizer: Recognizer, manifest: Path) -> Encodings:
        key = model, manifest, recognizer.settings.second, recognizer.settings.chunk
        if key not in self._encoded:
            self._encoded = {key: Encodings(manifest, recognizer)}
        return self._encoded[key]

    def _forget_models(self) -> None:
        self._opened, self._encoded = {}, {}
        release_memory()

    def _tune(
        self,
        stage: str,
        system: System,
        dev: Path,
        trials: int = 24,
        seconds: float = 120,
        beams: Mapping[str, int] | None = None,
        start: Path | None = None,
        **settings: Any,
    ) -> System:
        """Writes the system's `config`. `beams` are by the name of the search. From the settings in
        `start`, all weights are tuned again."""
        _, model, config, lm = system
        assert config is not None

        def work() -> float:
            recognizer = self._open(model, start, lm=lm, **settings)
            if beam := (beams or {}).get(recognizer.resolve(recognizer.settings).search):
                recognizer.settings = recognizer.settings.updated(beam=beam)
            data, fixed = self._encodings(model, recognizer, dev), () if start else None
            tuning = tune(recognizer, data, config, trials, seconds=max(0, seconds), fixed=fixed)
            log.info(tuning)
            return tuning.rate

        self._ledger.stage(stage, [model, lm, dev, *filter(None, [start])], [config], work)
        return system

    def _evaluate(self, system: System, test: Path, **settings: Any) -> Path:
        name, model, config, lm = system
        out = self.out / "results" / "-".join(name.lower().replace("+", "").split())

        def work() -> None:
            recognizer = self._open(model, config, **settings)
            evaluate(recognizer, self._encodings(model, recognizer, test), out, name, model, config)

        outputs = [out / "result.json", out / "hyp.jsonl"]
        self._ledger.stage(f"evaluate {name}", [model, test, config, lm], outputs, work)
        return out

    def _baselines(self, kinds: Sequence[str], dev: Path, seconds: float = 120) -> list[System]:
        """Each is tuned for so many `seconds`."""
        systems = []
        for kind in kinds if self.baselines else ():
            try:
                systems.append(self._baseline(kind, dev, seconds))
            except InputError as error:
                log.warning(f"Going on without the {kind.upper()} baseline: {error}")
        return systems

    def _baseline(self, kind: str, dev: Path, seconds: float) -> System:
        from e2e.baselines.dtw import train_dtw
        from e2e.baselines.hmm import train_hmm
        from e2e.training.teacher import MOST_HOURS, own_hmm

        name, model = kind.upper(), self.out / "baselines" / kind / "model.e2e"

        def work() -> None:
            if kind == "hmm" and self._profile.hours <= MOST_HOURS:  # it can then be the teacher too
                load_recognizer(own_hmm(self._manifest("train"), self.lexicon, self._cache)).save(model)
            else:
                train: Any = train_hmm if kind == "hmm" else train_dtw
                train(self._profile.utterances, lexicon=self.lexicon).save(model)

        self._ledger.stage(f"train {name}", [self._manifest("train"), self.lexicon], [model], work)
        # Without more text, the HMM's own n-gram is the same model, and its default weights suit that.
        has_more = kind == "hmm" and self.lm_text and not self._profile.spaceless
        system = System(name, model, model.with_name("tuned.yaml"), self.out / "lm.bin" if has_more else None)
        self._tune(f"tune {name}", system, dev, trials=10 if has_more else 1, seconds=seconds)
        note_best(model.parent, name, model, model.with_name("tuned.yaml"))
        return system

    def _conclude(self, best: System, results: Sequence[Path], remark: str = "") -> Outcome:
        assert best.config is not None
        note_best(self.out, best.name, best.model, best.config)
        return Outcome(compare(results, self.out / "report.html", best.name), best, remark)


def best_on_dev(systems: Sequence[System]) -> System:
    """The first with the fewest errors. Where two were tuned on more and on less of dev, the less counts."""
    best = systems[0]
    for system in systems[1:]:
        ours, theirs = best.dev_errors, system.dev_errors
        if theirs is not None and (ours is None or theirs[: len(ours)].sum() < ours[: len(theirs)].sum()):
            best = system
    return best


def time_flag(seconds: float) -> str:
    minutes, whole = divmod(max(1, round(seconds)), 60)
    return f"--trainer.max_time=00:{minutes // 60:02}:{minutes % 60:02}:{whole:02}"


def compile_search() -> None:
    """That happens when it first runs on a machine, and takes a time that is hard to foresee."""
    CtcBeamSearch(["", " ", "a"], 0).decode(np.zeros((2, 3)))

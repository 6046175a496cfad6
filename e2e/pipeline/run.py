"""From a corpus to a table of error rates, one resumable stage after another."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from e2e.data.importers.corpus import SPLITS
from e2e.data.manifest import read_manifest
from e2e.data.prepare import prepare, source_fingerprint
from e2e.data.sentences import read_sentences
from e2e.data.text import Normalizer
from e2e.data.workspace import exclusive
from e2e.data.yamlfile import read_yaml
from e2e.evaluation.harness import evaluate
from e2e.evaluation.report.comparison import compare
from e2e.evaluation.report.standings import Standings
from e2e.evaluation.tuning.tuner import tune
from e2e.pipeline.ledger import Ledger
from e2e.pipeline.sizing import Profile, choose_recipe
from e2e.pipeline.texts import Texts
from e2e.recipes import find_recipe, flattened
from e2e.recognizers.loading import load_recognizer
from lm.atomic import write_text
from lm.errors import InputError

log = logging.getLogger(__name__)

_TUNING_SECONDS = 120
_PIECE_BEAM = 128  # a piece LM settles a word late, so its CTC search gains from a wide beam


class _Tuned(NamedTuple):
    config: Path
    lm: Path
    dev_rate: float


@dataclass(frozen=True)
class Run:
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

    def execute(self) -> tuple[Standings, Path]:
        """The test results, and the file of the search settings that did best on dev."""
        fingerprint = self._check_inputs()
        with exclusive(self.out / ".run.lock"):
            lexicon = self._prepare(fingerprint)
            model = self._train(lexicon)
            fusions = self._fusions(model)
            results = [
                self._evaluate("greedy", model, search="greedy"),
                self._evaluate("beam", model),
                *(self._evaluate(name, model, tuned) for name, tuned in fusions.items()),
            ]
            for kind in self._profile.baselines if self.baselines else ():
                try:
                    results.append(self._baseline(kind, lexicon))
                except InputError as error:
                    log.warning(f"Going on without the {kind.upper()} baseline: {error}")
            best = min(fusions.values(), key=lambda tuned: tuned.dev_rate)
            return compare(results, self.out / "report.html"), best.config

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
    def _ledger(self) -> Ledger:
        return Ledger(self.out / "stages.json")

    @cached_property
    def _profile(self) -> Profile:
        return Profile(read_manifest(self._manifest("train")))

    def _manifest(self, split: str) -> Path:
        return self.out / "data" / f"{split}.jsonl"

    def _prepare(self, fingerprint: str) -> Path | None:
        def work() -> str | None:
            if (self.out / "model.e2e").exists() and self._manifest("train").exists() and not self.overwrite:
                raise InputError(
                    f"{self.source}: is not the data that {self.out / 'model.e2e'} was trained on, or has "
                    "changed. Name another folder, or add --overwrite."
                )
            summary = prepare(self.source, self.out / "data", self.skip_bad, self._normalizer())
            log.info(summary)
            return str(summary.lexicon) if summary.lexicon else None

        found = self._ledger.stage(
            "prepare", [fingerprint], [self._manifest(split) for split in SPLITS], work
        )
        return self.lexicon or (Path(found) if found else None)

    def _normalizer(self) -> Normalizer:
        """The model's, so that the manifests keep whatever it is to learn."""
        settings = dict(flattened(read_yaml(find_recipe(self.recipe)))) if self.recipe else {}
        settings |= dict(argument[2:].split("=", 1) for argument in self.fit_arguments)
        keys = {field.name: f"model.normalizer.{field.name}" for field in fields(Normalizer)}
        return Normalizer(**{name: str(settings.get(key)).lower() != "false" for name, key in keys.items()})

    def _train(self, lexicon: Path | None) -> Path:
        model = self.out / "model.e2e"
        recipe = find_recipe(self.recipe) if self.recipe else self._own_recipe()
        arguments = list(self.fit_arguments)
        if self.seconds:
            minutes, seconds = divmod(self.seconds, 60)
            budget = f"00:{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
            arguments += ["--trainer.max_epochs=-1", f"--trainer.max_time={budget}"]

        def work() -> None:
            from e2e.training.cli import run_cli
            from e2e.training.speech import SpeechModel
            from e2e.training.speech_data import SpeechData

            places = [f"--data.dir={self.out / 'data'}", f"--trainer.default_root_dir={self.out}"]
            places += [f"--data.lexicon={lexicon}"] if lexicon else []
            # More devices would start this whole command again in each of their processes.
            fixed = ["--trainer.devices=1", *["--overwrite"] * self.overwrite]
            run_cli(SpeechModel, SpeechData, ["fit", "--config", str(recipe), *arguments, *places, *fixed])

        inputs = [recipe, arguments, self._manifest("train"), self._manifest("dev"), *filter(None, [lexicon])]
        self._ledger.stage("train", inputs, [model], work)
        return model

    def _own_recipe(self) -> Path:
        """Chosen once for the data and then left alone, so that users can edit it and upgrades resume it."""
        path = self.out / "recipe.yaml"

        def work() -> None:
            write_text(path, yaml.safe_dump(choose_recipe(self._profile), sort_keys=False))
            log.info(f"Chose {path} for {self._profile.hours:.2f} hours of speech.")

        self._ledger.stage("recipe", [self._manifest("train")], [path], work)
        return path

    def _fusions(self, model: Path) -> dict[str, _Tuned]:
        """The searches with an LM, by their names in the table."""
        texts = Texts([self._manifest("train"), *filter(None, [self.lm_text])], model)
        dev = self._manifest("dev")
        inputs, spaceless = [model, *texts.paths], self._profile.spaceless
        words, pieces = self.out / "lm.bin", self.out / "pieces.bin"
        self._ledger.stage("language model", inputs, [words], lambda: texts.word_ngram(spaceless).save(words))
        fusions = {"beam + LM": self._tune("tune", model, words, self.out / "tuned.yaml")}
        if spaceless:  # that LM counts pieces already
            return fusions
        if self._ledger.stage("new words", [*inputs, dev], [], lambda: texts.need_pieces(dev)):
            self._ledger.stage("piece LM", inputs, [pieces], lambda: texts.piece_ngram().save(pieces))
            recognizer = load_recognizer(model)
            beam = _PIECE_BEAM if recognizer.resolve(recognizer.settings).search == "ctc" else None
            config = pieces.with_suffix(".yaml")
            fusions["beam + piece LM"] = self._tune("tune piece LM", model, pieces, config, beam=beam)
        return fusions

    def _tune(self, name: str, model: Path, lm: Path, out: Path, trials: int = 24, **settings: Any) -> _Tuned:
        def work() -> float:
            recognizer = load_recognizer(model, lm=lm, **settings)
            tuning = tune(recognizer, self._manifest("dev"), out, trials, seconds=_TUNING_SECONDS)
            log.info(tuning)
            return tuning.rate

        rate = self._ledger.stage(name, [model, lm, self._manifest("dev")], [out], work)
        return _Tuned(out, lm, math.inf if rate is None else rate)  # not every ledger has the rate

    def _evaluate(self, name: str, model: Path, tuned: _Tuned | None = None, **settings: Any) -> Path:
        out = self.out / "results" / "-".join(name.lower().replace("+", "").split())
        config, lm, _ = tuned or (None, None, None)
        test = self._manifest("test")

        def work() -> None:
            evaluate(load_recognizer(model, config, **settings), test, out, name, model, config)

        outputs = [out / "result.json", out / "hyp.jsonl"]
        self._ledger.stage(f"evaluate {name}", [model, test, config, lm], outputs, work)
        return out

    def _baseline(self, kind: str, lexicon: Path | None) -> Path:
        from e2e.baselines.dtw import train_dtw
        from e2e.baselines.hmm import train_hmm
        from e2e.training.teacher import MOST_HOURS, own_hmm_path

        name, model = kind.upper(), self.out / "baselines" / kind / "model.e2e"

        def work() -> None:
            teacher = own_hmm_path(self._manifest("train"), lexicon, self.out / "cache")
            if kind == "hmm" and teacher.exists() and self._profile.hours <= MOST_HOURS:
                load_recognizer(teacher).save(model)  # it has seen all the data, so it is the baseline
            else:
                train: Any = train_hmm if kind == "hmm" else train_dtw
                train(self._profile.utterances, lexicon=lexicon).save(model)

        self._ledger.stage(f"train {name}", [self._manifest("train"), lexicon], [model], work)
        # Without more text, the HMM's own n-gram is the same model, and its default weights suit that.
        if kind == "dtw" or not self.lm_text or self._profile.spaceless:
            return self._evaluate(name, model)
        tuned = self._tune(f"tune {name}", model, self.out / "lm.bin", model.with_name("tuned.yaml"), 10)
        return self._evaluate(name, model, tuned)

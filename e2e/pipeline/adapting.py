"""A run that starts from a pretrained model, and stands for whichever system then does best on dev."""

import logging
import time
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import torch

from e2e.data.manifest import read_manifest, write_manifest
from e2e.evaluation.report.tables import span
from e2e.evaluation.results import read_evaluation
from e2e.families.loading import download
from e2e.families.registry import family_of
from e2e.pipeline.budget import Budget, Pace
from e2e.pipeline.stages import Outcome, Stages, System, best_on_dev, compile_search, time_flag
from e2e.recipes import find_recipe
from e2e.recognizers.backends.torch.recognizer import TorchRecognizer
from e2e.recognizers.runs import locate
from e2e.text.normalizer import Normalizer
from e2e.training.adaptation import Adaptation
from e2e.training.encoder_cache import EncoderOutputCache, perturbed_utterances
from e2e.training.finetuning import load_for_finetuning, set_language
from e2e.training.hardware import tune_process
from e2e.training.punctuation import punctuated
from lm.support.errors import InputError, some
from lm.support.hub import is_hub_name, is_pretrained

log = logging.getLogger(__name__)


class _Way(NamedTuple):
    """How a run takes one of the ``adapt`` recipes."""

    most_passes: int
    """Over the corpus, at whatever speed."""
    batch_seconds: int
    share: float = 1.0
    """Of the training time, where a head follows and has the rest."""
    keep: float | None = None
    """Whisper overfits a small corpus within a pass or two. Part of the way back lies a better model."""


_WAYS = {
    "all": _Way(6, 30, share=0.85, keep=0.4),
    "decoder": _Way(6, 80, share=0.7, keep=0.4),
    "polish": _Way(3, 80, share=0.7),
    "head": _Way(60, 80),
}
_HEAD = Adaptation("head")
_NEARLY_RIGHT = 0.12  # of the words wrong, at most
_RUN_OFF_CLIPS = 40
_CHORES = 30.0  # seconds to load, save and draw, from the first training on
_HMM_SECONDS, _HMM_SECONDS_AN_HOUR = 60, 90
_QUIET = [
    "--trainer.enable_progress_bar=false",
    "--trainer.enable_model_summary=false",
    "--trainer.logger=false",
]


@dataclass
class AdaptingRun(Stages):
    start: str = ""

    def _check_inputs(self) -> str:
        fingerprint = super()._check_inputs()
        tune_process()
        if is_hub_name(self.start) and not self._base.exists():
            self.began += download(self.start)  # that does not count
        return fingerprint

    def _work(self) -> Outcome:
        self._take_in()
        budget, self.seconds = self._budget, round(self._budget.seconds)
        lm = self._word_lm(self._texts(self._base), has_pieces=False)
        self._write_parts()
        untouched, results = self._try_untouched(lm)
        if self._ledger.stage("polishing", [asdict(budget)], [], lambda: self._is_nearly_right(untouched)):
            self._budget = replace(budget, speeds={"polish": [1.0], "head": budget.speeds["head"]})
        model = self._adapt()
        adapted = self._tune_adapted(model, lm)
        results += [self._evaluate(each, self._part("test")) for each in [System("adapted", model), *adapted]]
        hmm_seconds = _HMM_SECONDS + _HMM_SECONDS_AN_HOUR * self._profile.hours
        kinds = [kind for kind in self._profile.baselines if kind == "hmm"]
        has_time = self._ledger.stage("time for the HMM", [model], [], lambda: self._left > hmm_seconds)
        baselines = self._baselines(kinds * has_time, self._part("tuning"))
        results += [self._evaluate(system, self._part("test")) for system in baselines]
        trained = [*reversed(adapted), *baselines]
        best = best_on_dev([*trained, *untouched])
        if best in untouched and not self._holds_up(best, best_on_dev(trained)):
            best = best_on_dev(trained)
        return self._conclude(best, results, self._on_all_of_test(best, budget))

    @property
    def _base(self) -> Path:
        return self.out / "base.e2e"

    @property
    def _punctuated(self) -> Path:
        return self.out / "data" / "punctuated"

    @cached_property
    def _device(self) -> str:
        is_allowed = self._fit_settings.get("trainer.accelerator") != "cpu"
        return "cuda" if is_allowed and torch.cuda.is_available() else "cpu"

    def _take_in(self) -> None:
        """The run keeps its own copy of the model, so that it never depends on the hub again."""

        def work() -> None:
            if (self.out / "model.e2e").exists() and not self.overwrite:
                raise InputError(
                    f"{self.out / 'model.e2e'}: was not made from {self.start} with these settings. "
                    "Name another folder, or add --overwrite."
                )
            start = load_for_finetuning(self.start, self.language)
            if is_pretrained(self.start):
                start.normalizer = self._normalizer
            set_language(start, self.language, self._profile.utterances)
            start.save(self._base)

        source = Path(locate(self.start)[0])
        files = sorted(filter(Path.is_file, source.iterdir() if source.is_dir() else [source]))
        inputs = [*files, None if files else self.start, self.language, asdict(self._normalizer)]
        self._ledger.stage("pretrained model", inputs, [self._base], work)

    def _on_device(self, model: Path) -> TorchRecognizer:
        start = load_for_finetuning(model)
        start.settings = start.settings.updated(device=self._device)
        return start

    @cached_property
    def _budget(self) -> Budget:
        inputs = [self._base, self._manifest("train"), self.seconds]
        return Budget(**self._ledger.stage("plan", inputs, [], lambda: asdict(self._plan())))

    def _plan(self) -> Budget:
        start, profile = self._on_device(self._base), self._profile
        everything = [*profile.utterances, *read_manifest(self._manifest("dev"))]
        if long := [each.id for each in everything if (each.duration or 0) > start.longest_seconds]:
            log.warning(
                f"The model hears {start.longest_seconds:g} s at once, so {len(long)} longer clips take "
                f"no part in training and tuning ({some(long)}). Cut them with e2e align."
            )
        ways = family_of(start).adaptation_methods(start)
        pace = Pace.measure(start, _HEAD, profile)
        budget = Budget.share_out(self.seconds, time.monotonic() - self.began, ways, pace, profile)
        if budget.test > 0.8 * (tests := len(read_manifest(self._manifest("test")))):
            budget = replace(budget, test=tests)
        takes = perturbed_utterances(profile.utterances, budget.speeds.get("head", []), start.longest_seconds)
        EncoderOutputCache(self._cache, _HEAD.bare(start)).check_room(takes)
        turns = ", then ".join(f"{way} at the speeds {speeds}" for way, speeds in budget.speeds.items())
        log.info(
            f"This machine encodes speech at {profile.clip_seconds / pace.adapted:.0f} times real time. "
            f"The plan for {budget.seconds / 60:.3g} minutes: {turns}."
        )
        return budget

    def _write_parts(self) -> None:
        """As much of dev and test as there is time for. A smaller part is the start of a larger one."""
        budget = self._budget

        def work() -> None:
            longest = load_for_finetuning(self._base).longest_seconds
            dev, test = self._shuffled("dev"), self._shuffled("test")
            dev = [each for each in dev if (each.duration or 0) <= min(longest, 40)]
            if not dev:
                raise InputError(f"{self._manifest('dev')}: every clip is too long. Cut them with e2e align.")
            parts = {
                "dev": dev[: budget.untouched_dev],
                "tuning": dev[: budget.dev],
                "test": test[: budget.test],
            }
            for name, rows in (parts | {"train": list(self._profile.utterances)}).items():
                write_manifest(self._part(name), rows)

        inputs = [asdict(budget), *map(self._manifest, ("train", "dev", "test"))]
        self._ledger.stage("parts", inputs, list(map(self._part, ("train", "dev", "tuning", "test"))), work)

    def _try_untouched(self, lm: Path) -> tuple[list[System], list[Path]]:
        """The system that the model makes as it came, and its results. An encoder alone makes none."""

        def survey() -> tuple[bool, bool]:
            start = load_for_finetuning(self._base)
            try:
                return bool(start.heads), bool(start.heads and start.resolve(start.settings.updated(lm=lm)))
            except InputError as error:
                log.info(f"The untouched model goes without the LM. {error}")
                return True, False

        writes, takes_lm = self._ledger.stage("untouched model", [self._base, lm], [], survey)
        if not writes:
            return [], []
        system = System("untouched + LM", self._base, self.out / "base.yaml", lm if takes_lm else None)
        system = system if takes_lm else system._replace(name="untouched")
        self._tune("tune untouched", system, self._part("dev"), seconds=self._budget.tuning_seconds * 0.4)
        rows = [System("untouched", self._base)] * takes_lm + [system]
        return [system], [self._evaluate(row, self._part("test")) for row in rows]

    def _is_nearly_right(self, untouched: list[System]) -> bool:
        """Then Whisper has more to lose by learning to write plain text than the corpus can teach it."""
        stages = self._ledger.stages  # a run that an earlier release has begun keeps its plan
        has_begun = "polishing" not in stages and any(stage.startswith("make ready") for stage in stages)
        is_free = not (has_begun or self.recipe) and self._normalizer == Normalizer()
        if not is_free or len(self._budget.speeds) < 2:  # only a Whisper gets two turns
            return False
        if self._profile.closed_vocabulary or self._profile.spaceless:
            return False
        if is_right := (rate := untouched[0].dev_rate) is not None and rate <= _NEARLY_RIGHT:
            log.info("The untouched model is nearly right, so its decoder is only polished.")
        return is_right

    def _adapt(self) -> Path:
        if self.recipe:
            return self._train("recipe", self._base, self.out, 1.0)
        *earlier, last = self._budget.speeds
        model = self._base
        for way in earlier:
            model = self._train(way, model, self.out / way, _WAYS[way].share)
        return self._train(last, model, self.out, 1.0)

    def _train(self, way: str, start: Path, folder: Path, share: float) -> Path:
        """For a `share` of the training time that is left. That is noted, so that a stopped run resumes."""
        inputs = [start, asdict(self._budget)]
        seconds = self._ledger.stage(
            f"make ready for {way}", inputs, [], lambda: share * self._make_ready(way, start)
        )
        arguments = [f"--model.init_from={start}", time_flag(seconds), f"--data.cache={self._cache}", *_QUIET]
        arguments += [f"--model.adaptation.language={self.language}"] if self.language else []
        arguments += [] if self.recipe else self._schedule(way)
        recipe = find_recipe(self.recipe or f"adapt/{way}")
        data = self._punctuated if way == "polish" else self._part("train").parent
        return self._fit(f"train {way}", recipe, [*arguments, *self.fit_arguments], folder, data, start)

    def _make_ready(self, way: str, model: Path) -> float:
        """Do what takes a time that is hard to foresee. Returns the seconds that then remain for training."""
        budget, tests = self._budget, len(read_manifest(self._manifest("test")))
        self._forget_models()
        if way in ("decoder", "polish", "head"):
            start = self._on_device(model)
            takes = perturbed_utterances(
                self._profile.utterances, budget.speeds["head"], start.longest_seconds
            )
            cache = EncoderOutputCache(self._cache, _HEAD.bare(start).to(self._device))
            cache.fill(takes)
            if way == "polish":
                rows = punctuated(start, cache, self._profile.utterances)
                write_manifest(self._punctuated / "train.jsonl", rows)
                write_manifest(self._punctuated / "dev.jsonl", read_manifest(self._part("dev")))
        compile_search()
        testing = budget.clip_seconds * (2 * min(budget.test, tests) + tests * self._tests_all(budget))
        later = testing + budget.tuning_seconds + _CHORES
        if way == "all" and "head" in budget.speeds:
            later += budget.encoding_seconds
        return max(0.04 * budget.seconds, self._left - later)

    def _schedule(self, way: str) -> list[str]:
        speeds, (most_passes, batch_seconds, _, keep) = self._budget.speeds[way], _WAYS[way]
        epochs = max(1, round(most_passes / len(speeds)))
        return [
            *[f"--model.adaptation.keep={keep}"] * bool(keep),
            f"--data.speeds={speeds}",
            f"--data.batch_seconds={self._profile.batch_seconds(12, batch_seconds)}",
            f"--trainer.max_epochs={epochs}",
            f"--trainer.check_val_every_n_epoch={max(1, epochs // 8)}",
        ]

    def _tests_all(self, budget: Budget) -> bool:
        """Whether the winner is scored again, on all of a test set that the table has only a part of."""
        tests = len(read_manifest(self._manifest("test")))
        return budget.test < tests < 0.08 * budget.seconds / budget.clip_seconds

    def _tune_adapted(self, model: Path, lm: Path) -> list[System]:
        """A joint model makes two systems. The last is the model's default."""
        dev, seconds, systems = self._part("tuning"), self._budget.tuning_seconds, []
        heads = self._ledger.stage("heads", [model], [], lambda: len(load_for_finetuning(model).heads))
        if heads > 1 and self._normalizer == Normalizer():  # the head alone writes plain text
            head = System("CTC head + LM", model, self.out / "head.yaml", lm)
            systems.append(self._tune("tune the head", head, dev, seconds=seconds / 4, search="ctc"))
        whole = System("adapted + LM", model, self.out / "tuned.yaml", lm)
        return [*systems, self._tune("tune", whole, dev, seconds=seconds * 0.6)]

    def _holds_up(self, untouched: System, trained: System) -> bool:
        """The untouched model may have won by the luck of a few clips. Then it is tried on more."""
        theirs, tried = trained.dev_errors, len(read_manifest(self._part("dev")))
        if theirs is None or tried >= min(len(theirs), _RUN_OFF_CLIPS):
            return True
        write_manifest(self._part("run-off"), read_manifest(self._part("tuning"))[:_RUN_OFF_CLIPS])
        result = self._evaluate(untouched._replace(name="dev run-off"), self._part("run-off"))
        return bool(read_evaluation(result).scores.errors.sum() < theirs[:_RUN_OFF_CLIPS].sum())

    def _on_all_of_test(self, best: System, budget: Budget) -> str:
        tests = len(read_manifest(self._manifest("test")))
        if tests <= budget.test:
            return ""
        remark = f"There was time to compare on {budget.test} of the {tests} test utterances."
        if best.model == self._base or not self._tests_all(budget):
            return f"{remark} For all: e2e evaluate {self.out} {self._manifest('test')} --out RESULT"
        whole = read_evaluation(self._evaluate(best._replace(name="whole test"), self._manifest("test")))
        metric = whole.scores.metric.name
        interval = span(whole.result[f"{metric}_ci95"])
        return f"{remark} On all, {best.name} has a {metric.upper()} of {whole.scores.rate:.2%} ({interval})."

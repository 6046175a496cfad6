"""A run that trains from scratch.

With a time limit, all that does not need the network comes first. Training then gets what is left, less an
estimate of the rest, and tuning makes up for that estimate's error.
"""

import logging
import shlex
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from itertools import accumulate
from pathlib import Path

import torch
import yaml

from e2e.data.manifest import Utterance, read_manifest, write_manifest
from e2e.evaluation.progress import duration
from e2e.pipeline.sizing import choose_recipe
from e2e.pipeline.stages import Outcome, Stages, System, best_on_dev, compile_search, time_flag
from e2e.recipes import find_recipe
from e2e.recognizers.neural import DEFAULT_CHUNK_SECONDS
from lm.support.atomic import write_text
from lm.support.errors import InputError

log = logging.getLogger(__name__)

_PIECE_BEAMS = {"ctc": 128, "transducer": 64}  # a piece LM settles a word late, so it gains from a wide beam
_ENOUGH_HOURS = 100
_LEAST_DEV_SECONDS = 600
# Shares of the time limit.
_LEAST_TRAINING, _TUNING, _MOST_FOR_HMM = 0.25, 0.025, 0.3
# Seconds on a laptop: for each of audio, for each megabyte of text, and to save, load and draw.
_NETWORK_COST, _HMM_COST, _OPEN_HMM_COST, _HMM_TRAINING_COST = 0.012, 0.025, 0.06, 0.02
_PIECES_COST, _CHORES = 2.0, 10.0
_CLOSE = 1.4  # a system with so many times the best one's errors can still correct it


@dataclass
class Run(Stages):
    streaming: bool = False

    def _check_inputs(self) -> str:
        streams = any(value for name, value in self._fit_settings.items() if name.endswith(".streaming"))
        if self.streaming and self.recipe and not streams:
            raise InputError(
                f"--streaming: the encoder of {self.recipe} does not stream. Leave one of them out."
            )
        return super()._check_inputs()

    def _work(self) -> Outcome:
        self._advise()
        model, test = self.out / "model.e2e", self._manifest("test")
        is_early = not (self._profile.spaceless or "model.init_from" in self._fit_settings)
        if not is_early:  # only the model can tell how the LM's text is spelled
            self._train()
        words = self._word_lm(self._texts(model, self._normalizer if is_early else None))
        baselines = self._baselines(self._affordable_baselines(), self._dev, self._tuning_seconds)
        classic = [self._evaluate(system, test) for system in baselines]
        if is_early:
            self._train()
        fusions = self._fusions(model, words)
        fusions += self._seconded(best_on_dev(fusions), baselines)
        results = [
            self._evaluate(System("greedy", model), test, search="greedy"),
            *(self._evaluate(system, test) for system in [System("beam", model), *fusions]),
        ]
        best = best_on_dev(fusions if self.streaming else [*fusions, *baselines])
        live = (
            [self._evaluate(best._replace(name="live"), test, chunk=DEFAULT_CHUNK_SECONDS)]
            if self.streaming
            else []
        )
        remark = "The baselines do not stream, so they were not candidates." * bool(live and classic)
        return self._conclude(best, [*results, *live, *classic], remark)

    def _advise(self) -> None:
        profile, is_started = self._profile, "model.init_from" in self._fit_settings
        if profile.hours < _ENOUGH_HOURS and not (profile.closed_vocabulary or is_started or self.streaming):
            command = f"e2e run {shlex.quote(str(self.source))} --from openai/whisper-base"
            command += f" --out {shlex.quote(f'{self.out}-adapted')}"
            command += f" --language {shlex.quote(self.language)}" if self.language else ""
            log.warning(
                f"{profile.hours:.1f} hours are few for learning an open vocabulary from scratch. "
                f"A pretrained model will do much better:\n  {command}"
            )

    @cached_property
    def _dev(self) -> Path:
        """With a time limit, no more of it than the limit is long."""
        utterances, most = self._shuffled("dev"), max(self.seconds or 0, _LEAST_DEV_SECONDS)
        if not self.seconds or _seconds(utterances) <= most:
            return self._manifest("dev")
        count = 1 + sum(end < most for end in accumulate(each.duration or 0 for each in utterances))
        write_manifest(self._part("tuning"), utterances[:count])
        return self._part("tuning")

    @cached_property
    def _test_seconds(self) -> float:
        return _seconds(read_manifest(self._manifest("test")))

    @cached_property
    def _scored_seconds(self) -> float:
        return _seconds(read_manifest(self._dev)) + self._test_seconds

    @property
    def _hmm_seconds(self) -> float:
        """To recognise dev and test."""
        return self._scored_seconds * (_HMM_COST if self._profile.closed_vocabulary else _OPEN_HMM_COST)

    @property
    def _tuning_seconds(self) -> float:
        """For one system. What training has left over may be used too."""
        if not self.seconds:
            return 120
        spare = (
            self._left - 2 * _CHORES - self._test_seconds * _NETWORK_COST - self._hmm_seconds * self._has_hmm
        )
        return min(120, 2 * _TUNING * self.seconds, spare / 2)

    @property
    def _has_hmm(self) -> bool:
        """As a baseline, and perhaps as a second opinion, each of which recognises dev and test."""
        cost = 2 * self._hmm_seconds + _HMM_TRAINING_COST * 3600 * self._profile.hours * (
            self._profile.hours > 2
        )
        is_wanted = self.baselines and "hmm" in self._profile.baselines
        return is_wanted and (not self.seconds or cost <= _MOST_FOR_HMM * self.seconds)

    def _affordable_baselines(self) -> list[str]:
        if self.baselines and "hmm" in self._profile.baselines and not self._has_hmm:
            log.info("The time limit leaves no room for the baselines.")
            return []
        return self._profile.baselines

    def _train(self) -> None:
        recipe, limit = find_recipe(self.recipe) if self.recipe else self._own_recipe(), []
        if self.seconds:
            seconds = self._ledger.stage(
                "time", [self._manifest("train"), self.seconds], [], self._training_seconds
            )
            limit = ["--trainer.max_epochs=-1", time_flag(seconds)]
        self._fit("train", recipe, [*self.fit_arguments, *limit], self.out, self.out / "data")

    def _training_seconds(self) -> float:
        assert self.seconds
        if (self.out / "fit.json").exists() and "time" not in self._ledger.stages and not self.overwrite:
            return self.seconds  # release 0.1 gave training all of it, and has begun here
        compile_search()
        import_module("e2e.training.cli")
        text = sum(path.stat().st_size for path in filter(None, [self.lm_text])) / 1e6
        later = _CHORES + _PIECES_COST * text + _NETWORK_COST * self._scored_seconds
        later += 2 * min(120, _TUNING * self.seconds) + self._hmm_seconds * self._has_hmm
        if "hmm" in self._profile.baselines and not self._has_hmm:  # the teacher is still to be trained
            later += _HMM_TRAINING_COST * 3600 * min(self._profile.hours, 1.5) / 2
        if (short := _LEAST_TRAINING * self.seconds + later - self._left) > 0:
            log.warning(f"--time is short for this corpus: the run will take about {duration(short)} more.")
        return max(self._left - later, _LEAST_TRAINING * self.seconds)

    def _own_recipe(self) -> Path:
        """Chosen once for the data and then left alone, so that users can edit it and upgrades resume it."""
        path = self.out / "recipe.yaml"

        def work() -> None:
            seconds = None if torch.cuda.is_available() else self.seconds
            added = (self._fit_settings.get(f"model.augmentation.{name}") for name in ("background", "rooms"))
            noisy = any(source not in (None, "null") for source in added)
            recipe = choose_recipe(self._profile, self.streaming, seconds, noisy)
            write_text(path, yaml.safe_dump(recipe, sort_keys=False))
            log.info(f"Chose {path} for {self._profile.hours:.2f} hours of speech.")

        self._ledger.stage("recipe", [self._manifest("train"), *["streaming"] * self.streaming], [path], work)
        return path

    def _fusions(self, model: Path, words: Path) -> list[System]:
        """The searches with an LM. One of pieces is the likelier to win, so it is tuned while time lasts."""
        pieces = self._piece_fusion(model)
        system = System("beam + LM", model, self.out / "tuned.yaml", words)
        return [self._tune("tune", system, self._dev, seconds=self._tuning_seconds), *pieces]

    def _piece_fusion(self, model: Path) -> list[System]:
        if self._profile.spaceless:  # its only LM counts pieces already
            return []
        texts, dev, pieces = self._texts(model), self._dev, self.out / "pieces.bin"
        inputs = [model, *texts.paths]
        if not self._ledger.stage("new words", [*inputs, dev], [], lambda: texts.need_pieces(dev)):
            return []
        self._ledger.stage("piece LM", inputs, [pieces], lambda: texts.piece_ngram().save(pieces))
        system = System("beam + piece LM", model, pieces.with_suffix(".yaml"), pieces)
        return [self._tune("tune piece LM", system, dev, seconds=self._tuning_seconds, beams=_PIECE_BEAMS)]

    def _seconded(self, network: System, baselines: list[System]) -> list[System]:
        """The network with the HMM's second opinion, where both err and neither is far the better."""
        hmm = next((system for system in baselines if system.name == "HMM"), None)
        if self.streaming or not hmm or network.dev_errors is None or hmm.dev_errors is None:
            return []
        fewer, more = sorted([network.dev_errors.sum(), hmm.dev_errors.sum()])
        if not fewer or more > _CLOSE * fewer + 2 * more**0.5:
            return []
        both = network._replace(name="network + HMM", config=self.out / "both.yaml")
        return [self._tune("tune both", both, self._dev, 1, start=network.config, second=hmm.model.parent)]


def _seconds(utterances: list[Utterance]) -> float:
    return sum(each.duration or 0 for each in utterances)

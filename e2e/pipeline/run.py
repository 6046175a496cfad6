"""A run that trains from scratch."""

import logging
import shlex
from pathlib import Path

import yaml

from e2e.pipeline.sizing import choose_recipe
from e2e.pipeline.stages import Outcome, Stages, System, best_on_dev, time_flag
from e2e.recipes import find_recipe
from lm.support.atomic import write_text

log = logging.getLogger(__name__)

_PIECE_BEAM = 128  # a piece LM settles a word late, so its CTC search gains from a wide beam
_ENOUGH_HOURS = 100


class Run(Stages):
    def _work(self) -> Outcome:
        self._advise()
        model, test = self._train(), self._manifest("test")
        fusions = self._fusions(model)
        results = [
            self._evaluate(System("greedy", model), test, search="greedy"),
            *(self._evaluate(system, test) for system in [System("beam", model), *fusions]),
        ]
        baselines = self._baselines(self._profile.baselines, self._manifest("dev"))
        results += [self._evaluate(system, test) for system in baselines]
        return self._conclude(best_on_dev([*fusions, *baselines]), results)

    def _advise(self) -> None:
        profile, is_started = self._profile, "model.init_from" in self._fit_settings
        if profile.hours < _ENOUGH_HOURS and not (profile.closed_vocabulary or is_started):
            command = [
                "e2e",
                "run",
                self.source,
                "--from",
                "openai/whisper-base",
                "--out",
                f"{self.out}-adapted",
            ]
            command += ["--language", self.language] if self.language else []
            log.warning(
                f"{profile.hours:.1f} hours are few for learning an open vocabulary from scratch. "
                f"A pretrained model will do much better:\n  {shlex.join(map(str, command))}"
            )

    def _train(self) -> Path:
        recipe = find_recipe(self.recipe) if self.recipe else self._own_recipe()
        budget = ["--trainer.max_epochs=-1", time_flag(self.seconds)] if self.seconds else []
        return self._fit("train", recipe, [*self.fit_arguments, *budget], self.out, self.out / "data")

    def _own_recipe(self) -> Path:
        """Chosen once for the data and then left alone, so that users can edit it and upgrades resume it."""
        path = self.out / "recipe.yaml"

        def work() -> None:
            write_text(path, yaml.safe_dump(choose_recipe(self._profile), sort_keys=False))
            log.info(f"Chose {path} for {self._profile.hours:.2f} hours of speech.")

        self._ledger.stage("recipe", [self._manifest("train")], [path], work)
        return path

    def _fusions(self, model: Path) -> list[System]:
        """The searches with an LM."""
        texts, dev, pieces = self._texts(model), self._manifest("dev"), self.out / "pieces.bin"
        fusions = [
            self._tune("tune", System("beam + LM", model, self.out / "tuned.yaml", self._word_lm(model)), dev)
        ]
        if self._profile.spaceless:  # that LM counts pieces already
            return fusions
        inputs = [model, *texts.paths]
        if self._ledger.stage("new words", [*inputs, dev], [], lambda: texts.need_pieces(dev)):
            self._ledger.stage("piece LM", inputs, [pieces], lambda: texts.piece_ngram().save(pieces))
            system = System("beam + piece LM", model, pieces.with_suffix(".yaml"), pieces)
            fusions.append(self._tune("tune piece LM", system, dev, beam=_PIECE_BEAM))
        return fusions

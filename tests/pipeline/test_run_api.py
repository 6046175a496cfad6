import json

import pytest

import e2e
from e2e.pipeline.api import run
from lm.support.errors import InputError
from tests import tiny


def test_a_run_returns_its_figures_and_prints_only_when_asked(toy_data, tmp_path, capfd):
    out = tmp_path / "run"
    options = {"recipe": tiny.recipe(tmp_path / "recipe.yaml"), "overrides": {"trainer.max_epochs": 2}}
    result = run(str(toy_data), str(out), baselines=False, **options)
    assert capfd.readouterr() == ("", "")
    assert [system.folder.name for system in result.systems] == ["greedy", "beam", "beam-lm"]
    assert (result.folder, result.best) == (out, result.systems[-1])
    assert result.best.wer == json.loads((out / "results/beam-lm/result.json").read_text())["wer"]
    assert e2e.load(result.best.model, result.best.config).settings == e2e.load(result.folder).settings
    assert result.report.is_file() and "did best on dev" in str(result)

    assert run(toy_data, out, baselines=False, progress=True, **options) == result
    assert "Training the network: already done" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "soon"}, "30m"),
        ({"time": 0}, "30m"),
        ({"start": "model.e2e", "streaming": True}, "does not go with"),
        ({"recipe": "an4/ctc", "streaming": True}, "does not stream"),
        ({"overrides": {"trainer.max_epoch": 1}}, "max_epochs"),
        ({"metric": "ser"}, "wer or cer"),
        ({"device": "cpu", "precision": "float16"}, "lacks it"),
        ({"device": "cuda:99"}, "cannot be used here"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_written(toy_data, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        run(toy_data, tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()

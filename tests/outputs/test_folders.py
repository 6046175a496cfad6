"""Where a command chooses the names, it keeps the files that it did not write or that were edited."""

import json
import shutil
from pathlib import Path

import pytest
import yaml

import e2e
from e2e.training.run_files import read_recipe
from lm.support.errors import InputError

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("out").mkdir()


@pytest.mark.parametrize("name", ["train.jsonl", "hyp.jsonl"])
def test_prepare_and_evaluate_replace_only_what_is_as_they_wrote_it(cli, toy_data, name):
    manifest = toy_data / "test.jsonl"
    command = ["prepare"] if name == "train.jsonl" else ["evaluate", FIXTURES / "export-v1"]
    command += [manifest, "--out", "out"]
    file = Path("out", name)
    for cause in ("was not written by", "was edited since"):
        file.write_text("mine")
        result = cli(*command)
        assert (result.status, file.read_text()) == (2, "mine") and cause in result.err
        assert cli(*command, "--overwrite").status == 0 and file.read_text() != "mine"
        assert cli(*command).status == 0


def test_results_of_a_release_without_a_record_are_replaced(toy_data):
    shutil.copytree(FIXTURES / "evaluation", "earlier")
    result = e2e.evaluate(FIXTURES / "export-v1", toy_data / "test.jsonl", "earlier")
    assert json.loads(Path("earlier/result.json").read_text())["words"] == result.words


@pytest.mark.parametrize("name", ["report.html", "recipe.yaml", "tuned.yaml", "lm.bin"])
def test_a_run_does_not_start_among_other_files_of_its_names(toy_data, name):
    Path("out", name).write_text("mine")
    with pytest.raises(InputError, match="was not written by this command"):
        e2e.run(toy_data, "out")
    assert [path.name for path in Path("out").iterdir()] == [name]


def test_a_run_does_not_replace_the_model_that_it_starts_from(toy_data):
    shutil.copy(FIXTURES / "hybrid-v1.e2e", "out/model.e2e")
    with pytest.raises(InputError, match="one of the inputs"):
        e2e.run(toy_data, "out", start="out", overwrite=True)
    with pytest.raises(InputError, match="one of the inputs"):
        e2e.fit(data=toy_data, out="out", init_from="out/model.e2e", overwrite=True)


def test_fit_keeps_a_users_config_and_a_copied_run_stands_for_itself(cli, toy_data, tmp_path):
    from tests import tiny

    recipe = tiny.recipe(tmp_path / "recipe.yaml", "TransformerDecoder")
    flags = ["--data.dir", toy_data, "--trainer.max_steps", 1, "--trainer.default_root_dir"]
    shutil.copy(recipe, "out/config.yaml")
    result = cli("fit", "--config", recipe, *flags, "out")
    assert result.status == 2 and "config.yaml: was not written by" in result.err
    assert cli("fit", "--config", "out/config.yaml", *flags, "out").status == 0
    assert Path("out/config.yaml").read_text() == recipe.read_text()

    assert cli("fit", "--config", recipe, *flags, tmp_path / "runA").status == 0
    shutil.copytree("runA", "runB")
    shutil.rmtree("runA/checkpoints")
    before = sorted(Path("runA").rglob("*"))
    result = cli("test", "--config", "runB/config.yaml", "--trainer.limit_test_batches", 1)
    assert result.status == 0 and "wer" in result.out
    assert sorted(Path("runA").rglob("*")) == before


def test_paths_into_a_moved_run_follow_it_unless_the_user_names_a_new_folder():
    shutil.copytree(FIXTURES / "f3c84c2/scratch", "moved")
    recipe = read_recipe(config := Path("moved/config.yaml"))
    assert (recipe["trainer"]["default_root_dir"], recipe["data"]["dir"]) == (
        "moved",
        str(Path("moved/data")),
    )
    recipe["trainer"]["default_root_dir"] = "new"
    config.write_text("# a second attempt\n" + yaml.safe_dump(recipe))
    assert read_recipe(config)["trainer"]["default_root_dir"] == "new"

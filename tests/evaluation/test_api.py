import json
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import jiwer
import numpy as np
import pytest

import e2e
from e2e import InputError
from e2e.evaluation.api import ScoreResult, evaluate, score, tune
from e2e.search.settings import SearchSettings
from tests import tones
from tests.evaluation.fakes import Scripted, write_set

FIXTURES = Path(__file__).parents[1] / "fixtures"
REFERENCES = ["errors are common here", "", "a", "no more"]
HYPOTHESES = ["his errors are comma here", "uh", "a", ""]


def files_under(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def stored_fields(result):
    """The fields that a result shares with result.json, as JSON gives them back."""
    names = [each.name for each in fields(ScoreResult) if each.name != "scores" and not each.kw_only]
    return json.loads(json.dumps({name: getattr(result, name) for name in names}))


def test_lists_score_as_jiwer_scores_them():
    assert score(["good morning"], ["good evening"]).wer == 0.5
    ours, theirs = score(REFERENCES, iter(HYPOTHESES)), jiwer.process_words(REFERENCES, HYPOTHESES)
    for name in ("wer", "substitutions", "deletions", "insertions"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name))
    assert ours.cer == pytest.approx(jiwer.cer(REFERENCES, HYPOTHESES))
    assert ours.wer_ci95[0] < ours.wer < ours.wer_ci95[1]
    assert ours.alignments()["4"] == [("no", ""), ("more", "")]


@pytest.mark.parametrize(("normalize", "errors"), [(True, 0), (False, 4)])
def test_lists_files_and_the_command_agree(normalize, errors, tmp_path, cli):
    references, hypotheses = ["Good morning [NOISE]", "room 21"], ["good morning", "room twenty one"]
    (tmp_path / "ref").write_text("\n".join(references))
    (tmp_path / "hyp").write_text("\n".join(hypotheses))
    result = score(references, hypotheses, normalize=normalize)
    assert result.substitutions + result.deletions + result.insertions == errors
    assert result == score(str(tmp_path / "ref"), tmp_path / "hyp", normalize=normalize)
    flags = [] if normalize else ["--no-normalize"]
    printed = json.loads(cli("score", tmp_path / "ref", tmp_path / "hyp", "--json", *flags).out)
    del printed["confusions"]
    assert stored_fields(result) == printed


def test_first_words_in_a_list_are_never_taken_for_ids():
    assert score(["u1 yes", "u2 no"], ["u2 no", "u1 yes"], normalize=False).wer == 1


@pytest.mark.parametrize(
    ("references", "hypotheses", "options", "message"),
    [
        (["a", "b"], ["a"], {}, "differ in length"),
        ([], [], {}, "nothing to score"),
        ("good morning", "good evening", {}, "put it in a list"),
        ("good morning " * 500, "good evening", {}, "put it in a list"),
        (["a"], "a", {}, "two lists or two files"),
        (["a", None], ["a", "b"], {}, r"references\[1\] must be a string"),
        ({"u1": "a"}, {"u1": "b"}, {}, "not dict"),
        (["a"], ["a"], {"ref_format": "kaldi"}, "describe files"),
        (__file__, __file__, {"ref_format": "kalid"}, "Did you mean kaldi"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_score_refuses_bad_input(references, hypotheses, options, message):
    with pytest.raises(InputError, match=message):
        score(references, hypotheses, **options)


def test_score_warns_only_on_request(capfd):
    score(["yes [NOISE]"], ["yes"])
    assert capfd.readouterr() == ("", "")
    score(["yes [NOISE]"], ["yes"], progress=True)
    assert "[NOISE]" in capfd.readouterr().err


def test_score_imports_nothing_heavy():
    code = (
        "import sys; from e2e.evaluation.api import score; assert score(['a b'], ['a c']).wer == 0.5;"
        "assert not {'torch', 'numba', 'scipy', 'matplotlib', 'optuna', 'soundfile'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.fixture
def manifest(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_set(tmp_path / "data", {str(number): "one two" for number in range(20)})


def best_at_bonus_one(**settings):
    """Gets ten more utterances wrong for each unit that the length bonus lies from 1."""
    return Scripted(
        lambda name, s: "One too" if int(name) < 10 * abs(s.length_bonus - 1) else "One two", **settings
    )


def test_evaluate_without_out_writes_prints_and_changes_nothing(manifest, tmp_path, capfd):
    model, before = best_at_bonus_one(), files_under(tmp_path)
    result = evaluate(model, manifest, length_bonus=0.5)
    assert (result.wer, result.substitutions, result.folder) == (5 / 40, 5, None)
    assert (result.settings.length_bonus, result.settings.beam) == (0.5, 4)
    assert [(name, each.text) for name, each in result.hypotheses.items()][4:6] == [
        ("4", "One too"),
        ("5", "One two"),
    ]
    assert model.settings == SearchSettings()
    assert files_under(tmp_path) == before
    assert capfd.readouterr() == ("", "")


def test_evaluate_returns_what_it_writes(manifest, tmp_path):
    result = evaluate(best_at_bonus_one(), manifest, "noisy", noise="generated", snr=5)
    stored = json.loads((tmp_path / "noisy" / "result.json").read_text())
    assert stored.items() >= stored_fields(result).items()
    assert (result.name, result.rtf) == (stored["name"], stored["rtf"])
    assert json.dumps(stored["conditions"]) == '{"noise": "generated", "snr": 5.0, "rooms": null}'


def test_evaluate_takes_a_path_or_a_loaded_model(tmp_path):
    test = tones.write_corpus(tmp_path, train=0, dev=0, test=2) / "test.jsonl"
    by_path = evaluate(FIXTURES / "dtw-v2.e2e", test)
    loaded = evaluate(e2e.load(FIXTURES / "dtw-v2.e2e"), test)
    assert by_path.hypotheses == loaded.hypotheses
    assert by_path.words == sum(len(json.loads(row)["text"].split()) for row in test.read_text().splitlines())


def test_tune_without_out_writes_prints_and_changes_nothing(manifest, tmp_path, capfd):
    model, before = best_at_bonus_one(length_bonus=-1.0), files_under(tmp_path)
    result = tune(model, manifest, grid=5, beam=7)
    assert (result.rate, result.weights, result.settings.beam) == (0, {"length_bonus": 1}, 7)
    assert evaluate(model.with_settings(result.settings), manifest).wer == 0
    assert model.settings == SearchSettings(length_bonus=-1.0)
    assert files_under(tmp_path) == before
    assert capfd.readouterr() == ("", "")


def test_a_weight_given_by_keyword_stays_fixed_and_the_file_serves_as_a_config(manifest):
    model = best_at_bonus_one(precision="float32")
    result = tune(model, manifest, "tuned.yaml", length_bonus=0.5)
    assert (result.trials, result.rate) == (1, 5 / 40)
    evaluated = evaluate(model, manifest, config="tuned.yaml")
    assert (evaluated.wer, evaluated.settings.precision) == (5 / 40, "float32")


@pytest.mark.parametrize("function", [evaluate, tune])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": "missing.e2e"}, "missing.e2e"),
        ({"model": np.zeros(3)}, "what e2e.load returns"),
        ({"manifest": "missing.jsonl"}, "missing.jsonl"),
        ({"out": "data/set.jsonl/out"}, "cannot be written"),
        ({"baem": 4}, "baem is not a search setting"),
    ],
)
def test_evaluate_and_tune_refuse_bad_input(function, changes, message, manifest):
    with pytest.raises(InputError, match=message):
        function(**{"model": best_at_bonus_one(), "manifest": manifest} | changes)


def test_an_snr_needs_noise(manifest):
    with pytest.raises(InputError, match="--snr is the level of --noise"):
        evaluate(best_at_bonus_one(), manifest, snr=5)

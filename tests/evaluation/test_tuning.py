import json
import logging
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml

from e2e import InputError
from e2e.evaluation.tuning.plateau import plateau_centre
from e2e.evaluation.tuning.trials import Trial, read_record
from e2e.evaluation.tuning.tuner import tune
from e2e.search.settings import SearchSettings
from lm.ngram.model import NgramModel
from tests.evaluation.fakes import Scripted, write_set

FIXTURES = Path(__file__).parents[1] / "fixtures"
REFERENCES = {str(number): f"word{number} right" for number in range(40)}


@pytest.fixture(scope="module")
def dev(tmp_path_factory):
    return write_set(tmp_path_factory.mktemp("dev"), REFERENCES)


@pytest.fixture
def arpa(tmp_path):
    NgramModel.estimate([["other", "text"]] * 3, 2).save(tmp_path / "lm.arpa")
    return tmp_path / "lm.arpa"


@pytest.fixture(autouse=True)
def skip_drawing(monkeypatch):
    """Drawing the chart takes longer than a whole test."""
    monkeypatch.setattr("e2e.evaluation.tuning.objective.tuning_chart", lambda _: None)


def with_errors(count, **settings):
    """Gets `count(settings)` utterances wrong."""
    return Scripted(lambda name, s: f"word{name} {'wrong' if int(name) < count(s) else 'right'}", **settings)


def bowl(s):
    return 2 + 20 * (s.lm_weight - 1.2) ** 2 + 4 * (s.length_bonus - 1) ** 2


def test_finds_the_optimum_encodes_once_and_reports_the_gain(dev, arpa, tmp_path, monkeypatch):
    monkeypatch.undo()
    recognizer = with_errors(bowl, lm=arpa)
    tuning = tune(recognizer, dev, tmp_path / "tuned.yaml")
    saved = yaml.safe_load((tmp_path / "tuned.yaml").read_text())
    assert saved["lm"] == "lm.arpa"
    assert saved["lm_weight"] == pytest.approx(1.2, abs=0.25)
    assert saved["length_bonus"] == pytest.approx(1, abs=0.5)
    assert sorted(name for batch in recognizer.batches for name in batch) == sorted(REFERENCES)
    assert len(recognizer.searches) == tuning.trials == 50
    assert (recognizer.searches[0].lm_weight, recognizer.searches[0].length_bonus) == (0, 0)
    assert 0.2 < tuning.gain.low < tuning.gain.value < tuning.gain.high
    assert "Gain over no LM" in str(tuning)
    assert (tmp_path / "tuned.trials.png").read_bytes().startswith(b"\x89PNG")


def test_two_trials_find_the_ridge_where_the_lm_replaces_the_internal_lm(dev, arpa, tmp_path):
    def ridge(s):
        return 2 if s.lm_weight > 0.5 and 0 < s.lm_weight - (s.prior_weight or 0) < 0.2 else 20

    recognizer = with_errors(ridge, lm=arpa)
    recognizer.tunable = lambda _: {"length_bonus": (-2, 5), "lm_weight": (0, 1.5), "prior_weight": (0, 1)}
    assert tune(recognizer, dev, tmp_path / "tuned.yaml", trials=3).rate == pytest.approx(2 / 80)


def test_a_transducer_is_tried_with_ctc_and_internal_lm_subtraction_however_late_it_is(dev, arpa, tmp_path):
    recognizer = with_errors(
        lambda s: 2 if s.ctc_weight and s.prior_weight else 20, lm=arpa, search="transducer"
    )
    recognizer.tunable = lambda _: {"lm_weight": (0, 1.5), "ctc_weight": (0, 0.8), "prior_weight": (0, 1)}
    assert tune(recognizer, dev, tmp_path / "tuned.yaml", seconds=0).rate == pytest.approx(2 / 80)


def test_a_hybrid_hmm_is_never_tried_without_its_lm(dev, arpa, tmp_path):
    recognizer = with_errors(lambda s: 5, lm=arpa)
    recognizer.is_lf_mmi_hybrid = True
    tune(recognizer, dev, tmp_path / "tuned.yaml", trials=10)
    assert not any(trial.without_lm for trial in read_record(tmp_path / "tuned.trials.json").trials)


def test_an_lm_that_only_hurts_gets_weight_zero(dev, arpa, tmp_path):
    def count(s):
        lucky = 0 < s.lm_weight < 0.15
        return 4 if lucky else 5 + 10 * s.lm_weight

    tuning = tune(with_errors(count, lm=arpa), dev, tmp_path / "tuned.yaml", trials=30)
    assert any(trial.total_errors == 4 for trial in read_record(tmp_path / "tuned.trials.json").trials)
    assert SearchSettings.load(tmp_path / "tuned.yaml").lm_weight == 0
    assert "does not help" in str(tuning)


def test_a_gain_that_is_only_luck_leaves_the_untuned_weights(dev, tmp_path):
    def at_random(name, s):
        is_wrong = np.random.default_rng([int(name), round(1000 * s.length_bonus) + 2000]).random() < 0.3
        return f"word{name} {'wrong' if is_wrong else 'right'}"

    tuning = tune(Scripted(at_random), dev, tmp_path / "tuned.yaml", grid=30)
    untuned, *others = read_record(tmp_path / "tuned.trials.json").trials
    assert min(trial.total_errors for trial in others) <= untuned.total_errors - 4
    assert tuning.settings.length_bonus == 0
    assert "no gain held" in str(tuning)


@pytest.mark.parametrize(("utterances", "tuned"), [(9, set()), (19, {"lm_weight"})])
def test_a_small_dev_set_tunes_few_weights_or_none(utterances, tuned, arpa, tmp_path):
    dev = write_set(tmp_path / "few", dict(list(REFERENCES.items())[:utterances]))
    tune(with_errors(bowl, lm=arpa), dev, tmp_path / "tuned.yaml", trials=4)
    assert {
        name for each in read_record(tmp_path / "tuned.trials.json").trials for name in each.weights
    } == tuned


def test_the_metric_decides_between_one_wrong_word_and_two_wrong_letters(dev):
    recognizer = Scripted(lambda name, s: f"word{name} xxxxx" if s.length_bonus < 1 else f"ward{name} rigt")
    assert tune(recognizer, dev, None, grid=3).settings.length_bonus == 0
    by_characters = tune(recognizer, dev, None, grid=3, metric="cer")
    assert by_characters.settings.length_bonus == 2
    assert by_characters.rate == 80 / sum(map(len, REFERENCES.values()))


def test_of_two_lms_the_one_that_hurts_gets_weight_zero(dev, arpa, tmp_path):
    recognizer = with_errors(lambda s: bowl(s) + 5 * s.neural_lm_weight, lm=arpa, neural_lm=arpa)
    recognizer.tunable = lambda _: {"lm_weight": (0, 2), "neural_lm_weight": (0, 1)}
    tuned = tune(recognizer, dev, tmp_path / "tuned.yaml", trials=16).settings
    assert tuned.neural_lm_weight == 0
    assert tuned.lm_weight > 0.8


def test_a_given_weight_stays_fixed_even_when_it_hurts(dev, arpa, tmp_path, caplog):
    recognizer = with_errors(lambda s: 30 * s.lm_weight, lm=arpa, lm_weight=0.7)
    assert tune(recognizer, dev, tmp_path / "tuned.yaml", trials=6).settings.lm_weight == 0.7
    assert "does not help at the weight" in caplog.text


def test_the_command_fixes_typed_weights_and_starts_from_a_configs(dev, arpa, tmp_path, cli, monkeypatch):
    def load(model, config, **typed):
        return with_errors(bowl, **SearchSettings.load(config).changed() | typed)

    monkeypatch.setattr("e2e.recognizers.loading.load_recognizer", load)
    start, out = tmp_path / "start.yaml", tmp_path / "tuned.yaml"
    SearchSettings(lm=arpa, lm_weight=0.1).save(start)
    done = cli("tune", "model", dev, "--config", start, "--length-bonus", 0.5, "--trials", 12, "--out", out)
    assert done.status == 0, done.err
    assert SearchSettings.load(out).length_bonus == 0.5
    assert SearchSettings.load(out).lm_weight > 0.8


def test_works_without_an_lm_and_with_nothing_to_tune(dev, tmp_path):
    def count(s):
        return 10 * abs(s.length_bonus + 1)

    tuning = tune(with_errors(count), dev, tmp_path / "tuned.yaml", trials=15)
    assert tuning.settings.length_bonus == pytest.approx(-1, abs=0.3)
    assert "LM" not in str(tuning)
    assert tune(with_errors(count, length_bonus=1.0), dev, tmp_path / "fixed.yaml").trials == 1


def test_an_optimum_at_the_end_of_a_range_is_pointed_out(dev, tmp_path, caplog):
    caplog.set_level(logging.INFO)
    tune(with_errors(lambda s: 20 - 9 * s.length_bonus), dev, tmp_path / "tuned.yaml", grid=3)
    assert "length_bonus lies at an end of its range, -2 to 2" in caplog.text


def test_a_grid_tries_every_point(dev, arpa, tmp_path):
    recognizer = with_errors(bowl, lm=arpa)
    tuning = tune(recognizer, dev, tmp_path / "tuned.yaml", grid=3)
    tried = {(s.lm_weight, s.length_bonus) for s in recognizer.searches}
    assert tried >= {(weight, bonus) for weight in (0, 1, 2) for bonus in (-2, 0, 2)}
    assert tuning.settings.lm_weight == 1


def test_an_interrupted_search_goes_on_and_ends_like_an_unbroken_one(dev, arpa, tmp_path):
    def stops(s):
        if len(first.searches) > 13:
            raise KeyboardInterrupt
        return bowl(s)

    first, second = with_errors(stops, lm=arpa), with_errors(bowl, lm=arpa)
    with pytest.raises(KeyboardInterrupt):
        tune(first, dev, tmp_path / "tuned.yaml", trials=20)
    assert not (tmp_path / "tuned.yaml").exists()
    tune(second, dev, tmp_path / "tuned.yaml", trials=20)
    tune(with_errors(bowl, lm=arpa), dev, tmp_path / "unbroken.yaml", trials=20)
    assert len(second.searches) == 7
    assert (tmp_path / "tuned.trials.json").read_text() == (tmp_path / "unbroken.trials.json").read_text()


@pytest.mark.parametrize("change", ["nothing", "model", "beam", "lm", "dev", "fixed", "damage"])
def test_trials_are_reused_only_for_the_same_inputs(change, dev, arpa, tmp_path):
    out = tmp_path / "tuned.yaml"
    tune(with_errors(bowl, lm=arpa), dev, out, trials=3)
    again = with_errors(bowl, lm=arpa, version=int(change == "model"), beam=8 if change == "beam" else 4)
    if change == "lm":
        NgramModel.estimate([["new", "text"]] * 3, 2).save(arpa)
    if change == "dev":
        dev = write_set(tmp_path / "other", REFERENCES, seed=1)
    if change == "damage":
        (tmp_path / "tuned.trials.json").write_text('{"version": 1}')
    tune(again, dev, out, trials=3, fixed=["length_bonus"] if change == "fixed" else [])
    assert len(again.searches) == (0 if change == "nothing" else 3)
    assert len(read_record(tmp_path / "tuned.trials.json").trials) == 3


@pytest.mark.parametrize(
    "runtime", [{}, {"device": "cuda", "precision": "float16", "threads": 3, "batch_size": 2}]
)
def test_the_fingerprint_is_that_of_release_f3c84c2_on_any_runtime(runtime, dev, tmp_path):
    tune(with_errors(bowl, **runtime), dev, tmp_path / "tuned.yaml", trials=1)
    assert read_record(tmp_path / "tuned.trials.json").fingerprint == "821bce2d51d2472b"


def test_a_time_limit_still_compares_the_lm_with_none(dev, arpa, tmp_path, caplog):
    caplog.set_level(logging.INFO)
    tuning = tune(with_errors(bowl, lm=arpa), dev, tmp_path / "tuned.yaml", seconds=0)
    assert (tuning.trials, tuning.settings.lm_weight) == (2, 0.5)
    assert "time limit" in caplog.text


def test_warns_of_dev_sentences_in_the_lms_text(dev, tmp_path, caplog):
    NgramModel.estimate([REFERENCES[name].split() for name in "357"], 3).save(tmp_path / "leaky.arpa")
    tune(with_errors(bowl, lm=tmp_path / "leaky.arpa"), dev, tmp_path / "tuned.yaml", trials=2)
    assert "3 of the 40 dev sentences" in caplog.text


@pytest.mark.parametrize("options", [{"trials": 0}, {"grid": 1}, {"grid": 10**6}, {"seed": -1}])
def test_an_impossible_search_is_refused(options, dev, tmp_path):
    with pytest.raises(InputError, match=f"--{next(iter(options))}"):
        tune(with_errors(bowl), dev, tmp_path / "tuned.yaml", **options)


@pytest.mark.parametrize(("spike", "expected"), [(18, 0.6), (2, 0.2)])
def test_a_plateau_beats_a_lucky_point_but_not_a_real_one(spike, expected):
    totals = [34, 30, spike, 30, 28, 21, 20, 20, 20, 21, 28]
    trials = [
        Trial({"lm_weight": step / 10}, False, (np.arange(50) < total).astype(int))
        for step, total in enumerate(totals)
    ]
    assert plateau_centre(trials, {"lm_weight": (0, 1)}).weights["lm_weight"] == expected


def test_a_stored_record_of_version_one_opens(tmp_path):
    record = read_record(FIXTURES / "tuned.trials.json")
    assert [trial["rate"] for trial in record.summary()["trials"]] == [0.5, 0.25]
    newer = Path(shutil.copy(FIXTURES / "tuned.trials.json", tmp_path))
    newer.write_text(json.dumps(json.loads(newer.read_text()) | {"version": 2}))
    with pytest.raises(InputError, match="version 2"):
        read_record(newer)

import numpy as np
import pytest

from e2e.data.manifest import Utterance
from e2e.evaluation.tuning.trials import Trial, TuningRecord, trials_path
from e2e.pipeline.decisions import best_after_run_off, best_on_dev, hmm_to_combine_with, should_polish
from e2e.pipeline.profile import CorpusProfile
from e2e.pipeline.systems import System, SystemId


@pytest.fixture
def tuned(tmp_path_factory):
    """Make a system that had these errors in each utterance of a dev set of 100 words."""

    def make(errors, system_id=SystemId.ADAPTED_LM):
        config = tmp_path_factory.mktemp("system") / "tuned.yaml"
        TuningRecord("", "wer", 100, [Trial({}, False, np.array(errors))], 0).save(trials_path(config))
        return System(system_id, config.with_name("model.e2e"), config)

    return make


def corpus(text):
    return CorpusProfile([Utterance(str(n), "a.wav", text(n), 1.0) for n in range(400)])


def test_systems_are_compared_on_the_utterances_that_both_were_tuned_on(tuned):
    adapted = tuned([1, 0, 4, 4])
    better = tuned([0, 0])
    assert best_on_dev([adapted, tuned([1, 1])]) == adapted
    assert best_on_dev([adapted, tuned([0, 1])]) == adapted
    assert best_on_dev([adapted, better]) == better


def test_polishing_takes_an_open_vocabulary_with_at_most_12_percent_wrong(tuned):
    prose = corpus(lambda n: f"this is word{n}")
    assert should_polish(tuned([5, 7]), prose)
    assert not should_polish(tuned([5, 8]), prose)
    assert not should_polish(tuned([1]), corpus(lambda n: "yes no"))
    assert not should_polish(tuned([1]), corpus(lambda n: "你好" + chr(0x4E00 + n)))


@pytest.mark.parametrize(
    ("network_errors", "hmm_errors", "is_combined"),
    [(34, 32, True), (100, 160, True), (100, 170, False), (170, 100, False), (2, 7, True), (0, 1, False)],
)
def test_the_network_and_the_hmm_are_combined_if_neither_is_far_better(
    tuned, network_errors, hmm_errors, is_combined
):
    hmm = tuned([hmm_errors], SystemId.HMM)
    dtw = tuned([network_errors], SystemId.DTW)
    network = tuned([network_errors], SystemId.BEAM_WORD_LM)
    assert hmm_to_combine_with(network, [dtw, hmm]) == (hmm if is_combined else None)
    assert hmm_to_combine_with(network, [dtw]) is None


@pytest.mark.parametrize(("run_off_errors", "untouched_wins"), [(39, True), (40, False)])
def test_an_untouched_model_that_wins_on_few_clips_has_to_win_again_on_40(
    tuned, run_off_errors, untouched_wins
):
    adapted = tuned([1] * 60)
    untouched = tuned([0] * 8, SystemId.UNTOUCHED_LM)
    run_offs = []

    def count_errors(system, clips):
        run_offs.append((system, clips))
        return run_off_errors

    best = best_after_run_off([tuned([2] * 60), adapted], untouched, count_errors)
    assert best == (untouched if untouched_wins else adapted)
    assert run_offs == [(untouched, 40)]


def test_no_run_off_is_held_that_could_change_nothing(tuned):
    def best(trained, untouched):
        return best_after_run_off([trained], untouched, lambda *_: pytest.fail("a needless run-off"))

    adapted = tuned([1] * 60)
    assert best(adapted, None) == adapted
    assert best(adapted, tuned([1] * 8)) == adapted
    on_enough_clips = tuned([0] * 40)
    assert best(adapted, on_enough_clips) == on_enough_clips
    on_all_of_dev = tuned([0] * 8)
    assert best(tuned([1] * 8), on_all_of_dev) == on_all_of_dev

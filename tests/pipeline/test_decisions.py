import numpy as np
import pytest

from e2e.data.manifest import Utterance
from e2e.evaluation.tuning.trials import Trial, TuningRecord, trials_path
from e2e.pipeline.decisions import best_on_dev, choose, hmm_to_combine_with, replaces
from e2e.pipeline.evidence import Evidence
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


PROSE = corpus(lambda n: f"this is word{n}")
COMMANDS = corpus(lambda n: "yes no")
CHINESE = corpus(lambda n: "你好" + chr(0x4E00 + n))


def wrong(rate, margin=0.02, **more):
    return Evidence(error_rate=rate, max_error_rate=rate + margin, can_polish=True, **more)


@pytest.mark.parametrize(
    ("evidence", "profile", "methods", "metric", "uses_lm"),
    [
        (wrong(0.3), PROSE, "all", "wer", False),
        (wrong(0.3, repeated_text_share=0.5), PROSE, "all", "wer", True),
        (wrong(0.08), PROSE, "polish", "wer", False),
        (wrong(0.08, margin=0.1), PROSE, "all", "wer", False),
        (wrong(0.08), COMMANDS, "all head", "wer", True),
        (wrong(0.08, tokens_per_letter=1.6), CHINESE, "all", "cer", False),
        (wrong(0.9), PROSE, "joint head", "cer", True),
        (wrong(0.3, lacks_language=True), PROSE, "joint head", "cer", True),
        (wrong(0.9, tokens_per_letter=2.7), PROSE, "encoder head", "cer", True),
        (wrong(0.9, tokens_per_letter=1.6), CHINESE, "joint head", "cer", True),
        (wrong(0.3, has_ctc_head=True), PROSE, "joint head", "wer", True),
        (Evidence(can_train_encoder=False), PROSE, "head", "wer", True),
        (wrong(0.9, can_train_head=False), PROSE, "all", "cer", False),
    ],
)
def test_a_ctc_head_and_an_lm_need_evidence(evidence, profile, methods, metric, uses_lm):
    choices = choose(evidence, profile, has_lm_text=False)
    assert (choices.methods, choices.metric, choices.uses_lm) == (methods.split(), metric, uses_lm)
    assert choose(evidence, profile, has_lm_text=True).uses_lm


def test_a_gain_of_two_errors_is_enough_only_where_no_proof_is_needed():
    before = np.array([1] * 10 + [0] * 30)
    small_gain = np.array([0] * 2 + [1] * 8 + [0] * 30 + [9])  # the last clip is not shared
    assert replaces(before, small_gain, needs_proof=False)
    assert not replaces(before, small_gain, needs_proof=True)
    assert replaces(before, 0 * before, needs_proof=True)
    assert not replaces(small_gain, before, needs_proof=False)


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

import json
import re
from dataclasses import asdict

import pytest

from e2e.data.manifest import Utterance
from e2e.pipeline.costs import MeasuredCosts
from e2e.pipeline.decisions import Choices
from e2e.pipeline.plan import AdaptationPlan, make_plan
from e2e.pipeline.profile import CorpusProfile
from lm.support.errors import InputError

TEST_WORDS = [6] * 800
STARTUP_SECONDS = 40


def corpus(hours):
    return CorpusProfile([Utterance("a", "a.wav", "a", 4.0)] * round(900 * hours))


def plan(minutes, hours, methods=("all",), speed=1, **choices):
    """The costs are about those of whisper-base on two cores, unless the machine has another `speed`."""
    costs = MeasuredCosts(0.5 / speed, 0.02 / speed, 4.0, 72)
    limit = minutes and 60 * minutes
    choices = Choices(methods=list(methods), **choices)
    return make_plan(
        limit, STARTUP_SECONDS, choices, costs, corpus(hours), dev_clips=300, test_words=TEST_WORDS
    )


def test_the_verdict_gets_1500_words_and_training_70_percent_of_the_time():
    made = plan(15, 3)
    (stage,) = made.stages
    assert made.test_clips == 250
    assert 0.7 * 900 < stage.seconds < 900 - STARTUP_SECONDS - 250 * 0.5
    assert stage.passes < 1
    text = made.describe(corpus(3), STARTUP_SECONDS, TEST_WORDS)
    assert "about 15.0 min in all" in text and "250 of the 800 test clips (1,500 words)" in text
    assert AdaptationPlan.from_stored(json.loads(json.dumps(asdict(made)))) == made


def test_a_faster_machine_does_more_but_stops_before_it_only_overfits():
    slow, fast = plan(15, 1), plan(15, 1, speed=30)
    assert fast.test_clips == len(TEST_WORDS) and fast.dev_clips > slow.dev_clips
    assert len(fast.stages[0].speeds) > len(slow.stages[0].speeds)
    assert fast.stages[0].passes == fast.stages[0].method.max_passes
    assert fast.stages[0].seconds < 300


def test_merging_frames_makes_time_for_more_passes_of_the_whole_model_alone():
    def passes(method, **choices):
        return plan(15, 3, [method], **choices).stages[0].passes

    assert passes("all", merges_frames=True) > 1.4 * passes("all")
    assert passes("joint", merges_frames=True) == passes("joint")


def test_a_frozen_encoder_caches_only_the_clips_that_there_is_time_to_train_on():
    (stage,) = plan(15, 10, ["polish"]).stages
    assert 1000 < stage.clips < 9000 and stage.passes > 1
    whole, head = plan(10, 0.3, ["all", "head"]).stages
    assert whole.seconds > 5 * head.seconds and head.clips == 270


def test_without_a_limit_a_large_corpus_gets_one_pass():
    assert plan(None, 0.5).seconds <= 720
    assert plan(None, 5).stages[0].passes >= 1


def test_too_short_a_time_is_refused_with_one_that_is_enough():
    with pytest.raises(InputError, match="too short") as refusal:
        plan(1, 10)
    minutes = int(re.search(r"--time (\d+)m or more", str(refusal.value))[1])
    assert minutes <= 6 and plan(minutes, 10).stages

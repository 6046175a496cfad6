import pytest

from e2e.data.manifest import Utterance
from e2e.pipeline.costs import MeasuredSpeed
from e2e.pipeline.methods import CTC_HEAD, DECODER, WHOLE_MODEL
from e2e.pipeline.plan import make_plan
from e2e.pipeline.profile import CorpusProfile
from lm.support.errors import InputError

SPEED = MeasuredSpeed(untouched_encoding=0.6, untouched_search=0.4, adapted_encoding=0.25)


def corpus(hours):
    return CorpusProfile([Utterance("a", "a.wav", "a", 10.0)] * round(360 * hours))


def plan(minutes, hours, methods=(WHOLE_MODEL, DECODER, CTC_HEAD), test_clips=10_000):
    return make_plan(60 * minutes, 10, methods, SPEED, corpus(hours), test_clips)


def test_the_plan_follows_the_machine_and_the_corpus():
    assert plan(60, 10).speeds == {"decoder": [1.0], "head": [1.0]}
    assert plan(20, 10).methods == [CTC_HEAD]
    assert plan(10, 0.2).speeds == {"all": [0.9, 1.0, 1.1], "head": [1.0]}
    assert len(plan(60, 1, [CTC_HEAD]).speeds["head"]) > 1
    assert plan(60, 1).test > plan(10, 1).test
    with pytest.raises(InputError, match=r"too short.*--time \d+m or more"):
        plan(10, 10)


def test_nearly_all_of_the_test_set_is_rounded_up_to_all():
    affordable = plan(10, 1).test
    assert plan(10, 1, test_clips=affordable + 2).test == affordable + 2
    assert plan(10, 1, test_clips=2 * affordable).test == affordable


def test_a_stored_plan_gives_back_the_costs_that_were_measured():
    costs = plan(10, 1).costs(corpus(1))
    assert costs.encoding_seconds == pytest.approx(360 * 0.25)
    assert costs.recognition_seconds(10.0) == pytest.approx(SPEED.adapted_recognition)

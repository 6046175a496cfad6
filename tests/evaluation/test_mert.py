from e2e.evaluation.tuning.mert import NbestPool
from e2e.hypothesis import Hypothesis
from e2e.search.settings import SearchSettings


def expected(ctc_weight, bonuses):
    """Of two hypotheses, the shorter is right. The LM charges 0.6 a word."""
    pool, settings = NbestPool(1), SearchSettings(lm_weight=0.1, length_bonus=0.6, ctc_weight=ctc_weight)
    for words, errors in ((20, 0), (21, 1)):
        parts = {"attention": -3.0, "lm": -0.6 * words, "length": 0.6 * words}
        pool.add(0, Hypothesis("", parts=parts, tokens=(1,) * words), errors, settings)
    errors = pool.expected_errors([settings.updated(length_bonus=bonus) for bonus in bonuses])
    return dict(zip(bonuses, errors, strict=True))


def test_a_leading_decoder_is_kept_from_weights_that_make_it_loop_or_stop_early():
    errors = expected(0.0, [-0.4, 0.4, 0.6, 0.7, 1.6])
    assert errors[0.4] < errors[0.6] < errors[0.7] < 1 < min(errors[-0.4], errors[1.6])


def test_with_ctc_in_the_lead_the_lists_alone_decide():
    errors = expected(0.7, [-0.4, 0.4, 0.6, 0.7, 1.6])
    assert list(errors.values()) == sorted(errors.values())
    assert errors[1.6] < 1

from itertools import product

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from e2e.baselines.hmm.graph import LEFT, SILENCE_TRIPHONE, STATE, UNIT, Topology, Triphone
from e2e.baselines.hmm.tying import StateTying, grow_trees
from tests.baselines.hmm.toys import random_tying

TOPOLOGY = Topology(1, True)
CONTEXTS = TOPOLOGY.contexts(
    [SILENCE_TRIPHONE, *(Triphone(*key, 0) for key in product(range(5), range(1, 5), range(5)))]
)


@given(st.integers(0, 999))
def test_senones_are_the_leaves_that_the_answers_lead_to(seed):
    tying = random_tying(np.random.default_rng(seed), 5, TOPOLOGY)

    def leaf(node, context):
        if node < 0:
            return ~node
        column, question, *children = tying.nodes[node]
        return leaf(children[int(tying.questions[question, context[column]])], context)

    assert tying.senones(CONTEXTS).tolist() == [
        leaf(tying.roots[row[UNIT], row[STATE]], row) for row in CONTEXTS
    ]


def test_the_first_split_is_the_context_that_matters_and_serves_unseen_triphones():
    # Units 3 and 4 sound alike, and shift a following unit 1.
    means = np.array([-20.0, 0, 5, 20, 21])[CONTEXTS[:, UNIT]]
    shifted = (CONTEXTS[:, UNIT] == 1) & (CONTEXTS[:, LEFT] >= 3)
    means += 3 * shifted
    sums = 100 * np.column_stack([np.ones(len(means)), means, means**2 + 1])
    seen = np.arange(len(CONTEXTS)) % 7 != 0
    monophones = StateTying.monophones(5, TOPOLOGY)
    tying = grow_trees(monophones, CONTEXTS[seen], sums[seen], monophones.size + 1, np.array([0.01]))
    senones = tying.senones(CONTEXTS)
    assert tying.size == monophones.size + 1 == len(set(senones))
    assert len(set(senones[shifted])) == 1
    assert set(senones[shifted]).isdisjoint(senones[~shifted])
    assert grow_trees(monophones, CONTEXTS, sums / 1000, 99, np.array([0.01])).size == monophones.size

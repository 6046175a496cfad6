import numpy as np
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from e2e.data.batching import Shard, TrainingBatches, batch_ends, evaluation_batches
from e2e.data.cache import AudioCache
from e2e.data.manifest import Utterance

lengths = st.lists(st.floats(0.1, 12), min_size=1, max_size=40).map(np.array)


def items(plans):
    return sorted(item for plan in plans for row in plan for item in row)


@given(lengths, st.integers(1, 4))
def test_evaluation_gives_each_item_once_and_each_rank_as_many_batches(lengths, ranks):
    shards = [evaluation_batches(lengths, 10, Shard(rank, ranks)) for rank in range(ranks)]
    assert len({len(plans) for plans in shards}) == 1
    assert items(plan for plans in shards for plan in plans) == list(range(len(lengths)))
    assert all(len(plan) < 2 or len(plan) * lengths[items([plan])].max() <= 10 for plan in shards[0])


@given(lengths, st.integers(1, 3), st.sampled_from([0, 0.5]))
def test_an_epoch_covers_every_item_in_equal_steps(lengths, ranks, join):
    shards = [TrainingBatches(lengths, 10, 0, Shard(rank, ranks), lambda: 0, join) for rank in range(ranks)]
    assert {len(list(shard)) for shard in shards} == {len(shards[0])}
    seen = items(plan for shard in shards for plan in shard)
    assert (seen if ranks == 1 else sorted(set(seen))) == list(range(len(lengths)))


@given(lengths, st.floats(5, 200))
def test_few_shapes_keep_to_the_budget(lengths, budget):
    lengths = np.sort(np.tile(lengths, 5))
    *batches, last = np.split(lengths, batch_ends(lengths, budget, few_shapes=True)[:-1])
    assert {len(batch) for batch in batches} <= {1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192}
    assert all(len(batch) == 1 or len(batch) * batch[-1] <= budget for batch in [*batches, last])


@given(lengths, st.integers(0, 40))
def test_the_stream_goes_on_from_any_position(lengths, position):
    def from_(start):
        return list(TrainingBatches(lengths, 10, 7, Shard(), lambda: start, 0.5))

    size = len(from_(0))
    unbroken = [plan for epoch in range(position // size + 2) for plan in from_(epoch * size)]
    assert from_(position) == unbroken[position : position + size]


def test_the_cache_notices_changed_audio_and_its_own_damage(tmp_path):
    cache, utterance = AudioCache(tmp_path / "cache", 16000), Utterance("u", str(tmp_path / "u.wav"), "")
    soundfile.write(utterance.audio, np.linspace(0, 0.5, 100), 16000)
    np.testing.assert_allclose(cache.samples(utterance), np.linspace(0, 1, 100), atol=1e-3)
    soundfile.write(utterance.audio, np.linspace(0, -0.5, 200), 16000)
    np.testing.assert_allclose(cache.samples(utterance), np.linspace(0, -1, 200), atol=1e-3)
    for stored in cache.folder.rglob("*.npy"):
        stored.write_bytes(stored.read_bytes()[:-10])
    assert len(cache.samples(utterance)) == 200

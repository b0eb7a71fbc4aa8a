import pytest
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import DataLoader

from nodeflow.callbacks.sharding import Shard


@given(samples=st.integers(1, 40), batch_size=st.integers(1, 9), ranks=st.integers(2, 5))
def test_the_ranks_see_each_sample_once_and_in_order_and_none_is_idle(samples, batch_size, ranks):
    loader = DataLoader(range(samples), batch_size=batch_size, collate_fn=list)
    shards = [Shard(loader, rank, ranks) for rank in range(ranks)]
    assert all(len(shard) == len(list(shard)) > 0 and shard.whole == (samples < ranks) for shard in shards)
    batches = [batch for shard in shards[: 1 if samples < ranks else ranks] for batch in shard]
    assert [sample for batch in batches for sample in batch] == list(range(samples))
    if len(loader) >= ranks:
        assert batches == list(loader)


@pytest.mark.parametrize("options", [{"batch_size": None}, {"batch_sampler": [[2, 0], [1], [3]]}])
def test_a_loader_keeps_its_own_way_of_batching(options):
    loader = DataLoader("abcd", **options)
    assert [*Shard(loader, 0, 2), *Shard(loader, 1, 2)] == list(loader)

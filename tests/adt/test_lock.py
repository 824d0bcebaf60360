from itertools import count, pairwise

import pytest
import trio
import trio.testing

from rla.adt import CASRegister, Lock
from rla.adt.consensus import tenure
from rla.core import InvalidValue, LeaseLost, TypeMismatch, Unavailable
from rla.core.cluster.consensus.proposing import transact
from rla.core.cluster.protocol.calls import Constant, Update
from rla.core.cluster.protocol.messages import BatchRequest
from rla.core.lattices import ballots
from tests.adt.traffic import erased, in_virtual_time, leftovers, replace_all, rounds, tap


def opened(cluster, ttl=10):
    return Lock(cluster.client(), "l", ttl)


async def token_of(lock):
    async with lock as held:
        return held.token


async def is_free(lock):
    held = await lock.acquire(0)
    if held:
        await lock.release()
    return held is not None


@in_virtual_time
async def test_a_lease_renews_itself_through_a_restart_and_a_reconfiguration(cluster):
    other = opened(cluster)
    async with opened(cluster, ttl=2) as held:
        cluster.restart("r1:7400")
        assert await other.acquire(3) is None
        await replace_all(cluster, cluster.client())
        assert await other.acquire(3) is None
        await held.check()
    assert await is_free(other)
    await held.wait_lost()
    with pytest.raises(LeaseLost, match=f"'l' with token {held.token}"):
        await held.check()


@in_virtual_time
async def test_a_waiter_does_not_poll_and_is_woken_by_the_release(cluster):
    holder, client = opened(cluster, ttl=100), cluster.client()
    await holder.acquire()
    waiting = cluster.spawn(Lock(client, "l").acquire())
    await cluster.sleep(6)  # each replica hints once, the last when anti-entropy reaches it
    traffic = tap(cluster)
    await cluster.sleep(15)
    assert rounds(traffic, client) == 0
    await holder.release()
    await cluster.sleep(0.05)
    assert waiting.done


@in_virtual_time
async def test_a_waiter_is_woken_by_a_release_that_shared_its_round(cluster):
    cluster.crash("r3:7400")  # which would give a hint, as the round need not wait for it
    client = cluster.client()
    for instant in range(12):
        holder, waiter = Lock(client, "l"), Lock(client, "l")
        await holder.acquire()
        busy = cluster.spawn(Lock(client, "l").acquire(0))  # the next two wait for its round
        waiting = cluster.spawn(token_of_later(cluster, waiter))
        await cluster.sleep(0.0002 + instant / 10000)
        await holder.release()
        await cluster.sleep(0.2)
        assert waiting.done
        assert await busy is None


async def token_of_later(cluster, lock):
    await cluster.sleep(0.0001)
    return await token_of(lock)


@in_virtual_time
async def test_a_holder_is_told_before_another_can_take_over(cluster):
    async def hold():
        async with Lock(client, "l", ttl=2) as held:
            cluster.partition(client)
            waiting.append(cluster.spawn(opened(cluster).acquire()))
            await held.wait_lost()
            assert not waiting[0].done
            with pytest.raises(LeaseLost):
                await held.check()
            assert (await waiting[0]).token > held.token

    client, waiting = cluster.client(), []
    with pytest.raises(LeaseLost, match="not renewed in time"):
        await hold()
    assert cluster.now < 2.3


@pytest.mark.parametrize("timeout", [0, 0.2])
@in_virtual_time
async def test_newcomers_that_keep_trying_get_a_dead_holders_lock_after_its_ttl(cluster, timeout):
    await Lock(dead := cluster.client(), "l", ttl=3).acquire()
    cluster.crash(dead)
    while not await Lock(newcomer := cluster.client(), "l").acquire(timeout):
        cluster.crash(newcomer)
        await cluster.sleep(0.2)
    assert 3 < cluster.now < 4.5


@in_virtual_time
async def test_the_first_newcomer_takes_a_long_dead_holders_lock_at_once(cluster):
    await Lock(dead := cluster.client(), "l", ttl=3).acquire()
    cluster.crash(dead)
    await cluster.sleep(5)
    assert await is_free(opened(cluster))


@in_virtual_time
async def test_a_client_that_loops_on_the_lock_does_not_starve_waiters(cluster):
    async def loop(lock):
        while True:
            async with lock:
                await cluster.sleep(0.01)

    cluster.spawn(loop(opened(cluster)))
    await cluster.sleep(0.1)
    tokens = await cluster.gather(*(token_of(opened(cluster)) for _ in range(4)))
    assert len(set(tokens)) == 4
    assert cluster.now < 1.5


@in_virtual_time
async def test_a_dead_waiter_holds_up_the_next_only_briefly(cluster):
    holder, dead = opened(cluster, ttl=2), cluster.client()
    await holder.acquire()
    first = cluster.spawn(Lock(dead, "l", ttl=100).acquire())
    await cluster.sleep(1.2)
    cluster.crash(dead)
    first.cancel()
    await holder.release()
    assert await opened(cluster).acquire(1.5)


@pytest.mark.parametrize("case", ["new name", "free", "contended"])
@in_virtual_time
async def test_cancellation_at_any_instant_leaves_nothing_held(cluster, case):
    client, other = cluster.client(), cluster.client()
    for instant in count():
        name = f"l{instant}" if case == "new name" else "l"
        rival = cluster.spawn(token_of(Lock(other, name))) if case == "contended" else None
        task = cluster.spawn(token_of(Lock(client, name)))
        await cluster.sleep(instant * (0.002 if rival else 0.0007))
        was_done = task.done
        task.cancel()
        await cluster.sleep(0.3)
        assert not rival or rival.done
        assert await is_free(Lock(other, name))
        assert not leftovers(client)
        if was_done and instant > 20:
            break


def test_a_cancelled_trio_scope_leaves_nothing_held(cluster):
    async def main():
        lock, other = Lock(client := cluster.client(), "l"), opened(cluster)
        for checkpoints in count():
            was_inside = False
            async with trio.open_nursery() as nursery:

                async def hold():
                    nonlocal was_inside
                    async with lock:
                        was_inside = True
                        await trio.sleep_forever()

                nursery.start_soon(hold)
                for _ in range(checkpoints):
                    await trio.sleep(0.0001)
                nursery.cancel_scope.cancel()
            await cluster.sleep(0.2)
            assert await is_free(other)
            assert not leftovers(client)
            if was_inside:
                break
        return checkpoints

    assert trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0)) > 0


@in_virtual_time
async def test_tokens_rise_after_deletion_and_erasure(cluster):
    lock, client = opened(cluster), cluster.client()
    tokens = [await token_of(lock), await token_of(lock)]
    await client.delete("l")
    tokens.append(await token_of(lock))
    await client.delete(prefix="l")
    await erased(cluster)
    assert await client.names() == []
    tokens += [await token_of(opened(cluster)), await token_of(lock)]
    assert all(earlier < later for earlier, later in pairwise(tokens))


@in_virtual_time
async def test_tokens_rise_across_the_end_of_a_block(cluster):
    lock = Lock(client := cluster.client(), "l")
    last = await token_of(lock) + tenure.TOKENS_PER_BLOCK - 3
    skip = tenure.rewrite(lambda old: old._replace(token=last))
    await client.submit(transact("l", lock._remote.type, skip))
    tokens = [last, *[await token_of(lock) for _ in range(3)]]
    await client.delete("l")
    tokens.append(await token_of(lock))
    assert tokens[1] == last + 1
    assert all(earlier < later for earlier, later in pairwise(tokens))


@in_virtual_time
async def test_a_holder_finds_out_that_the_name_was_deleted(cluster):
    lock = opened(cluster, ttl=4)
    held = await lock.acquire()
    await cluster.client().delete("l")
    await held.wait_lost()
    assert cluster.now < 1.2
    with pytest.raises(LeaseLost, match="deleted"):
        await lock.release()


@in_virtual_time
async def test_tasks_that_share_a_handle_take_turns(cluster):
    async def work():
        for _ in range(3):
            async with lock as held:
                tokens.append(held.token)
                await cluster.sleep(0.01)
                assert tokens[-1] == held.token

    lock, tokens = Lock(client := cluster.client(), "l"), []
    await cluster.gather(*(work() for _ in range(5)))
    assert tokens == sorted(set(tokens))
    assert cluster.now < 1
    assert not leftovers(client)


@in_virtual_time
async def test_a_handle_whose_lost_lease_is_not_released_does_not_block_others(cluster):
    lock = Lock(client := cluster.client(), "l", ttl=1)
    held = await lock.acquire()
    cluster.partition(client)
    await held.wait_lost()
    cluster.heal()
    assert await lock.acquire(2) is None
    again = cluster.spawn(lock.acquire())
    await cluster.sleep(3)
    assert await is_free(opened(cluster))
    assert not again.done
    with pytest.raises(LeaseLost):
        await lock.release()
    await (await again).check()


@in_virtual_time
async def test_errors_say_what_is_wrong(cluster):
    lock = Lock(client := cluster.client(timeout=1), "l")
    for bad in (-1, float("nan"), "1"):
        with pytest.raises(InvalidValue, match=r"ttl is from 0\.1 seconds to a year"):
            Lock(client, "l", bad)
        with pytest.raises(InvalidValue, match="a timeout is a number of seconds"):
            await lock.acquire(bad)
    with pytest.raises(InvalidValue, match="'l' was not acquired through this handle"):
        await lock.release()
    await CASRegister(client, "r", int).write(1)
    with pytest.raises(TypeMismatch, match=r"'r'.*CASRegister.*Lock"):
        await Lock(client, "r").acquire()
    with pytest.raises(KeyError):
        async with lock:
            raise KeyError
    assert await is_free(lock)


@in_virtual_time
async def test_an_acquire_that_finds_no_quorum_leaves_nothing_held(cluster):
    await token_of(lock := Lock(client := cluster.client(timeout=1), "l"))
    cluster.partition(client)
    with pytest.raises(Unavailable, match="'l'"):
        await lock.acquire()
    await cluster.sleep(5)
    cluster.heal()
    await cluster.sleep(3)
    assert not leftovers(client)
    assert await is_free(opened(cluster))


@in_virtual_time
async def test_only_one_waiter_bids_against_a_client_that_knows_no_queue(cluster):
    async def keep_bidding():
        for bid in map(ballots.prepare, bids):
            await rival.submit(Update("l", holder._remote.type, Constant(bid)))
            await cluster.sleep(0.005)

    bids = [ballots.ballot(number, 1, 0) for number in range(1000, 1030)]
    holder, rival = opened(cluster), cluster.client()
    await holder.acquire()
    bidding = cluster.spawn(keep_bidding())
    await cluster.sleep(0.02)
    waiting = [cluster.spawn(opened(cluster).acquire(1)) for _ in range(10)]
    traffic = tap(cluster)
    await bidding
    asks = [(by, ask) for by, _, m in traffic if isinstance(m, BatchRequest) for ask in m.asks]
    assert len({by for by, ask in asks if ask.limited} - {rival.name}) == 1
    assert await cluster.gather(*waiting) == [None] * 10

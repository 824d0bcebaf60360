"""What happens to clients, replicas and the network. Every fault ends by itself."""

from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from math import inf
from random import Random
from typing import Final, assert_never, cast

from attrs import define, evolve

from rla.core import MembershipError, Unavailable
from rla.core.cluster.admin import moves
from rla.core.cluster.replica.machine import ledger_of
from rla.verify.simulation.administration import settle
from rla.verify.simulation.failure import Broken
from rla.verify.simulation.swarm.script import OPERATIONS, Episode, Fault
from rla.verify.simulation.swarm.stage import FallibleClient, Swarm

_MOST_MEMBERS: Final = 5
_MOST_WAITING: Final = 2  # of the operator's jobs. Later ones are dropped
_LONGEST_OUTAGE: Final = 12.0  # of the whole cluster or its network, which stops all else too
_LONG_ABSENCE: Final = 12.0
_LONGEST_WAIT_FOR_ERASURE: Final = 45  # seconds
_SETTLING_SECONDS: Final = 3.0  # in which a replica that has started gets its peers' timers


@define
class _Shake:
    """A fault that has struck replicas."""

    is_planned: bool
    until: float = inf


class Mishaps:
    def __init__(self, swarm: Swarm, look_around: Callable[[Random], object]) -> None:
        """`look_around` starts a few reads. Most faults would otherwise meet only idle names."""
        self._swarm, self._look_around = swarm, look_around
        self._jobs: list[Episode] = []  # of the operator, who does one at a time
        self._shaken: list[_Shake] = []

    async def strike(self, episode: Episode, random: Random) -> None:
        swarm, fault, seconds = self._swarm, cast(Fault, episode.what), episode.size / 1000
        match fault:
            case "grow" | "shrink" | "replace" | "move" | "rolling restart":
                await self._operate(episode, random)
            case "crash" | "power cut" | "partition" | "bad network":
                shaking = self._shaking(is_planned=False, restarts_all=fault == "power cut")
                with swarm.suffering(fault), shaking:
                    await self._upset_replicas(fault, seconds, random)
                    self._look_around(random)
            case "cut off" | "pause" | "stalled tasks" | "client crash":
                if random.random() < 0.7:
                    await swarm.until_it_writes(swarm.client(episode.client))
                with swarm.suffering(fault):
                    await self._upset_client(episode, random)
            case _:
                assert_never(fault)

    @contextmanager
    def _shaking(self, *, is_planned: bool, restarts_all: bool) -> Iterator[None]:
        """An operator's jobs must not delay an expiry, and nor must a lone accident. An accident
        beside anything else may cost an entry all its timers, and then its count starts again."""
        swarm, shaken = self._swarm, self._shaken
        rivals = [each for each in shaken if not (each.is_planned and is_planned)]
        if restarts_all or any(each.until > swarm.cluster.now for each in rivals):
            swarm.counting_since = inf
        shaken.append(shake := _Shake(is_planned))
        swarm.handovers += 1
        try:
            yield
        finally:
            shake.until = swarm.cluster.now + _SETTLING_SECONDS
            if swarm.counting_since == inf and all(each.until < inf for each in shaken):
                swarm.counting_since = swarm.cluster.now

    # Clients

    async def _upset_client(self, episode: Episode, random: Random) -> None:
        swarm, client = self._swarm, self._swarm.client(episode.client)
        if episode.what == "client crash":
            swarm.tally["client crashes"] += 1
            swarm.restart_client(client.name)
        elif episode.what == "cut off":
            await self._cut_off(client, self._absence(episode, random), random.random() < 0.3)
        elif episode.what == "pause":
            client.was_held_up = True
            with client.paused():
                await self._absence(episode, random)
        else:
            await self._stall_tasks(client, episode.size / 1000, random)

    async def _absence(self, episode: Episode, random: Random) -> None:
        """A long one may go on until the tombstones are erased, and the operator has done a job."""
        swarm, seconds = self._swarm, episode.size / 1000
        await swarm.cluster.sleep(seconds)
        if seconds < _LONG_ABSENCE or random.random() < 0.5:
            return
        for _ in range(_LONGEST_WAIT_FOR_ERASURE):
            members = [ledger_of(swarm.replicas[each.address].state) for each in swarm.members()]
            if not any(member.garbage for member in members):
                break
            await swarm.cluster.sleep(1)
        if jobs := [each for each in swarm.script.episodes if each.what in OPERATIONS]:
            await self._operate(random.choice(jobs)._replace(at=swarm.cluster.now), random)

    async def _cut_off(self, client: FallibleClient, until: Awaitable[None], one_way: bool) -> None:
        swarm, began = self._swarm, self._swarm.cluster.now
        swarm.tally["clients cut off"] += 1
        if one_way:
            swarm.deaf[client.name] += 1
            await until
            swarm.deaf[client.name] -= 1
        else:
            await self._partition(frozenset([client.name]), until)
        client.cut_off.append((began, swarm.cluster.now))

    async def _stall_tasks(self, client: FallibleClient, seconds: float, random: Random) -> None:
        """A task stops between two calls, as if it computed, and its client may lose contact."""
        swarm, longest = self._swarm, random.choice((0.05, 1, 5))

        async def drop_out() -> None:
            with swarm.suffering("cut off"):
                await self._cut_off(
                    client, swarm.cluster.sleep(3 * longest * random.random()), False
                )

        async def stall() -> None:
            if random.random() < 0.15:
                with swarm.suffering("stalled tasks"):
                    if random.random() < 0.3:
                        swarm.spawn(drop_out())
                    await swarm.cluster.sleep(longest * random.random())

        client.stall, client.was_held_up = stall, True
        await swarm.cluster.sleep(seconds)
        client.stall = None

    # Replicas and the network

    async def _upset_replicas(self, fault: Fault, seconds: float, random: Random) -> None:
        swarm, brief = self._swarm, min(seconds, _LONGEST_OUTAGE)
        members = [member.address for member in swarm.members()]
        if fault == "crash":
            if len(members) == 1:
                swarm.counting_since = inf
            await self._take_down([random.choice(members)], seconds)
        elif fault == "power cut":
            await self._take_down(list(swarm.replicas), brief)
        elif fault == "partition":
            swarm.tally["partitions"] += 1
            nodes = [*members, *swarm.clients]
            side = frozenset(random.sample(nodes, len(nodes) // 2))
            await self._partition(side, swarm.cluster.sleep(brief))
        else:
            bad = swarm.network_faults.rates = evolve(
                swarm.plan.rates,
                loss=random.choice((0, 0.03, 0.2)),
                duplication=random.choice((0, 0.1, 0.4)),
                lag=random.choice((20, 40, 300)),
                stragglers=random.choice((0, 0.02)),
            )
            await swarm.cluster.sleep(brief)
            if swarm.network_faults.rates is bad:
                swarm.network_faults.rates = swarm.plan.rates

    async def _partition(self, side: frozenset[str], until: Awaitable[None]) -> None:
        self._swarm.network.sides.append(side)
        await until
        self._swarm.network.sides.remove(side)

    async def _take_down(self, addresses: list[str], seconds: float) -> None:
        swarm = self._swarm
        stopped = [swarm.replicas[address] for address in addresses if swarm.replicas[address].up]
        for replica in stopped:
            swarm.stop_replica(replica.address)
        await swarm.cluster.sleep(seconds)
        for replica in stopped:
            if swarm.replicas[replica.address] is replica:
                swarm.start_again(replica.address)

    # What an operator does

    async def _operate(self, episode: Episode, random: Random) -> None:
        swarm, fault = self._swarm, cast(Fault, episode.what)
        if len(self._jobs) > _MOST_WAITING:
            return
        self._jobs.append(episode)
        while self._jobs[0] is not episode:
            await swarm.cluster.sleep(0.1)
        is_lone = fault in ("move", "rolling restart") and len(swarm.members()) == 1
        with swarm.suffering(fault), self._shaking(is_planned=True, restarts_all=is_lone):
            if fault == "rolling restart":
                await self._restart_in_turn(random)
            elif fault == "move":
                await self._move(random)
            else:
                await self._change_members(fault, random)
        self._look_around(random)
        self._jobs.pop(0)

    async def _restart_in_turn(self, random: Random) -> None:
        members, gap = self._swarm.members(), random.choice((0.5, 1.5))
        for member in random.sample(members, len(members)):
            await self._take_down([member.address], 0.5 * random.random())
            await self._swarm.cluster.sleep(gap)

    async def _move(self, random: Random) -> None:
        swarm, members = self._swarm, self._swarm.members()
        movers = random.sample(members, random.choice((1, 1, len(members))))
        if len(movers) > 1:
            swarm.counting_since = inf
        swarm.switched_off.update(member.address for member in movers)
        new = [swarm.cluster.move(member.address) for member in movers]
        swarm.configurations.allow(new, ())
        operator = swarm.connect("operator")
        with swarm.awaiting("operator", f"move({new})"):
            while True:
                began = swarm.cluster.now
                try:
                    await moves.move(operator, new)
                    break
                except (MembershipError, Unavailable):  # a mover is down, or cut off
                    await swarm.cluster.sleep(max(0, began + 1 - swarm.cluster.now))
        operator.crash()
        swarm.tally["members moved"] += len(new)
        await swarm.cluster.sleep(1.5)  # a heartbeat, in which the movers get their timers back

    async def _change_members(self, fault: Fault, random: Random) -> None:
        swarm, old = self._swarm, [member.address for member in self._swarm.members()]
        joining = leaving = random.choice((1, len(old), len(old)))
        if fault == "grow":
            joining, leaving = min(random.randint(1, 2), _MOST_MEMBERS - len(old)), 0
        elif fault == "shrink":
            joining, leaving = 0, min(random.randint(1, 2), len(old) - 1)
        add, remove = self._start_blank(joining), random.sample(old, leaving)
        swarm.configurations.allow(add, [*remove, *swarm.switched_off])
        operator, began = swarm.connect("operator"), swarm.cluster.now
        interloper = swarm.spawn(self._interfere(operator, random))
        try:
            with swarm.awaiting("operator", f"reconfigure(add={add}, remove={remove})"):
                await operator.reconfigure(add=add, remove=remove)
        except MembershipError as error:
            if swarm.is_healthy_since(began) and not swarm.tally["changes abandoned"]:
                raise Broken("availability", f"a safe change was refused: {error}") from error
            swarm.tally["changes refused"] += 1
        except Unavailable:
            if operator.up:
                raise
        interloper.cancel()
        is_announced = operator.up
        operator.crash()
        await settle(swarm)
        if not is_announced:  # the old members may be all that know of the commit
            await self._await_announcement()
        for address in sorted({*old, *add} - {member.address for member in swarm.members()}):
            swarm.network.scheduler.after(random.choice((0, 0, 3)), self._switch_off, address)

    def _start_blank(self, count: int) -> list[str]:
        swarm = self._swarm
        addresses = [swarm.cluster.start_replica() for _ in range(count)]
        for address in addresses:
            swarm.network.clock_rates[address] = 1 + swarm.plan.drift
        return addresses

    async def _interfere(self, operator: FallibleClient, random: Random) -> None:
        """Once the change is proposed, clients read, and the operator's client may die."""
        swarm = self._swarm
        await swarm.until(("proposed", len(swarm.configurations.proposed) + 1))
        self._look_around(random)
        await swarm.sleep(10 * random.random())
        if random.random() < 0.15:
            swarm.tally["changes abandoned"] += 1
            operator.crash()

    async def _await_announcement(self) -> None:
        operator = self._swarm.connect("operator")
        with self._swarm.awaiting("operator", "members()"):
            await operator.members()
        operator.crash()

    def _switch_off(self, address: str) -> None:
        self._swarm.tally["removed replicas switched off"] += 1
        self._swarm.switched_off.add(address)
        self._swarm.cluster.crash(address)

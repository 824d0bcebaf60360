"""Makes membership changes as an operator would, and checks the members that each returns."""

from rla.core import Member, MembershipError, Unavailable
from rla.core.configuration import includes
from rla.transports.memory.nodes import MemoryClient
from rla.verify.simulation.configurations import describe, host
from rla.verify.simulation.failure import Broken
from rla.verify.simulation.plan import MembershipChange
from rla.verify.simulation.world import World


async def administer(world: World) -> None:
    if world.plan.wipe:
        cue, address = world.plan.wipe
        await world.until(cue)
        world.tally["replicas wiped"] += 1
        world.note_milestone(address, "wipe")
        world.cluster.restart(address, wipe=True)
    lists = enumerate(world.plan.administrators, 1)
    for task in [world.spawn(_make_all(world, f"admin{n}", changes)) for n, changes in lists]:
        await task
    await settle(world)
    world.release("proposed", "committed")


async def settle(world: World) -> None:
    """Wait until no member knows of a pending change, even one whose client has crashed."""
    seen = world.configurations
    if not all(includes(seen.latest, proposal) for proposal in seen.proposed):
        await world.sleep(world.plan.rates.lag + 1)  # a proposal may still be in flight
    while pending := _pending(world):
        with world.awaiting("replicas", f"the change to {pending}"):
            await world.cluster.sleep(0.05)


def _pending(world: World) -> str | None:
    for member in world.members():
        view = world.view_at(member.address)
        if view and view.pending and view.committed.unmoved == world.configurations.latest:
            return describe(view.target)
    return None


async def _make_all(world: World, name: str, changes: tuple[MembershipChange, ...]) -> None:
    for change in changes:
        await world.until(change.cue)
        client = world.clients.get(name)
        await _make(world, client if client and client.up else world.connect(name), change)


async def _make(world: World, client: MemoryClient, change: MembershipChange) -> None:
    world.configurations.allow(change.add, change.remove)
    words = [f"+{host(address)}" for address in change.add]
    words += [f"−{host(address)}" for address in change.remove]
    words += [f"{host(address)}×{votes}" for address, votes in change.votes.items()]
    ids = {address: replica.id for address, replica in world.replicas.items()}
    crash = world.spawn(_abandon(world, client)) if change.abandoned else None
    with world.awaiting(client.name, f"reconfigure({' '.join(words)})") as result:
        try:
            members = await client.reconfigure(
                add=change.add, remove=change.remove, votes=change.votes
            )
        except MembershipError:
            world.tally["changes refused"] += 1
            result.append("refused")
        except Unavailable:
            if client.up:
                raise
            result.append("?")
        else:
            _check_outcome(world, change, members, ids)
            _switch_off(world, change)
    if crash:
        crash.cancel()


async def _abandon(world: World, client: MemoryClient) -> None:
    await world.until(("proposed", len(world.configurations.proposed) + 1))
    await world.sleep(4 * world.random.random())
    world.tally["changes abandoned"] += 1
    world.note_milestone(client.name, "down")
    client.crash()


def _check_outcome(
    world: World, change: MembershipChange, members: tuple[Member, ...], ids: dict[str, str]
) -> None:
    """Check that `members` reflect the change, except where another change overrides it."""
    others = [c for changes in world.plan.administrators for c in changes if c is not change]
    found = {member.address: member for member in members}
    wrong = [a for a in change.remove if a in found and not _is_renewed(world, a)]
    for address in change.add:
        joined = address in found and found[address].id == ids[address]
        if not joined and not any(address in other.remove for other in others):
            wrong.append(address)
    for address, votes in change.votes.items():
        contested = _is_renewed(world, address) or any(address in other.votes for other in others)
        if address in found and found[address].votes != votes and not contested:
            wrong.append(address)
    if wrong:
        raise Broken("configurations", f"reconfigure returned without its change to {wrong[0]}")
    if all(members != configuration.listing() for configuration in world.configurations.committed):
        raise Broken("configurations", f"reconfigure returned {sorted(found)}, never committed")


def _is_renewed(world: World, address: str) -> bool:
    """Whether the plan wipes this address's folder, so that a new replica takes the address."""
    return world.plan.wipe is not None and world.plan.wipe[1] == address


def _switch_off(world: World, change: MembershipChange) -> None:
    for address in change.remove if world.plan.switch_off else ():
        if not _is_renewed(world, address) and address not in world.switched_off:
            world.tally["removed replicas switched off"] += 1
            world.switched_off.add(address)
            world.note_milestone(address, "down")
            world.cluster.crash(address)

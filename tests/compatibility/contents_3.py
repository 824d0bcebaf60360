"""What the fixtures hold from data folder format 3 and backup format 4 on: `CASMap`s."""

from rla import adt
from tests.compatibility.contents_2 import DOCUMENT, KEY, TTL, Document, Key

NAMES = ["kv", "kv of documents"]
ERASED_VERSION = 40


async def write_and_erase(client):
    """Before the other fixtures wait for their own tombstones to be erased."""
    kv = adt.CASMap(client, "kv", str, int)
    for value in range(ERASED_VERSION):
        version = await kv.set("erased", value)
    assert version == ERASED_VERSION
    await kv.delete("erased")


async def write(client):
    kv = adt.CASMap(client, "kv", str, int)
    for key in "kept", "kept", "deleted", "touched":
        await kv.set(key, len(key))
    await kv.delete("deleted")
    await kv.touch("touched", TTL)
    await kv.set("expiring", 0, ttl=TTL)

    await adt.CASMap(client, "kv of documents", str, int).set("of a deleted map", 1)
    await client.delete("kv of documents")
    await adt.CASMap(client, "kv of documents", Key, Document).set(KEY, DOCUMENT)


async def check(client):
    kv = adt.CASMap(client, "kv", str, int)
    entries = await kv.entries()
    assert {key: it.value for key, it in entries.items()} == {
        "expiring": 0,
        "kept": 4,
        "touched": 7,
    }
    assert entries["kept"].version >= ERASED_VERSION + 2
    assert await kv.set("kept", 5, if_version=entries["kept"].version) > entries["kept"].version
    assert await kv.set("erased", 0, if_version=0) > ERASED_VERSION
    documents = await adt.CASMap(client, "kv of documents", Key, Document).entries()
    assert [(key, entry.value) for key, entry in documents.items()] == [(KEY, DOCUMENT)]


async def check_after_ttl(client):
    assert list(await adt.CASMap(client, "kv", str, int).entries()) == ["erased", "kept"]

"""An immutable map whose changed copies share most of their memory with it.

A small map is a dict, which is copied whole. A larger one is a hash trie with dicts for leaves.
That needs no compiled code, and leaves nearly all the work to `dict`. docs/architecture.md says why
no library is used.
"""

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import Any, Final, Generic, NoReturn, TypeAlias, TypeVar, overload

K = TypeVar("K")
V = TypeVar("V")

_Node: TypeAlias = "dict[K, V] | tuple[_Node[K, V], ...]"
Entries: TypeAlias = "Mapping[K, V] | PersistentMap[K, V]"

_LEAF: Final = 96  # entries, beyond which a leaf is split
_ENTRY_BYTES: Final = 48  # in a dict, beside the key and the value
_new, _pop, _update = object.__new__, dict.pop, dict.update
_ABSENT: Final = object()
_NO_ENTRIES: Final[Mapping[Any, Any]] = {}
_BITS: Final = 5  # of the hash, for each level
_MASK: Final = (1 << _BITS) - 1

BRANCHES: Final = 1 << _BITS


class PersistentMap(Generic[K, V]):
    """No node is ever changed. The order of iteration is arbitrary, and varies by process.

    Each instance is a `_Small` or a `_Trie`. The methods here work on either.
    """

    __slots__ = ()

    def __new__(cls, entries: Mapping[K, V] = _NO_ENTRIES) -> "PersistentMap[K, V]":
        return dict.__new__(_Small) if len(entries) <= _LEAF else _new(_Trie)

    @property
    def _root(self) -> "_Node[K, V]":
        raise NotImplementedError

    def __len__(self) -> int:
        raise NotImplementedError

    def leaf_of(self, key: object) -> dict[K, V]:
        node, bits = self._root, hash(key)
        while isinstance(node, tuple):
            node, bits = node[bits & _MASK], bits >> _BITS
        return node

    @overload
    def get(self, key: K, /) -> V | None: ...
    @overload
    def get(self, key: K, default: V, /) -> V: ...
    def get(self, key: K, default: V | None = None, /) -> V | None:
        node, bits = self._root, hash(key)
        while isinstance(node, tuple):  # as `leaf_of` does, which would cost one more call
            node, bits = node[bits & _MASK], bits >> _BITS
        return node.get(key, default)

    def __getitem__(self, key: K) -> V:
        return self.leaf_of(key)[key]

    def __contains__(self, key: object) -> bool:
        return key in self.leaf_of(key)

    def set(self, key: K, value: V) -> "PersistentMap[K, V]":
        root, is_new = _replaced(self._root, key, value, hash(key), 0)
        return _of_root(root, len(self) + is_new)

    def delete(self, key: K) -> "PersistentMap[K, V]":
        """The map without `key`, which need not be in it."""
        return self.update({}, [key])

    def update(self, entries: "Entries[K, V]", without: Iterable[K] = ()) -> "PersistentMap[K, V]":
        """The map without some keys, and then with `entries`."""
        if len(entries) == 1 and not without:
            [(key, value)] = entries.items()
            return self.set(key, value)
        root, growth = _updated(self._root, 0, entries, without)
        return _of_root(root, len(self) + growth)

    def unlike(self, other: "PersistentMap[K, V]") -> dict[K, V]:
        """The entries that `other` does not have as they are. Shared parts cost nothing, so for two
        versions of a map this takes time in proportion to the change."""
        found: dict[K, V] = {}
        _find_unlike(self._root, other._root, other, found)
        return found

    def sharing(self, other: "PersistentMap[K, V]", branch: int) -> "PersistentMap[K, V]":
        """An equal map that shares with `other` what they have in common in one of the BRANCHES,
        so that `unlike` can skip it."""
        ours, theirs = self._root, other._root
        if isinstance(ours, dict) or isinstance(theirs, dict):
            return self
        shared = _shared(ours[branch], theirs[branch])
        return _of_root((*ours[:branch], shared, *ours[branch + 1 :]), len(self))

    def bytes_copied(self, changes: int) -> int:
        """About how much memory it stops sharing with a copy in which so many keys change."""
        return _ENTRY_BYTES * min(len(self), changes * _LEAF // 2)

    def leaves(self) -> Iterable[Mapping[K, V]]:
        """The map in small disjoint parts. Two related maps share most of theirs."""
        return _leaves(self._root)

    def __iter__(self) -> Iterator[K]:
        return chain.from_iterable(self.leaves())

    def values(self) -> Iterable[V]:
        return chain.from_iterable([leaf.values() for leaf in self.leaves()])

    def items(self) -> Iterable[tuple[K, V]]:
        return chain.from_iterable([leaf.items() for leaf in self.leaves()])

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, PersistentMap) or len(self) != len(other):
            return False
        return self._root == other._root or not self.unlike(other)

    def __hash__(self) -> int:
        return hash(frozenset(self.items()))

    def __repr__(self) -> str:
        return f"PersistentMap({dict(self.items())!r})"

    def __reduce__(self) -> tuple[object, ...]:
        return PersistentMap, (dict(self.items()),)


class _Trie(PersistentMap[K, V]):
    __slots__ = ("_root", "_size")

    _root: "_Node[K, V]"  # pyright: ignore[reportIncompatibleMethodOverride]
    _size: int

    def __init__(self, entries: Mapping[K, V]) -> None:
        self._root, self._size = _split(dict(entries), 0), len(entries)  # pyright: ignore[reportIncompatibleMethodOverride]

    def __len__(self) -> int:
        return self._size


def _refuse_change(self: object, *arguments: object) -> NoReturn:
    raise TypeError("a PersistentMap cannot be changed")


class _Small(dict[Any, Any], PersistentMap[Any, Any]):
    """It is its own only leaf. So reading it runs no Python code, and a step reads dozens."""

    __slots__ = ()

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = _refuse_change
    __hash__, __repr__ = PersistentMap.__hash__, PersistentMap.__repr__  # type: ignore[assignment]
    __reduce__ = PersistentMap.__reduce__

    @property
    def _root(self) -> dict[Any, Any]:
        return self

    def set(self, key: object, value: object) -> PersistentMap[Any, Any]:
        new = _Small({**self, key: value})
        return new if len(new) <= _LEAF else PersistentMap(new)

    def delete(self, key: object) -> PersistentMap[Any, Any]:
        _pop(new := _Small(self), key, None)
        return new

    def update(self, entries: Any, without: Any = ()) -> PersistentMap[Any, Any]:  # type: ignore[override]
        new = _Small(self)
        for key in without:
            _pop(new, key, None)
        _update(new, entries if isinstance(entries, dict) else entries.items())
        return new if len(new) <= _LEAF else PersistentMap(new)

    def unlike(self, other: PersistentMap[Any, Any]) -> dict[Any, Any]:
        if isinstance(other, dict) and self == other:
            return {}
        theirs = other.get
        return {key: value for key, value in self.items() if theirs(key, _ABSENT) != value}


def _of_root(root: "_Node[K, V]", size: int) -> PersistentMap[K, V]:
    if isinstance(root, dict):
        return _Small(root)
    new: _Trie[K, V] = _new(_Trie)
    new._root, new._size = root, size
    return new


def _leaves(node: "_Node[K, V]") -> Iterator[dict[K, V]]:
    if isinstance(node, dict):
        yield node
    else:
        for child in node:
            yield from _leaves(child)


def _find_unlike(
    ours: "_Node[K, V]", theirs: "_Node[K, V]", other: PersistentMap[K, V], found: dict[K, V]
) -> None:
    if isinstance(ours, tuple):
        for at, child in enumerate(ours):
            twin = theirs[at] if isinstance(theirs, tuple) else theirs
            if child is not twin:
                _find_unlike(child, twin, other, found)
    elif ours != theirs:
        for key, value in ours.items():
            leaf = theirs if isinstance(theirs, dict) else other.leaf_of(key)
            if key not in leaf or leaf[key] != value:
                found[key] = value


def _shared(ours: "_Node[K, V]", theirs: "_Node[K, V]") -> "_Node[K, V]":
    if isinstance(ours, tuple) and isinstance(theirs, tuple):
        return tuple(map(_shared, ours, theirs))
    return theirs if ours == theirs else ours


def _split(leaf: dict[K, V], shift: int) -> "_Node[K, V]":
    if len(leaf) <= _LEAF or shift >= 64:  # keys with equal hashes have to share a leaf
        return leaf
    parts: list[dict[K, V]] = [{} for _ in range(_MASK + 1)]
    for key, value in leaf.items():
        parts[hash(key) >> shift & _MASK][key] = value
    return tuple([_split(part, shift + _BITS) for part in parts])


def _replaced(
    node: "_Node[K, V]", key: K, value: V, bits: int, shift: int
) -> "tuple[_Node[K, V], bool]":
    """The new node, and whether the key is new."""
    if isinstance(node, dict):
        leaf = node.copy()
        leaf[key] = value
        return leaf if len(leaf) <= _LEAF else _split(leaf, shift), len(leaf) > len(node)
    children, at = list(node), bits >> shift & _MASK
    children[at], is_new = _replaced(node[at], key, value, bits, shift + _BITS)
    return tuple(children), is_new


def _updated(
    node: "_Node[K, V]", shift: int, entries: "Entries[K, V]", without: Iterable[K]
) -> "tuple[_Node[K, V], int]":
    """The new node, and how many more entries it has."""
    if isinstance(node, dict):
        leaf = node.copy()
        for key in without:
            leaf.pop(key, None)
        leaf.update(entries if isinstance(entries, dict) else entries.items())
        return leaf if len(leaf) <= _LEAF else _split(leaf, shift), len(leaf) - len(node)
    changes: dict[int, tuple[dict[K, V], list[K]]] = {}
    for key, value in entries.items():
        at = hash(key) >> shift & _MASK
        (changes.get(at) or changes.setdefault(at, ({}, [])))[0][key] = value
    for key in without:
        at = hash(key) >> shift & _MASK
        (changes.get(at) or changes.setdefault(at, ({}, [])))[1].append(key)
    children, growth = list(node), 0
    for at, (added, removed) in changes.items():
        children[at], more = _updated(children[at], shift + _BITS, added, removed)
        growth += more
    return tuple(children) if growth >= 0 else _rejoined(children), growth


def _rejoined(children: "list[_Node[K, V]]") -> "_Node[K, V]":
    """Undoes a split that is no longer needed. Otherwise, in a map whose keys come and go, each
    leaf would some day be split, and stay so at four times the memory."""
    if sum(map(len, children)) <= _LEAF:
        leaves = [child for child in children if isinstance(child, dict)]
        if len(leaves) == len(children):
            return {key: value for leaf in leaves for key, value in leaf.items()}
    return tuple(children)

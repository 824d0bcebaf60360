"""An immutable cache of bounded size."""

from typing import Generic, TypeVar

from rla.core.collections.persistent import PersistentMap
from rla.core.frozen import frozen

K = TypeVar("K")
V = TypeVar("V")


@frozen
class Cache(Generic[K, V]):
    """New entries go to `young`. Once they cost `budget` in all, `young` replaces `old`."""

    budget: int
    spent: int = 0
    young: PersistentMap[K, V] = PersistentMap()
    old: PersistentMap[K, V] = PersistentMap()

    def get(self, key: K) -> V | None:
        found = self.young.get(key)
        return self.old.get(key) if found is None else found

    def put(self, key: K, value: V, cost: int = 1) -> "Cache[K, V]":
        if key in self.young:
            cost = 0
        elif self.spent >= self.budget:
            return Cache(self.budget, cost, PersistentMap({key: value}), self.young)
        return Cache(self.budget, self.spent + cost, self.young.set(key, value), self.old)

    def without(self, key: K, cost: int = 1) -> "Cache[K, V]":
        old = self.old.delete(key) if key in self.old else self.old
        if key in self.young:
            return Cache(self.budget, self.spent - cost, self.young.delete(key), old)
        return Cache(self.budget, self.spent, self.young, old)

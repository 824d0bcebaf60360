"""`evolve` does what `attrs.evolve` does, and what it and `frozen_from` give is frozen."""

from functools import cached_property
from types import SimpleNamespace

import attrs
import pytest

from rla.core.collections.copying import evolve, frozen_from


@attrs.frozen
class Parcel:
    _label: str
    grams: int | None = 0


@attrs.frozen
class Weighed(Parcel):
    is_heavy: bool = attrs.field(init=False)

    def __attrs_post_init__(self):
        object.__setattr__(self, "is_heavy", (self.grams or 0) > 1000)


@attrs.frozen(cache_hash=True)
class Hashed(Parcel):
    pass


@attrs.frozen
class Priced(Parcel):
    @cached_property
    def price(self):
        return self.grams


@attrs.frozen
class Converted(Parcel):
    grams: str = attrs.field(converter=str)


@pytest.mark.parametrize("cls", [Parcel, Weighed, Hashed, Priced, Converted])
@pytest.mark.parametrize("changes", [{}, {"label": "b"}, {"grams": None}])
def test_it_agrees_with_attrs(cls, changes):
    def observed(parcel):
        return type(parcel), parcel, hash(parcel), getattr(parcel, "price", None)

    parcel = cls("a", 2000)
    before = observed(parcel)
    copy = evolve(parcel, **changes)
    assert observed(copy) == observed(attrs.evolve(parcel, **changes))
    assert before == observed(cls("a", 2000))
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        copy.grams = 1


def test_a_field_that_the_class_lacks_is_refused():
    with pytest.raises(AttributeError, match="weight"):
        evolve(Parcel("a"), weight=1)


def test_a_draft_gives_its_attributes_and_is_left_behind():
    draft = SimpleNamespace(label="a", grams=5, scratch=[])
    parcel = frozen_from(draft, Parcel)
    draft.grams = 6
    assert parcel == Parcel("a", 5)
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        parcel.grams = 1

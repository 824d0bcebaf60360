"""`evolve` and `record` do what attrs does, and what they and a `freezer` give is frozen."""

import inspect
from functools import cached_property
from types import SimpleNamespace

import attrs
import pytest

from rla.core.collections.copying import evolve, freezer, record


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
    parcel = freezer(Parcel)(draft)
    draft.grams = 6
    assert parcel == Parcel("a", 5)
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        parcel.grams = 1


@record
class Letter:
    _label: str
    grams: int | None = 0


def test_a_record_is_made_as_a_frozen_instance_is():
    assert inspect.signature(Letter) == inspect.signature(Parcel)
    for letter in Letter("a"), Letter("a", 0), Letter(grams=0, label="a"):
        assert (type(letter), attrs.astuple(letter)) == (Letter, ("a", 0))
        with pytest.raises(attrs.exceptions.FrozenInstanceError):
            letter.grams = 1
    with pytest.raises(TypeError, match=r"Letter.__init__.*label"):
        Letter()


def test_a_subclass_of_a_record_keeps_its_class():
    class Postcard(Letter):
        pass

    assert (type(Postcard("a", 4)), Postcard("a", 4).grams) == (Postcard, 4)

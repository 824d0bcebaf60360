"""`evolve` and `frozen` do what attrs does, and what they and a `freezer` give is frozen."""

import inspect
from functools import cached_property
from types import SimpleNamespace

import attrs
import pytest

from rla.core.frozen import evolve, freezer, frozen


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


@frozen
class Letter:
    _label: str
    grams: int | None = 0


def test_an_instance_is_made_as_attrs_makes_it():
    assert inspect.signature(Letter) == inspect.signature(Parcel)
    for letter in Letter("a"), Letter("a", 0), Letter(grams=0, label="a"):
        assert (type(letter), attrs.astuple(letter)) == (Letter, ("a", 0))
        with pytest.raises(attrs.exceptions.FrozenInstanceError):
            letter.grams = 1
    with pytest.raises(TypeError, match=r"Letter.__init__.*label"):
        Letter()


def test_a_subclass_keeps_its_class():
    class Postcard(Letter):
        pass

    assert (type(Postcard("a", 4)), Postcard("a", 4).grams) == (Postcard, 4)


@pytest.mark.parametrize(
    "options", [{"factory": lambda: 5}, {"default": "5", "converter": int}, {"default": 5}]
)
@pytest.mark.parametrize("kw_only", [False, True])
def test_the_first_instance_and_later_ones_keep_the_options_of_a_field(options, kw_only):
    @frozen
    class Stamp:
        pence: int = attrs.field(kw_only=kw_only, **options)

    assert [Stamp().pence, Stamp().pence, Stamp(pence=6).pence] == [5, 5, 6]
    assert (Stamp.__init__.__code__.co_kwonlyargcount == 1) is kw_only

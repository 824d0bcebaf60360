"""`evolve` does what `attrs.evolve` does."""

import attrs
import pytest

from rla.core.collections.copying import evolve


@attrs.frozen
class Parcel:
    _label: str
    fragile: bool = attrs.field(kw_only=True, default=False)
    grams: int | None = 0
    is_heavy: bool = attrs.field(init=False)

    def __attrs_post_init__(self):
        object.__setattr__(self, "is_heavy", (self.grams or 0) > 1000)


@pytest.mark.parametrize(
    "changes", [{}, {"label": "b"}, {"grams": None}, {"grams": 5, "fragile": False}]
)
def test_it_agrees_with_attrs(changes):
    parcel = Parcel("a", 2000, fragile=True)
    assert evolve(parcel, **changes) == attrs.evolve(parcel, **changes)


@pytest.mark.parametrize("name", ["weight", "_label", "is_heavy"])
def test_what_is_no_argument_of_the_class_is_refused(name):
    with pytest.raises(TypeError, match=name):
        evolve(Parcel("a"), **{name: 1})

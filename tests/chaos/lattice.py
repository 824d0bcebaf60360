"""A lattice whose join the replicas import, since none of them has it built in."""

from rla.adt import LADT
from rla.core import Custom

UNION = Custom("union", frozenset[int], frozenset(), frozenset.union)
UNITED = LADT("United", UNION)
OPTION = ("--lattice", f"{__name__}:UNION")

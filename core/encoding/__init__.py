"""Values and lattice states as bytes, and the descriptions of their types."""

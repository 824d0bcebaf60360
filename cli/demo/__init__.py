"""What `rla demo` does: `story.py` replaces the replicas while `workload.py` uses them."""

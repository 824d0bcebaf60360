"""What fails a run whatever its history says."""

PATIENCE = 45
"""Seconds without progress that count as a stop. No fault lasts a tenth of this."""


class Failure(Exception):
    """Progress stopped, or a replica died on its own."""

"""The replica's state machine, in machine.py, and its parts."""

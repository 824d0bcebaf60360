"""The simulator and the history checker. Every name here is private to rla."""

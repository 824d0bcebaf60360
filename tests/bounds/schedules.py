"""When each client starts, and how long each message takes. Client 0 is the adversary's victim.

Times are in units that are short beside the retry timer, so that nothing is sent twice.
"""

from itertools import product
from random import Random


class Jitter:
    """Clients start at about the same time, and all messages take about as long."""

    def __init__(self, seed):
        self.random = Random(seed)

    def start(self, client):
        return self.random.uniform(0, 1)

    def delay(self, now, client, replica, *, news=False):
        """Of a message in either direction. `news` is one that answers no request."""
        return self.random.uniform(0.5, 1.5)


class Stragglers(Jitter):
    """Clients start one after another, and a few messages take very long."""

    def start(self, client):
        return self.random.uniform(0, client)

    def delay(self, now, client, replica, *, news=False):
        return min(self.random.paretovariate(1) / 4, 50)


class Adversary:
    """Shows the victim its rivals one at a time, so that each costs it as much as it can.

    A round of the victim's takes 2, and always hears from replica 0. Rivals start `gap` apart and
    reach replica 0 at once, which spoils one round. `hold` later they reach the others and finish
    in no time, and the news of that can interrupt another.
    """

    _INSTANT = 0.001

    def __init__(self, first, gap, hold):
        self._first, self._gap, self._hold = first, gap, hold

    def start(self, client):
        return self._first + (client - 1) * self._gap if client else 0

    def delay(self, now, client, replica, *, news=False):
        if client == 0 and not news:
            return 1 if replica else 0.9
        if client == 0 or replica == 0:
            return self._INSTANT
        return max(self._INSTANT, self.start(client) + self._hold - now)


def adversaries():
    choices = product((0.1, 2.1), ((2, 100), (0.5, 0), (2, 0), (2.5, 2.2), (4, 2.2)))
    return [Adversary(first, gap, hold) for first, (gap, hold) in choices]


def schedules(seeds):
    """Two for each seed, and the adversaries."""
    return [kind(seed) for seed in range(seeds) for kind in (Jitter, Stragglers)] + adversaries()

"""What one call cost, and the worst and the mean of many."""

from collections import Counter
from statistics import fmean
from typing import NamedTuple


class Cost:
    def __init__(self):
        self.requests = Counter()  # by round
        self.completed = 0  # the rounds that heard from their quorums
        self.messages = 0  # all that the client sent, and all that replicas sent it

    @property
    def rounds(self):
        return len(self.requests)

    @property
    def interrupted(self):
        return self.rounds - self.completed


class Summary(NamedTuple):
    completed: int
    interrupted: int
    rounds: int
    widest: int  # requests in one round
    messages: int
    mean_rounds: float
    mean_messages: float

    @classmethod
    def of(cls, runs):
        costs = [cost for run in runs for cost in run]
        return cls(
            max(cost.completed for cost in costs),
            max(cost.interrupted for cost in costs),
            max(cost.rounds for cost in costs),
            max(max(cost.requests.values()) for cost in costs),
            max(cost.messages for cost in costs),
            fmean(cost.rounds for cost in costs),
            fmean(cost.messages for cost in costs),
        )

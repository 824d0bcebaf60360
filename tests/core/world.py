"""Processes of the bare core and the messages between them, delivered as a test chooses."""

from typing import Any, NamedTuple

from rla.core import Broadcast, Learn, Process, Send, SetOf, propose, receive


class Letter(NamedTuple):
    sender: str
    to: str
    message: Any


class World:
    def __init__(self, configuration, names):
        self.processes = {name: Process.start(SetOf(int), configuration) for name in names}
        self.mail = []
        self.learnt = {name: [] for name in names}

    def propose(self, name, values=(), configuration=None):
        self.take(name, *propose(self.processes[name], frozenset(values), configuration))

    def deliver(self, letter):
        process, effects = receive(self.processes[letter.to], letter.sender, letter.message)
        self.take(letter.to, process, effects)
        return effects

    def take(self, name, process, effects):
        self.processes[name] = process
        for effect in effects:
            match effect:
                case Send(to, message):
                    self.mail.append(Letter(name, to, message))
                case Broadcast(message):
                    self.mail += [Letter(name, to, message) for to in self.processes if to != name]
                case Learn(state):
                    self.learnt[name].append(state)

    def pick(self, sender, to):
        """Take the newest letter between two processes out of the mail."""
        letter = next(each for each in reversed(self.mail) if each[:2] == (sender, to))
        self.mail.remove(letter)
        return letter

    def answer(self, client, replica):
        """Deliver a client's request, and give the response without delivering it."""
        self.deliver(self.pick(client, replica))
        return self.pick(replica, client)

    def round(self, client, replicas):
        for response in [self.answer(client, replica) for replica in replicas]:
            self.deliver(response)

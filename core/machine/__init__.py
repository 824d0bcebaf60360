"""What the three state machines share: the client, the replica and the node.

Each is an immutable value with one method, `step(event)`, which returns the next value and a tuple
of effects. A machine reads no clock and opens no socket or file. A transport does that: it carries
out the effects, and reports what happens as events.

    events.py, effects.py   what a transport tells a machine, and what it is told to do
    message.py, calls.py    what passes through a transport: messages, and users' calls
    timers.py, backoff.py   every timer that a machine sets, and when to try again
    address.py, names.py    the forms of addresses and of names
    errors.py               errors that leave an update's outcome unknown
    pending_calls.py        calls that a blocking client has yet to run

The unions of events and of effects are public and closed: transports match them exhaustively.
"""

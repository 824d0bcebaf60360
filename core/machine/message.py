"""What one state machine sends to another."""


class Message:
    """What a transport carries. Its fields are private: `rla.transports.encode` makes it bytes."""

    __slots__ = ()

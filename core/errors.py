"""Every error that rla raises on purpose."""


class RlaError(Exception):
    """The base of every error that rla raises on purpose."""


class InvalidValue(RlaError, ValueError, TypeError):
    """A value, type, name or address that rla cannot accept. Nothing was sent."""


class LimitExceeded(RlaError, ValueError):
    """Something is larger than one of the stated limits."""


class TypeMismatch(RlaError, TypeError):
    """The name belongs to an object of another type. That object is unharmed."""


class UnknownLattice(RlaError):
    """Too few replicas have registered the custom lattice that the object uses."""


class LawViolation(RlaError, AssertionError):
    """A lattice or a quorum system breaks a law that the protocol relies on."""


class Unavailable(RlaError, TimeoutError):
    """No quorum answered in time, or the client was closed. An update may still take effect."""


class TimedOut(Unavailable):
    """A wait that the caller gave a `timeout` has lasted that long. The cluster may be well."""


class Conflict(RlaError):
    """A key is not at the version that the call required. The call had no effect."""


class LeaseLost(RlaError):
    """The holder of a lock can no longer be sure of it, and another may take it or have it."""


class MembershipError(RlaError):
    """A cluster was not formed, changed or joined, because that would have been unsafe."""


class ProtocolError(RlaError):
    """A peer sent something that no correct peer sends. Close the connection it came on."""


class StorageError(RlaError):
    """A data folder or a backup cannot be used."""

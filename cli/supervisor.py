"""The parent of the command that `rla lock` runs. It exits once all that the command started has.

This is a program of its own, in a session of its own, so that it goes on when `rla` is killed or
frozen. It starts while the lock is held, and so imports little, and nothing of rla.

On Linux it is a subreaper: a descendant whose parent ends becomes its child, whatever group or
session that descendant is in. So when it has no child, nothing of the command is left. Elsewhere it
reaches only the command's process group.

`rla` writes orders to one pipe, a line each. If that pipe ends, `rla` was killed.

    until TIME      stop the job at this time on the monotonic clock, unless told another
    run HEX         the command's arguments, with NUL between them
    signal NUMBER   send this to the command's group

The supervisor writes one report to another pipe, just before it exits.

    exited CODE     the command ended in time. The code is as a shell gives it
    stopped         the time ran out first
    failed ERRNO    the command could not be run
"""

import os
import select
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, suppress

FORWARDED = (
    signal.SIGHUP,
    signal.SIGINT,
    signal.SIGQUIT,
    signal.SIGTERM,
    signal.SIGUSR1,
    signal.SIGUSR2,
    signal.SIGWINCH,
)
_PR_SET_CHILD_SUBREAPER = 36
_PIDFD_OPEN, _PIDFD_SEND_SIGNAL = 434, 424
_POLL_SECONDS = 0.01  # nothing tells of the end of another's children
_WARNING_SECONDS = 5
_WARNING = "warning: waiting for processes of the command that rla cannot kill"


def heeded(*numbers: int) -> list[int]:
    """Signals that are ignored, as under nohup, stay ignored in the command."""
    return [number for number in numbers if signal.getsignal(number) != signal.SIG_IGN]


class _Inbox:
    """What `rla` has ordered so far, and the signals that this process has received."""

    def __init__(self, orders: int) -> None:
        self.command: list[bytes] = []
        self.deadline = float("inf")  # 0 once the job is to stop
        self.signals: list[int] = []  # yet to be forwarded
        self.is_abandoned = False
        self._orders, self._partial_line = orders, b""
        self._wakeups, writer = os.pipe()
        os.set_blocking(writer, False)
        signal.set_wakeup_fd(writer, warn_on_full_buffer=False)
        for number in heeded(*FORWARDED):  # a command may take its parent for `rla`
            signal.signal(number, lambda received, _: self.signals.append(received))
        signal.signal(signal.SIGCHLD, lambda *_: None)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGCHLD])
        self._poller = select.poll()
        self._poller.register(orders, select.POLLIN)
        self._poller.register(self._wakeups, select.POLLIN)

    def wait(self, seconds: float) -> None:
        """Returns early for an order, a signal or the end of a child."""
        for descriptor, _ in self._poller.poll(1000 * min(max(seconds, 0), 3600)):
            data = os.read(descriptor, 1 << 16)
            if descriptor == self._orders:
                self._receive(data)

    def _receive(self, data: bytes) -> None:
        if not data:
            self.is_abandoned, self.deadline = True, 0.0
            self._poller.unregister(self._orders)
        *lines, self._partial_line = (self._partial_line + data).split(b"\n")
        for line in lines:
            verb, _, argument = line.decode().partition(" ")
            if verb == "until":
                self.deadline = float(argument)
            elif verb == "run":
                self.command = bytes.fromhex(argument).split(b"\0")
            else:
                self.signals.append(int(argument))


class _Watchdog:
    """Kills the command's group if this process dies without having dismissed it."""

    def __init__(self, pipe: int) -> None:
        self._pipe, self._is_dismissed = pipe, False

    def watch_me(self) -> None:
        """Called in the child, so that the command never runs unwatched."""
        os.write(self._pipe, b"%d\n" % os.getpid())

    def dismiss(self) -> None:
        if not self._is_dismissed:
            self._is_dismissed = True
            with suppress(BrokenPipeError):
                os.write(self._pipe, b"\n\n")  # two, in case no id was written


class _Job:
    """The command and its descendants."""

    def __init__(self, command: list[bytes], watchdog: _Watchdog) -> None:
        self.code: int | None = None  # the command's, once it has been reaped
        self._watchdog, self._is_subreaper = watchdog, _become_subreaper()
        # In a session of its own, since a mere background group could not read the terminal.
        self._process = subprocess.Popen(
            command, start_new_session=True, close_fds=False, preexec_fn=watchdog.watch_me
        )
        self.group = self._process.pid

    def reap(self) -> bool:
        """Collects the children that have ended, and gives whether any is left."""
        try:
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                if ended[0] == self._process.pid and self.code is None:
                    code = self._process.returncode = os.waitstatus_to_exitcode(ended[1])
                    self.code = code if code >= 0 else 128 - code
        except ChildProcessError:
            return False
        if self.code is not None and not _signal_group(self.group, 0):
            self._watchdog.dismiss()  # the group's id may now be given to a stranger
        return True

    def is_running(self) -> bool:
        return self.reap() or (not self._is_subreaper and _signal_group(self.group, 0))

    def signal(self, number: int) -> None:
        if self._is_subreaper:
            _signal_descendants(number)
        else:
            _signal_group(self.group, number)


def _become_subreaper() -> bool:
    """Gives whether it did. It would be of no use without a /proc that lists our children."""
    with suppress(ImportError, OSError):
        me = str(os.getpid())
        # The /proc of another pid namespace would give the numbers of other processes.
        if os.readlink("/proc/self") == me and os.path.exists(f"/proc/{me}/task/{me}/children"):
            import ctypes

            arguments = map(ctypes.c_ulong, (1, 0, 0, 0))
            return bool(ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, *arguments) == 0)
    return False


def _signal_descendants(number: int) -> None:
    """Once each. It may miss a process that is being forked."""
    # A walk misses a process whose parent ends meanwhile. The next finds it among our own children.
    descendants = list(dict.fromkeys([*_descendants(), *_descendants()]))
    # Our children get it by group, which no fork can outrun. Such a group is in a session that the
    # job made, and so holds no stranger, and a child keeps its id from reuse until we reap it.
    # The newest come first, as they may be about to fork and exit.
    groups = dict.fromkeys(map(os.getpgid, reversed(_children(os.getpid()))))
    for group in groups if number == signal.SIGKILL else ():  # at once, as it will be sent again
        _signal_group(group, number)
    # The id of a deeper process may be reused at any time, so a pidfd pins the one that is checked.
    # Where there are no pidfds, that process is reached once it has become our child. All are
    # checked before any is signalled, since the check goes through their ancestors.
    with ExitStack() as stack:
        pinned = []
        for pid in descendants:
            with suppress(OSError):
                stack.callback(os.close, pidfd := _system_call(_PIDFD_OPEN, pid, 0))
                pinned += [pidfd] if os.getpgid(pid) not in groups and _is_descendant(pid) else []
        for pidfd in pinned:
            with suppress(OSError):
                _system_call(_PIDFD_SEND_SIGNAL, pidfd, number, 0, 0)
    for group in groups if number != signal.SIGKILL else ():
        _signal_group(group, number)


def _system_call(*arguments: int) -> int:
    """By number, since some builds of Python, such as conda-forge's, lack the calls for pidfds."""
    import ctypes

    result: int = ctypes.CDLL(None, use_errno=True).syscall(*map(ctypes.c_long, arguments))
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def _descendants() -> list[int]:
    descendants = _children(os.getpid())
    for pid in descendants:
        descendants.extend(_children(pid))
    return descendants


def _children(pid: int) -> list[int]:
    children: list[int] = []
    with suppress(OSError):  # it has ended
        for thread in os.listdir(f"/proc/{pid}/task"):
            with suppress(OSError), open(f"/proc/{pid}/task/{thread}/children", "rb") as file:
                children += map(int, file.read().split())
    return children


def _is_descendant(pid: int) -> bool:
    while pid not in (0, os.getpid()):
        with open(f"/proc/{pid}/stat", "rb") as file:
            pid = int(file.read().rpartition(b")")[2].split()[1])
    return pid != 0


def _signal_group(group: int, number: int) -> bool:
    """Whether any process was there to take it."""
    try:
        os.killpg(group, number)
    except (ProcessLookupError, PermissionError):
        return False
    return True


def _supervise(inbox: _Inbox, watchdog: _Watchdog, grace: float) -> str:
    """Gives the report."""
    while inbox.deadline and not inbox.command:
        inbox.wait(float("inf"))
    if time.monotonic() >= inbox.deadline:
        return "stopped"
    try:
        job = _Job(inbox.command, watchdog)
    except OSError as error:
        return f"failed {error.errno}"
    while job.code is None and time.monotonic() < inbox.deadline:
        while inbox.signals:
            _signal_group(job.group, inbox.signals.pop(0))
        inbox.wait(inbox.deadline - time.monotonic())
        job.reap()
    report = "stopped" if job.code is None else f"exited {job.code}"
    _stop(job, inbox, grace)
    return report


def _stop(job: _Job, inbox: _Inbox, grace: float) -> None:
    kill_at = time.monotonic() + grace
    if not inbox.is_abandoned:
        job.signal(signal.SIGTERM)
    while job.is_running() and not inbox.is_abandoned and time.monotonic() < kill_at:
        inbox.wait(min(_POLL_SECONDS, kill_at - time.monotonic()))
    is_running, warn_at = job.is_running(), time.monotonic() + _WARNING_SECONDS
    while is_running:
        job.signal(signal.SIGKILL)
        if time.monotonic() > warn_at:
            warn_at = float("inf")
            with suppress(OSError):
                os.write(2, f"{_WARNING}: {_children(os.getpid()) or [job.group]}\n".encode())
        inbox.wait(_POLL_SECONDS)
        is_running = job.reap()  # only children, since nobody may ever reap another's zombie


def _main() -> None:
    orders, reports, to_watchdog = descriptors = [int(each) for each in sys.argv[1:4]]
    for descriptor in descriptors:
        os.set_inheritable(descriptor, False)
    watchdog = _Watchdog(to_watchdog)
    report = _supervise(_Inbox(orders), watchdog, grace=float(sys.argv[4]))
    watchdog.dismiss()
    with suppress(BrokenPipeError):
        os.write(reports, report.encode())


if __name__ == "__main__":
    _main()

"""A job with every kind of descendant that is hard to stop. Its argument is a file.

All of them ignore SIGTERM, and share one `flock` on that file, which is free only when all have
ended. Once all run, the job prints a line, and exits when its stdin ends. If nothing stops the
descendants, they end when the file is removed.
"""

import fcntl
import os
import signal
import sys
import threading
import time

FILE = sys.argv[1]
started, starting = os.pipe()


def spawn(*steps):
    if not os.fork():
        try:
            for step in steps:
                step()
        finally:
            os._exit(0)


def ready():
    os.close(starting)


def linger():
    while os.path.exists(FILE):
        time.sleep(0.2)


def orphan():
    if os.fork():
        os._exit(0)


def nest():
    for _ in range(5):
        os.setsid()
        if os.fork():
            return


def spawn_from_a_thread():
    def work():
        spawn(os.setsid, ready, linger)
        ready()
        linger()

    (thread := threading.Thread(target=work)).start()
    thread.join()


def once_told_to_stop():
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    ready()
    while os.path.exists(FILE) and not signal.sigtimedwait([signal.SIGTERM], 0.2):
        pass


def flee():
    """As fast as it can, to a new process in a new session."""
    while os.path.exists(FILE):
        orphan()
        os.setsid()


def replace_children():
    while os.path.exists(FILE):
        spawn(os.setsid, linger)
        os.wait()


fcntl.flock(os.open(FILE, os.O_RDONLY), fcntl.LOCK_EX)
signal.signal(signal.SIGTERM, signal.SIG_IGN)
spawn(ready, linger)
spawn(os.setpgrp, ready, linger)  # as under `timeout`
spawn(os.setsid, orphan, ready, linger)  # a daemon
spawn(nest, ready, linger)
spawn(spawn_from_a_thread)
spawn(os.setsid, ready, replace_children)
spawn(os.setsid, once_told_to_stop, flee)
ready()
os.read(started, 1)
print("running", flush=True)
sys.stdin.read()

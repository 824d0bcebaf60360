"""A WSGI application with a blocking client at module level, for test_gunicorn.py."""

import os

if os.environ.get("PATCH_FIRST"):
    from gevent import monkey

    monkey.patch_all()

from rla.adt.blocking import AbortFlag, Counter
from rla.core.cluster.protocol.calls import NewToken
from rla.transports.blocking import connect

client = connect()
hits, gate = Counter(client, os.environ["COUNTER"]), AbortFlag(client, os.environ["COUNTER"] + "!")
hits.add(1000)  # so the master has connections and a thread when it forks


def application(request, respond):
    match request["PATH_INFO"]:
        case "/wait":
            gate.wait_until(lambda is_open: is_open or hits.add(100), timeout=30)
        case "/open":
            gate.abort()
        case _:
            hits.add(1)
    identity = client.run(client.submit(NewToken())).partition(".")[0]
    respond("200 OK", [])
    return [f"{os.getpid()} {identity}".encode()]

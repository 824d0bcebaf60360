"""The blocking client, shared by a pool of threads.

python with_threads.py HOST:PORT...
"""

import sys
from concurrent.futures import ThreadPoolExecutor

from rla.adt import AbortFlag, Counter
from rla.core import Unavailable
from rla.transports.blocking import connect

with connect(sys.argv[1:]) as client, ThreadPoolExecutor(8) as pool:
    served = Counter(client, "threads/served")
    goal = client.run(served.read(), timeout=10) + 100

    def serve_request() -> None:
        client.run(served.add(1), timeout=10)

    requests = [pool.submit(serve_request) for _ in range(100)]
    for total in client.iterate(served.watch(), timeout=10):
        if total >= goal:
            print("served:", total)
            break
    for request in requests:
        request.result()

    try:
        client.run(AbortFlag(client, "threads/stop").wait(), timeout=0.1)
    except Unavailable:
        print("nobody asked us to stop")

"""The blocking client, made at module level and shared by a pool of threads.

python with_threads.py HOST:PORT...     (or set RLA_CLUSTER)
"""

import sys
from concurrent.futures import ThreadPoolExecutor

from rla.adt.blocking import AbortFlag, Counter
from rla.transports.blocking import TimedOut, connect

client = connect(sys.argv[1:] or None)
served = Counter(client, "threads/served")


def serve_request() -> None:
    served.add(1)


goal = served.read() + 100
with ThreadPoolExecutor(8) as pool:
    requests = [pool.submit(serve_request) for _ in range(100)]
    for total in served.watch(timeout=10):
        if total >= goal:
            print("served:", total)
            break
    for request in requests:
        request.result()

try:
    AbortFlag(client, "threads/stop").wait(timeout=0.1)
except TimedOut:
    print("nobody asked us to stop")
client.close()

"""The hooks of Patroni's behave suite, with a controller for rla beside those for its own stores.

behave_suite.py makes this the suite's environment.py, and renames the original to upstream.py.
"""

import os
from pathlib import Path

from features.upstream import *  # noqa: F403 (behave looks for the hooks here)
from features.upstream import AbstractDcsController
from rla_patroni.rla import MAP_NAME

from rla.adt.blocking import CASMap
from trials.replicas import Replicas


class RlaController(AbstractDcsController):
    """The suite finds this as a subclass, under the name "rla"."""

    def __init__(self, context):
        super().__init__(context, mktemp=False)

    def start(self):
        # The suite skips its outages unless there is a `_handle`.
        self._handle = self._replicas = Replicas(Path.cwd().parent).__enter__()
        self._keys = CASMap(self._replicas.client, MAP_NAME, str, str)
        settings = {"hosts": ",".join(self._replicas.addresses), **self._replicas.client_files}
        os.environ.update({f"PATRONI_RLA_{name.upper()}": it for name, it in settings.items()})

    _start = start

    def stop(self):
        self._replicas.__exit__()

    def start_outage(self):
        self._replicas.freeze()

    def stop_outage(self):
        self._replicas.thaw()

    def query(self, key, scope="batman", group=None):
        return self._keys.get(self.path(key, scope, group))

    def cleanup_service_tree(self):
        for key in self._keys.entries():
            self._keys.delete(key)

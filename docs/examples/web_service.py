"""A FastAPI service whose workers share feature flags and revoked tokens.

    RLA_CLUSTER=127.0.0.1:7401 uvicorn web_service:app --workers 2

A flag may lag for a moment, so each worker keeps a copy that it updates by watching. A revocation
may not, so each request asks the cluster: once the PUT has returned, no worker accepts the token.
Nothing here authenticates the two kinds of change: put them behind your own access control.
"""

import asyncio
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated

from fastapi import Depends, FastAPI, Header, HTTPException, Query, Request
from fastapi.responses import JSONResponse
from pydantic import BaseModel

from rla.adt import Map
from rla.core import Unavailable
from rla.transports import Client
from rla.transports.asyncio import connect


class Flag(BaseModel):
    enabled: bool
    note: str = ""


class Shared:
    """One for each worker."""

    def __init__(self, client: Client) -> None:
        self.flags = Map(client, "web/flags", str, Flag)
        self.revoked = Map(client, "web/revoked", str, bool)
        self.cached: dict[str, Flag] = {}
        self.loaded = asyncio.Event()

    async def follow_flags(self) -> None:
        changes = self.flags.changes()
        while True:
            try:
                change = await anext(changes)
            except Unavailable:  # keep the last flags; the iterator goes on where it was
                await asyncio.sleep(1)
                continue
            self.cached.update(change.set)
            for name in change.deleted:
                del self.cached[name]
            self.loaded.set()


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[None]:
    async with connect(timeout=2) as client, asyncio.TaskGroup() as tasks:
        app.state.shared = shared = Shared(client)
        following = tasks.create_task(shared.follow_flags())
        async with asyncio.timeout(10):  # with no cluster, fail to start rather than hang
            await shared.loaded.wait()
        yield
        following.cancel()


async def shared_by(request: Request) -> Shared:
    shared: Shared = request.app.state.shared
    return shared


app = FastAPI(lifespan=lifespan)
State = Annotated[Shared, Depends(shared_by)]


@app.exception_handler(Unavailable)
async def without_a_quorum(request: Request, error: Unavailable) -> JSONResponse:
    """No token is accepted while the revocations cannot be read."""
    return JSONResponse({"detail": "try again later"}, 503)


@app.get("/features")
async def features(shared: State, token: Annotated[str, Header()]) -> dict[str, object]:
    if await shared.revoked.get(token):
        raise HTTPException(401, "this token is revoked")
    enabled = sorted(name for name, flag in shared.cached.items() if flag.enabled)
    return {"enabled": enabled, "worker": os.getpid()}


@app.put("/flags/{name}", status_code=204)
async def set_flag(shared: State, name: str, flag: Flag) -> None:
    await shared.flags.set(name, flag)


@app.delete("/flags/{name}", status_code=204)
async def delete_flag(shared: State, name: str) -> None:
    await shared.flags.delete(name)


@app.put("/revoked/{token}", status_code=204)
async def revoke(shared: State, token: str, ttl: Annotated[float, Query(gt=0, le=86400)]) -> None:
    """`ttl` is what is left of the token's life. After that the entry goes by itself."""
    await shared.revoked.set(token, True, ttl)

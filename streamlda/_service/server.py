"""Starting and stopping the service."""

import asyncio
import os
import socket
import sqlite3
import sys
import warnings
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from streamlda._common import extra, printable, warn
from streamlda._files.locks import claim, locked
from streamlda._service.model import Model
from streamlda._service.store import Store

with extra("serve"):
    import uvicorn
    from fastapi import FastAPI

    from streamlda._service.guard import is_loopback
    from streamlda._service.routes import Routes

COPY_SECONDS = 1.0


def create_app(model: Model, token: str | None) -> FastAPI:
    routes = Routes(model, token)

    async def copy_out() -> None:
        try:
            await asyncio.wrap_future(routes.writer.submit(model.copy_out))
        except (OSError, sqlite3.Error) as error:
            warn(f"the state file is out of date, though the store is not: {error}", RuntimeWarning)

    async def keep_copying() -> None:
        while True:
            await copy_out()
            await asyncio.sleep(COPY_SECONDS)

    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        copying = asyncio.create_task(keep_copying())
        yield
        copying.cancel()
        await copy_out()
        routes.writer.submit(model.store.db.close).result()

    # The interactive docs would load scripts from another site.
    app = FastAPI(lifespan=lifespan, openapi_url=None, redirect_slashes=False)
    routes.add_to(app)
    return app


def run(app: FastAPI, listener: socket.socket) -> None:
    # Replies say what was ignored. Logging clients' column names would have no bound.
    warnings.filterwarnings("ignore", category=UserWarning)
    sys.setswitchinterval(0.0005)  # a query waits this long for a busy writer, each time it waits
    config = uvicorn.Config(
        app,
        log_level="warning",
        access_log=False,
        proxy_headers=False,
        timeout_graceful_shutdown=10,
    )
    try:
        uvicorn.Server(config).run([listener])
    except KeyboardInterrupt:  # raised again once the server has stopped cleanly
        return


def serve(state: str, port: int, host: str) -> None:
    token = os.environ.get("STREAMLDA_TOKEN", "").strip()
    if not token and not is_loopback(host):
        raise ValueError(f"--host {host} is not a loopback address, so STREAMLDA_TOKEN must be set")
    if not os.path.isdir(os.path.dirname(os.path.realpath(state))):
        raise ValueError(f"{state}: its folder does not exist")
    with locked(state):
        hold = claim(state)
    try:
        listener = socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET, backlog=2048
        )
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        try:
            model = Model(Store(state))
        except sqlite3.Error as error:
            raise ValueError(f"{state}.db cannot be used as the store: {error}") from None
        address = f"[{host}]" if ":" in host else host
        print(
            f"serving {printable(state)} on http://{address}:{listener.getsockname()[1]}",
            file=sys.stderr,
            flush=True,
        )
        run(create_app(model, token), listener)
    finally:
        hold.release()

"""One-row `/predict` against an empty FastAPI route in the same server, on loopback.

The load comes from a bare socket client on one connection for latency, and eight for throughput.
"""

import json
import multiprocessing
import selectors
import socket
import tempfile
import time

import numpy as np
from timing import HEADER, Result, gaussian_classes

from streamlda import Accumulator
from streamlda._service.model import Model
from streamlda._service.server import create_app, run
from streamlda._service.store import Store

NAMES = [f"x{j}" for j in range(16)]


def serve(listener, state):
    app = create_app(Model(Store(state)), None)

    @app.post("/empty")
    async def empty():
        return {}

    app.router.routes.insert(0, app.router.routes.pop())  # so that it is matched first
    run(app, listener)


def request(path, document):
    body = json.dumps(document).encode()
    head = (
        f"POST {path} HTTP/1.1\r\nHost: localhost\r\nContent-Type: "
        f"application/json\r\nContent-Length: {len(body)}\r\n\r\n"
    )
    return head.encode() + body


def load(address, message, seconds, connections=1):
    """Each reply's latency, with every connection sending again as soon as it is answered."""
    selector, latencies, end = selectors.DefaultSelector(), [], time.perf_counter() + seconds
    for _ in range(connections):
        connection = socket.create_connection(address)
        selector.register(connection, selectors.EVENT_READ, [time.perf_counter(), b""])
        connection.sendall(message)
    while selector.get_map():
        for key, _ in selector.select():
            key.data[1] += key.fileobj.recv(2**16) or exit("the server closed the connection")
            if key.data[1].endswith(b"}"):
                assert key.data[1].startswith(b"HTTP/1.1 200"), key.data[1]
                latencies.append(time.perf_counter() - key.data[0])
                key.data[:] = time.perf_counter(), b""
                if key.data[0] < end:
                    key.fileobj.sendall(message)
                else:
                    selector.unregister(key.fileobj).fileobj.close()
    return np.array(latencies)


def main(state):
    X, y = gaussian_classes(100_000, 16, 3)
    Accumulator(NAMES).update(X, y).save(state)
    rows = [dict(zip(NAMES, row, strict=True)) for row in X.round(6).tolist()]
    query = {"rows": [rows[0] | {"x3": None}]}
    predict, empty = request("/predict", query), request("/empty", query)
    writes = {
        f"batches of {n:,} rows, back to back": request(
            "/batches", {"rows": rows[:n], "labels": y[:n].tolist()}
        )
        for n in (100, 100_000)
    }
    del rows
    context, listener = multiprocessing.get_context("spawn"), socket.create_server(("127.0.0.1", 0))
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    server, address = (
        context.Process(target=serve, args=(listener, state), daemon=True),
        listener.getsockname(),
    )
    server.start()
    load(address, next(iter(writes.values())), 0)
    rates = np.max(
        [[len(load(address, message, 2, 8)) / 2 for message in (predict, empty)] for _ in range(5)],
        axis=0,
    )
    print(HEADER, Result("one-row `/predict`", "an empty JSON route", *1 / rates, 0.7), sep="\n")
    print("\n| writes going on | p50 | p99 | rows written a second |\n|---|---|---|---|")
    with context.Pool(1) as pool:
        pool.apply(time.sleep, [0])
        for (name, message), size in zip(
            {"none": None, **writes}.items(), (0, 100, 100_000), strict=True
        ):
            writing = message and pool.apply_async(load, (address, message, 10))
            p50, p99 = np.percentile(load(address, predict, 10), [50, 99]) * 1e3
            print(
                f"| {name} | {p50:.2f} ms | {p99:.1f} ms | "
                f"{size / writing.get().mean() if writing else 0:,.0f} |"
            )
    server.terminate()
    server.join()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(f"{folder}/state")

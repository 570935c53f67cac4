"""Running the real command, and the real server on loopback."""

import os
import re
import subprocess
import sys
import time
from contextlib import contextmanager

import httpx

COMMAND = [sys.executable, "-m", "streamlda"]


def start(*arguments, **options):
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    return subprocess.Popen([*COMMAND, *map(str, arguments)], bufsize=0, **pipes | options)


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)


@contextmanager
def server(state, token="", **options):
    """A client for a server of its own, with the server's `process`."""
    environment = os.environ | {"STREAMLDA_TOKEN": token}
    with start("serve", state, "--port", 0, env=environment, **options) as process:
        try:
            said = b""
            while not (address := re.search(rb"http://127\.0\.0\.1:\d+", said)):
                line = process.stderr.readline()
                assert line, said
                said += line
            with httpx.Client(base_url=address[0].decode(), timeout=120, trust_env=False) as client:
                client.process = process
                yield client
        finally:
            process.terminate()
        assert b"Traceback" not in process.stderr.read()

"""A real Dask scheduler and workers on loopback, each in a process of its own."""

import json
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

from tests.edge.live.helpers import wait_for


@contextmanager
def _dask(*arguments):
    command = [sys.executable, "-m", "dask", *map(str, arguments), "--host", "127.0.0.1", "--no-dashboard"]
    command += ["--dashboard-address", "127.0.0.1:0"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def dask_cluster(folder):
    """Two workers without nannies, so that one which is killed stays dead."""
    from distributed import Client

    contact = folder / "scheduler.json"
    with ExitStack() as stack:
        scheduler = stack.enter_context(_dask("scheduler", "--port", 0, "--scheduler-file", contact))
        wait_for(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"))
        address = json.loads(contact.read_text())["address"]
        options = ("--nthreads", 1, "--no-nanny", "--local-directory", folder)
        workers = {
            name: stack.enter_context(_dask("worker", address, "--name", name, *options)) for name in "ab"
        }
        client = stack.enter_context(Client(address, set_as_default=False))
        client.wait_for_workers(2, timeout=120)

        def kill_a_busy_worker():
            def busy():
                names = client.scheduler_info()["workers"]
                return [names[at]["name"] for at, jobs in client.processing().items() if jobs]

            found = []
            wait_for(lambda: found.extend(busy()) or found)
            workers[found[0]].kill()

        yield SimpleNamespace(address=address, scheduler=scheduler, kill_a_busy_worker=kill_a_busy_worker)

"""One lasso in two processes under `jax.distributed`, each of which holds half of the rows.

Run `python examples/two_processes.py`. It starts both processes on this machine, and listens on loopback only.
"""

import argparse
import ipaddress
import socket
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import agdjax

PROCESSES, SECONDS, WEIGHT = 2, 150, 3.0


def rows_of(process):
    random = np.random.default_rng(process)
    return random.standard_normal((48, 40)), random.standard_normal(48)


@jax.jit
def solve(a, b):
    return agdjax.minimize(lambda x: jnp.sum((a @ x - b) ** 2) / 2, jnp.zeros(40), prox=agdjax.prox.l1(WEIGHT))


def work(process, address):
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        address,
        PROCESSES,
        process,
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
        initialization_timeout=60,
        shutdown_timeout_seconds=60,
    )
    mesh = jax.make_mesh((jax.device_count(),), ("rows",))
    a, b = (jax.make_array_from_process_local_data(NamedSharding(mesh, P("rows")), part) for part in rows_of(process))
    with jax.set_mesh(mesh):
        result = solve(a, b)
    assert result.success
    x = np.asarray(result.x)
    jax.distributed.shutdown()

    if process == 0:
        alone = solve(*map(np.concatenate, zip(*map(rows_of, range(PROCESSES)), strict=True)))
        np.testing.assert_allclose(x, alone.x, atol=1e-8)
        print(f"Two processes agree with one, to {np.abs(x - np.asarray(alone.x)).max():.0e}.")


def host_name_is_loopback():
    """JAX's CPU collectives listen on the address of the host's name, and no public option moves them."""
    try:
        addresses = socket.getaddrinfo(socket.gethostname(), None)
    except socket.gaierror:
        return False
    return all(ipaddress.ip_address(entry[4][0]).is_loopback for entry in addresses)


def launch():
    if not host_name_is_loopback():
        sys.exit("The workers would listen beyond loopback. Run this where the host's name resolves to 127.0.0.1.")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, __file__, "--address", address, "--process"]
    workers = [subprocess.Popen([*command, str(process)]) for process in range(PROCESSES)]
    deadline = time.monotonic() + SECONDS
    try:
        sys.exit(any(worker.wait(deadline - time.monotonic()) for worker in workers))
    finally:
        for worker in workers:
            worker.kill()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--process", type=int, help="be this worker, instead of starting both")
    parser.add_argument("--address", help="the coordinator's host:port")
    options = parser.parse_args()
    if options.process is None:
        launch()
    else:
        work(options.process, options.address)

"""A fleet on two processes, each of which feeds only its own streams.

With no arguments it starts both on this machine. On a cluster, run it on each host with that host's
number and the address of host 0: python two_hosts.py 0 HOST:PORT
"""

import socket
import subprocess
import sys

import jax
import numpy as np

import jaxdrift as jd


def host(number, coordinator):
    # Without a bind address, the coordinator listens on every interface.
    jax.distributed.initialize(coordinator, 2, number, coordinator_bind_address=coordinator)
    mesh = jax.make_mesh((jax.device_count(),), ("devices",))

    own = np.random.default_rng(number).normal(size=(1100, 10 + number))
    own[1050:, 3] += 4
    detector = jd.calibrate(jd.LevelSpread(), own[:1000], run_length=1_000_000, mesh=mesh)
    changed = jd.run(detector, own[1000:], mesh=mesh).drift.any(axis=0).sum()

    # A test takes the same arguments on every host. They share its permutations, and all get the result.
    x, y = np.random.default_rng(7).normal(size=(2, 200, 5))
    pvalue = jd.permutation_test(x, y + 0.2, permutations=9999, mesh=mesh).pvalue
    print(f"process {number}: p = {pvalue}, and {changed} of its streams changed\n", end="")  # one write


if __name__ == "__main__":
    if len(sys.argv) == 3:
        host(int(sys.argv[1]), sys.argv[2])
    else:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        hosts = [subprocess.Popen([sys.executable, __file__, str(number), address]) for number in range(2)]
        sys.exit(any([each.wait() for each in hosts]))  # noqa: C419

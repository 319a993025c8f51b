"""A real scheduler and worker processes, on loopback alone and with no dashboard."""

import contextlib
import logging

from distributed import Client, LocalCluster

LOOPBACK = "127.0.0.1"


@contextlib.contextmanager
def local_cluster(workers):
    # Dask serves its health checks by HTTP even with the dashboard off, so the scheduler gets an address for those.
    quiet = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host=LOOPBACK,
        dashboard_address=None,
        scheduler_kwargs=quiet,
        memory_limit=0,
        silence_logs=logging.CRITICAL,
    )
    with cluster, Client(cluster, set_as_default=False) as client:
        yield client

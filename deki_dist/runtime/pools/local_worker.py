"""The program that a local worker runs. Its first argument is its socket to the pool."""

import contextlib
import faulthandler
import os
import sys
from multiprocessing.connection import Connection

from threadpoolctl import threadpool_limits

from deki_dist.runtime.pools.worker import Worker, describe


def serve(pool: Connection) -> None:
    parcel = pool.recv()
    try:
        simulator, spec = parcel.open()
        worker = Worker(simulator, spec)
    except (Exception, SystemExit) as error:
        pool.send(describe(error))
        return
    with contextlib.closing(worker), threadpool_limits(simulator.resources.cores):
        pool.send(None)
        while (chunk := pool.recv()) is not None:
            for progress in worker.run_chunk(chunk):
                pool.send(progress)


def main() -> None:
    faulthandler.enable()
    descriptor = int(sys.argv[1])
    del sys.argv[1:]  # libraries such as PETSc read them
    os.set_inheritable(descriptor, False)
    with contextlib.suppress(EOFError, ConnectionError):
        serve(Connection(descriptor))

"""The program that a local worker runs. Its first argument is its socket to the pool."""

import contextlib
import faulthandler
import sys

from threadpoolctl import threadpool_limits

from deki_dist.processes.system import inherited_line
from deki_dist.runtime.pools.channel import Channel
from deki_dist.runtime.pools.worker import Worker, describe


def serve(pool: Channel) -> None:
    parcel = pool.receive()
    try:
        simulator, spec = parcel.open()
        worker = Worker(simulator, spec)
    except (Exception, SystemExit) as error:
        pool.send(describe(error))
        return
    with contextlib.closing(worker), threadpool_limits(simulator.resources.cores):
        pool.send(None)
        while (chunk := pool.receive()) is not None:
            for progress in worker.run_chunk(chunk):
                pool.send(progress)


def main() -> None:
    faulthandler.enable()
    pool = Channel(inherited_line(sys.argv[1]), blocking=True)
    del sys.argv[1:]  # libraries such as PETSc read them
    with contextlib.closing(pool), contextlib.suppress(EOFError):
        serve(pool)

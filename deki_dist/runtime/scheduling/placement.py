"""Which idle worker gets a run, where the host matters."""

from deki_dist.runtime.scheduling.demand import Chunk, Demand
from deki_dist.runtime.scheduling.worker_roster import WorkerRoster


def free_worker(
    roster: WorkerRoster[Chunk], demand: Demand, query: int, beside: int | None = None
) -> int | None:
    """The worker that has been idle longest among those that suit the query, if any does.

    A duplicate of the run on worker `beside` waits for another host, unless there is only one.
    """
    barred: set[str] = set()
    if beside is not None and len(set(roster.hosts.values())) > 1:
        barred.add(roster.hosts[beside])
    if demand.suspects:
        for worker, chunk in roster.busy.items():
            # A run that is no longer wanted may never end, so it is not waited for.
            wanted = chunk.demand is demand and not demand.open.isdisjoint(chunk.queries)
            if wanted and (chunk.alone or query in demand.suspects):
                barred.add(roster.hosts[worker])
    return next((worker for worker in roster.idle if roster.hosts[worker] not in barred), None)

"""From an older checkpoint of the default method to an origin. No other module reads the fields of an older state."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from deki_dist.arrays import Array
from deki_dist.problem.problem import Problem
from deki_dist.runtime.coordination.stage import Fetch
from deki_dist.store.calibration_folder import format_of
from deki_dist.store.origin import EarlierSearch, Origin
from deki_dist.store.records import step_and_query


def origin_at(checkpoint: Mapping[str, Any], origin: Origin, fetch: Fetch | None = None) -> Origin:
    """For format 2 and later. The runs follow those of the `origin` that the calibration had, and the fit's queries
    that were out are the given ones. Raises `KeyError` if `fetch` lacks a run.
    """
    searches = checkpoint["state"].get("each") or ({"state": checkpoint["state"]},)
    points, outputs = origin.listed()
    names = enumerate(zip(checkpoint["tickets"].tolist(), checkpoint["signatures"].tolist(), strict=True))
    remembered = []
    for search in searches:
        remembered.append(rows := list[int]())
        for point, (place, (ticket, signature)) in zip(
            search["state"]["runs"]["points"], names, strict=False
        ):
            if fetch and ticket < 0:
                rows.append(step_and_query(ticket)[1])
                continue
            rows.append(len(points))
            points.append(point)
            outputs.append(fetch(ticket, signature, False) if fetch else checkpoint["outputs"][place])

    given: list[Array] = []
    out, earlier = checkpoint["out"].reshape(-1, 2), []
    for number, (search, rows) in enumerate(zip(searches, remembered, strict=True)):
        runs, queries = search["state"]["runs"], search["state"]["queries"]
        end = rows[int(np.argmin(runs["parents"]))] if rows else None
        for point in queries["points"][np.isin(queries["ids"] * len(searches) + number, out[:, 0])]:
            rows.append(len(points) + len(given))
            given.append(point)
        earlier.append(
            EarlierSearch(
                rows=np.array(rows, dtype=np.int64),
                end=end,
                verdict=search.get("verdict"),
                joined=search.get("joined"),
            )
        )
    return replace(
        origin.bare(),
        points=np.array(points) if points else None,
        outputs=np.array(outputs) if points else None,
        given=np.array(given) if given else None,
        tickets=out[:, 1] if given else None,
        step=checkpoint["step"],
        verdict=checkpoint["verdict"],
        searches=tuple(earlier),
        scoring=checkpoint["scoring"] or None,
        order=checkpoint["order"],
        drawing=checkpoint["draws"],
        draws=origin.draws if checkpoint["draws"] else None,
    )


def ask_tell_origin(problem: Problem, checkpoint: Mapping[str, Any], origin: Origin) -> Origin:
    """An `AskTell` may have handed out its queries, so it waits for their answers before the method begins."""
    found = (
        _without_outputs(problem, checkpoint)
        if format_of(checkpoint) == 1
        else origin_at(checkpoint, origin.bare())
    )
    return replace(found, given=None, tickets=None) if found.verdict or found.order else found


def _without_outputs(problem: Problem, checkpoint: Mapping[str, Any]) -> Origin:
    """Format 1 kept residuals and no outputs."""
    state, fitted = checkpoint["state"], problem.fitted
    residuals, outputs = state["residuals"], np.full((len(state["points"]), fitted.size), np.nan)
    outputs[:, fitted] = problem.observations[fitted] + problem.noise_sd[fitted] * residuals
    if not np.allclose(problem.residuals(outputs), residuals, atol=1e-6):  # the noise is correlated
        units = np.tile(problem.observations, (int(fitted.sum()), 1))
        units[:, fitted] += np.diag(problem.noise_sd[fitted])
        sizes = np.linalg.solve(problem.residuals(units).T, residuals.T).T
        outputs[:, fitted] = problem.observations[fitted] + problem.noise_sd[fitted] * sizes
    if checkpoint["estimate"] and len(outputs):
        outputs[np.argmin(state["parents"])] = checkpoint["estimate"]["outputs"]
    return Origin(
        on_axes=False,
        points=state["points"],
        outputs=outputs,
        given=state["queries"],
        step=checkpoint["step"],
        verdict=checkpoint["verdict"],
    )

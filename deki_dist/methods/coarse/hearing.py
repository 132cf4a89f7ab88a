"""What the real simulator's answers show: new pairs, new checks, and how well the coarse model foretold them."""

from dataclasses import replace

import numpy as np

from deki_dist.methods.coarse.correction import Correction
from deki_dist.methods.coarse.leaving import MISLEADING
from deki_dist.methods.coarse.pairs import Errands
from deki_dist.methods.coarse.state import MOST_PAIRS, Record, TwoStates
from deki_dist.methods.memory.convergence import CHECKS, is_poor
from deki_dist.methods.memory.queries import Answers
from deki_dist.methods.method import Batch

#: Only the first trials can show that a model misleads. Later ones move along valleys, where the real change is small.
_FIRST_TRIALS = 3
#: However far off it was, a trial pays if it leaves less than this share of the loss, or than the second if the
#: model's very first responses were far off too.
_PAYS = (0.4, 0.1)


def heard(state: TwoStates, correction: Correction, errands: Errands, batch: Batch) -> TwoStates:
    asked, before, record, checks = errands.queries, state.pairs.runs, state.record, state.checks
    answers = Answers(before, asked, batch)
    losses, sane = answers.losses, answers.sane(state.noise)
    capacity = max(min(MOST_PAIRS, state.real.frame.capacity), 2 * CHECKS + 2)
    pairs = state.pairs.extended(errands[sane], batch.residuals[sane], capacity)
    runs, differences = pairs.runs, pairs.differences(state.uncorrected)
    for row, (run_id, anchor) in enumerate(zip(asked.ids.tolist(), asked.anchors.tolist(), strict=True)):
        here, there, is_trial = runs.find(run_id), runs.find(anchor), answers.trials[row]
        if is_trial:
            failed = () if sane[row] else (int(errands.twins[row]),)
            record = _after_trial(record, failed, is_better=bool(losses[row] < before.loss))
        if here is None or there is None:
            continue
        real, change = runs.residuals[here] - runs.residuals[there], differences[here] - differences[there]
        error = change - correction.slopes @ (runs.points[here] - runs.points[there])
        if is_trial:
            record, missed = replace(record, surprise=float(error @ error) / 2), float(np.linalg.norm(change))
            is_suspect = state.first_error > MISLEADING
            is_telling = is_suspect or is_poor(missed, change.size)
            if (
                is_telling
                and record.trials <= _FIRST_TRIALS
                and losses[row] > _PAYS[is_suspect] * before.loss
            ):
                record = replace(record, error=missed / (float(np.linalg.norm(real)) + 1))
        else:
            checks = checks.including(
                anchor, run_id, float(asked.notes[row]), error, real - errands.foretold[row]
            )
    if not answers.trials.any():
        record = replace(record, in_a_row=0)
    out = state.out[~np.isin(state.out.queries.ids, asked.ids)]
    return replace(state, pairs=pairs, out=out, checks=checks, record=record)


def _after_trial(record: Record, failed: tuple[int, ...], *, is_better: bool) -> Record:
    return replace(
        record,
        trials=record.trials + 1,
        in_a_row=record.in_a_row + 1,
        rejected=0 if is_better else record.rejected + 1,
        failed=record.failed + failed,
    )

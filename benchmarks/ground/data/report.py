"""The verdicts counted, and the mixes that broke the requirement."""

from collections import Counter
from collections.abc import Sequence

from benchmarks.ground.data.attempts import NAMED, REFUSED, RIGHT, VERDICTS, Attempt
from benchmarks.markdown import table

#: At most this share of the unambiguous mixes may be refused.
MOST_REFUSED = 0.02


def faults(attempts: Sequence[Attempt]) -> list[Attempt]:
    """All but the right ones, and but for refusals as long as they are few."""
    clear = [each for each in attempts if not each.flaw]
    are_few = sum(each.verdict == REFUSED for each in clear) <= MOST_REFUSED * len(clear)
    return [each for each in attempts if each.verdict not in (RIGHT, NAMED, *[REFUSED] * are_few)]


def summary(attempts: Sequence[Attempt]) -> str:
    counts = Counter((each.verdict, bool(each.flaw)) for each in attempts)
    rows = [[verdict.capitalize(), counts[verdict, False], counts[verdict, True]] for verdict in VERDICTS]
    lines = [
        f"- {each.seed}, {each.verdict}{f' ({each.flaw})' * bool(each.flaw)}: "
        + " ".join(" ".join(each.messages).split())[:240]
        for verdict in VERDICTS[:1:-1]
        for each in attempts
        if each.verdict == verdict
    ]
    return "\n".join([table([f"{len(attempts):,} mixes", "Unambiguous", "Ambiguous"], rows), "", *lines])

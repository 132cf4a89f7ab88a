"""Which failed runs are tried again.

A number of retries that the user gives is kept to. Otherwise a failed run gets one, if its cause has credit. A retry
that fails costs credit, and one that succeeds earns more. A cause also gets a little at ever longer intervals, so that
bad luck does not close it for good.

All of this follows from the runs in the journal's order, so a resume comes to the same decisions by noting them again.
"""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from deki_dist.runtime.scheduling.broken_code import Suspicion
from deki_dist.store.records import Run, cause_of, step_and_query, ticket_of

#: In retries that may fail: what a cause begins with, what a success earns, and the most that can be saved up.
_FIRST_CREDIT, _EARNED, _MOST_CREDIT = 4, 5, 16
#: One more is given when this many points have failed since a retry last helped, and whenever that number doubles.
_FIRST_INTERVAL = 8
#: Further causes share one account, since their text must vary in some way that is not recognised.
_MOST_ACCOUNTS = 12

_NUMBERS = re.compile(r"(?P<code>\b(?:status|signal|code|errno|error)[ :=]+-?\d+\b)|[\w.]*[\d…][\w.]*", re.I)


def _kind_of(error: str) -> str:
    """The cause, less any word with a digit, such as a count or a process's id. An error code is kept."""
    text = _NUMBERS.sub(lambda found: found["code"] or "", cause_of(error))
    return " ".join(re.findall(r"\w+", text))


@dataclass(eq=False)
class _Account:
    credit: int = _FIRST_CREDIT
    has_helped: bool = False
    points: int = 0  # that have failed since a retry last helped
    waiting: set[int] = field(default_factory=set)


class Retries:
    """`given` is the user's number of retries, if there is one. Queries are known by their tickets."""

    def __init__(self, given: int | None, suspicion: Suspicion | None = None) -> None:
        self.most, self._learns = 1 if given is None else given, given is None
        self.suspicion = suspicion or Suspicion()
        self._accounts: dict[str, _Account] = {}
        self._account_of: dict[int, _Account] = {}
        self._given_up: set[int] = set()
        self._untaken: set[int] = set()
        self._step = 0

    def note(self, run: Run) -> None:
        """Learn from a run. Call this for each, in the order of the journal."""
        if run.step > self._step and self.suspicion.raised:  # the method has gone on without their retries
            for each in self._accounts.values():
                self._give_up(each)
        self._step = max(self._step, run.step)
        self.suspicion.note(run)
        ticket = ticket_of(run.step, run.query)
        if run.verdict not in ("ok", "failed") or not self.is_rationed(ticket):
            return
        if account := self._account_of.pop(ticket, None):
            account.waiting.discard(ticket)
            self._given_up.discard(ticket)
            if run.verdict == "ok":
                account.credit = min(account.credit + _EARNED, _MOST_CREDIT)
                account.has_helped, account.points = True, 0
            else:
                account.credit = max(account.credit - 1, 0)
        elif run.verdict == "failed":
            name = self._name_of(run.error or "")
            account = self._account_of[ticket] = self._accounts.setdefault(name, _Account())
            account.waiting.add(ticket)
            account.points += 1
            account.credit += account.points >= _FIRST_INTERVAL and account.points.bit_count() == 1
        if account and not account.credit:
            self._give_up(account)

    def _name_of(self, error: str) -> str:
        kind = _kind_of(error)
        return kind if kind in self._accounts or len(self._accounts) < _MOST_ACCOUNTS else "other causes"

    def _give_up(self, account: _Account) -> None:
        self._given_up |= account.waiting
        self._untaken |= account.waiting
        account.waiting.clear()

    def take_given_up(self) -> set[int]:
        """The queries that have lost their retry since the last call."""
        taken, self._untaken = self._untaken, set()
        return taken

    def is_futile(self, error: str) -> bool:
        """Whether retries have been shown not to help with this error."""
        account = self._accounts.get(_kind_of(error))
        return account is not None and not account.credit

    def is_spent(self, ticket: int, failures: int) -> bool:
        """Whether a query that has failed this often has failed for good."""
        return failures > self.most or (failures > 0 and ticket in self._given_up)

    def is_settled(self, ticket: int, failures: int) -> bool:
        """Whether such a query gets no further try, as things stand."""
        return self.is_spent(ticket, failures) or (failures > 0 and self._learns and self.suspicion.raised)

    def is_rationed(self, ticket: int) -> bool:
        """Whether the retry of this query must wait to be `granted`. That of a control run never does."""
        return self._learns and step_and_query(ticket)[1] >= 0

    def is_unproven(self, ticket: int) -> bool:
        """Whether this query has failed for a cause that no retry has helped with so far."""
        return ticket in self._account_of and not self._account_of[ticket].has_helped

    def granted(self, waiting: Iterable[int], out: Iterable[int]) -> list[int]:
        """Which of these retries may go now, beside those that are out. Until a cause's retries have helped, no more
        go than it has credit for. So what a lasting failure costs does not depend on the number of workers.
        """
        if self.suspicion.raised:
            return []
        taken = Counter(self._account_of.get(ticket) for ticket in out)
        granted = []
        for ticket in waiting:
            account = self._account_of.get(ticket)
            if account is None or account.has_helped or taken[account] < account.credit:
                taken[account] += 1
                granted.append(ticket)
        return granted

import pytest

from deki_dist import InputError
from deki_dist.processes.heartbeat import Heartbeat, patience


def noticed_after(pauses):
    """The time at which a silence is reported to a watcher that sleeps for each of `pauses` in turn."""
    now = 0.0
    heartbeat = Heartbeat(patience(), lambda: now)
    for pause in pauses:
        now += pause
        if heartbeat.due() and heartbeat.beat(["node"]):
            return now
    return None


def test_a_silence_is_noticed_in_time_but_the_watchers_own_pause_is_none():
    assert 11.5 < noticed_after([0.1] * 1000) < 13
    assert noticed_after([0.1, 3600] + [0.1] * 100) is None


def test_one_sign_of_life_clears_the_count():
    heartbeat = Heartbeat(12)
    assert not any(heartbeat.beat(["node"] if beat % 10 else []) for beat in range(100))


@pytest.mark.parametrize("text", ["soon", "0", "nan", "inf"])
def test_a_wrong_patience_is_refused(monkeypatch, text):
    monkeypatch.setenv("DEKI_FROZEN_SECONDS", text)
    with pytest.raises(InputError, match="DEKI_FROZEN_SECONDS must be"):
        patience()

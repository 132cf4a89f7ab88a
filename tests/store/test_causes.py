import pytest

from deki_dist.store.records import cause_of


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        ("the series of '0.5C' ends at 12.25\nmore", "the series of '0.5C' ends at …"),
        ("""no "O'Hare 1.5" or '300.0' at -1.5e-3""", """no "O'Hare 1.5" or '300.0' at …"""),
        ("can't pass 1.5, and won't reach 2.5", "can't pass …, and won't reach …"),
        ("KeyError: 'k=0.123456789012'", "KeyError: 'k=…'"),
        ("Command '['./model', '1.25', '0.5']' failed", "Command '['./model', '…', '…']' failed"),
    ],
)
def test_a_cause_keeps_its_names_and_loses_its_values(error, cause):
    assert cause_of(error) == cause

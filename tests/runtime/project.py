"""A small problem file whose simulator keeps its own ledger of the runs that it starts and finishes."""

import json
from collections import Counter

import numpy as np

from deki_dist.store.calibration_folder import CalibrationFolder
from tests.conftest import wait_until

MODEL = """
import contextlib, hashlib, os, time
import numpy as np

MATRIX = np.random.default_rng(0).standard_normal((8, 6))

def note(what, x):
    line = f"{{what}} {{hashlib.md5(x.tobytes()).hexdigest()}} {{os.getpid()}} {{time.time()}}\\n"
    if os.name == "nt":  # where Python's own appends can overwrite each other
        import _winapi
        while True:
            with contextlib.suppress(PermissionError):
                ledger = _winapi.CreateFile({ledger!r}, 4, 1, 0, 3, 0, 0)  # to append, shared only with readers
                break
        _winapi.WriteFile(ledger, line.encode())
        return _winapi.CloseHandle(ledger)
    with open({ledger!r}, "a") as ledger:
        ledger.write(line)

def forward(x):
    note("start", x)
    time.sleep({seconds})
    {extra}
    note("end", x)
    return np.tanh(MATRIX @ x / 3)
"""


class Project:
    def __init__(self, root, seconds=0.0, extra=""):
        self.folder, self.out, self._ledger = root / "model", root / "out", root / "ledger"
        self.folder.mkdir(parents=True)
        self.file = self.folder / "problem.toml"
        self._ledger.touch()
        model = MODEL.format(ledger=str(self._ledger), seconds=seconds, extra=extra)
        (self.folder / "model.py").write_text(model)
        (self.folder / "parameters.csv").write_text(
            "name,mean,sd\n" + "".join(f"x{i},0,1\n" for i in range(6))
        )
        values = np.tanh(np.random.default_rng(0).standard_normal((8, 6)) @ np.linspace(-1, 1, 6) / 3)
        rows = "".join(f"y{i},{value:.4f},0.01\n" for i, value in enumerate(values))
        (self.folder / "observations.csv").write_text("name,value,sd\n" + rows)
        self.file.write_text(
            'parameters = "parameters.csv"\nobservations = "observations.csv"\n'
            '[simulator]\npython = "model.py:forward"\n'
        )

    def ledger(self, what="start"):
        """(point, pid, time) for each run."""
        rows = [line.split() for line in self._ledger.read_text().splitlines()]
        return [(row[1], int(row[2]), float(row[3])) for row in rows if len(row) == 4 and row[0] == what]

    def points(self, what="start"):
        return Counter(point for point, _, _ in self.ledger(what))

    def wait_for_runs(self, more):
        goal = len(self.ledger()) + more
        wait_until(lambda: len(self.ledger()) >= goal)

    def wait_for_state(self, state):
        wait_until(lambda: CalibrationFolder(self.out).status().state == state)


def answer(finished):
    return json.loads(finished.stdout)

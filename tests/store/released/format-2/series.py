"""The problems in series.tar.xz. Run with release 84ff0f4, this file writes that archive. Never regenerate it."""

import shutil, sqlite3, tarfile, tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd

from deki_dist import AskTell, Parameter, Problem, load_problem, solve

HOURS = pd.date_range("2024-06-01", periods=73, freq="h", name="time")
PRIOR = [Parameter("a", 1, 1), Parameter("b", 1, 1)]
TABLES = {  # the observations, and the template of the model's output
    "same-unit": ("time (months),weir (m3/s)\n1,2\n2,3\n", "time (months),weir (m3/s)\n1,{{a}}\n2,{{b}}\n"),
    "packed": ("time,weir\n20240229,2\n20240301,3\n", "time,weir\n20240229,{{a}}\n20240301,{{b}}\n"),
    "litres": ("time,weir (L/s)\n1,2\n2,3\n", "time,weir (m3/s)\n1,{{a}}\n2,{{b}}\n"),
    "limit": ("time,value,remark\n1,2,<\n2,3,\n", "time,value\n1,{{a}}\n2,{{b}}\n"),
}


def wave(x):
    return pd.Series(x[0] + x[1] * np.cos(np.arange(73) * np.pi / 11), HOURS)


def in_unit(unit, series):
    series.attrs["units"] = unit
    return series


def make(name, folder):
    if name == "daily":
        return Problem(wave, wave([2, 1])[:-1].resample("D").mean().to_period("D"), 0.1, PRIOR)
    if name.startswith("python"):
        observed = in_unit("m" if name == "python-metres" else "cm", wave([2, 1])[::7])
        return Problem(lambda x: in_unit("m", wave(x)), observed, 0.1, PRIOR)
    folder.mkdir(exist_ok=True)
    for file, text in zip(("observed.csv", "out.template"), TABLES[name]):
        (folder / file).write_text(text)
    (folder / "problem.toml").write_text(
        'parameters = { a = { mean = 1, sd = 1 }, b = { mean = 1, sd = 1 } }\n'
        'observations = { file = "observed.csv", sd = 0.1 }\n[simulator]\ncommand = "cp made out.csv"\n'
        'templates = [{ template = "out.template", file = "made" }]\noutputs = ["out.csv"]\n'
    )
    return load_problem(folder)


if __name__ == "__main__":
    work = Path(tempfile.mkdtemp())
    with tarfile.open(Path(__file__).with_suffix(".tar.xz"), "x:xz") as archive:
        for name in (*TABLES, "daily", "python-metres", "python-centimetres"):
            problem, out = make(name, work / f"{name}-model"), work / name
            solve(problem, out=out, max_runs=3, backend="serial")
            if name == "packed":
                problem.source = None
                AskTell(problem).save(out / "ask_tell.npz")
            for path in out.iterdir():
                if path.name not in ("best", "journal.sqlite", "status.json") and path.suffix != ".npz":
                    shutil.rmtree(path) if path.is_dir() else path.unlink()
            with closing(sqlite3.connect(out / "journal.sqlite")) as db:
                with db:
                    db.execute("UPDATE settings SET value = 'null' WHERE key LIKE '%source'")
                    db.execute("UPDATE runs SET worker = 'worker'")
                db.execute("VACUUM")
            archive.add(out, name)

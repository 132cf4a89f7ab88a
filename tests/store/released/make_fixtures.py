"""Write tests/store/released/format-N/ for the deki_dist that is imported, where N is its FORMAT.

    OMP_NUM_THREADS=1 .venv/bin/python tests/store/released/make_fixtures.py tests/store/released

It refuses to replace cases.tar.xz. tests/store/test_migration.py picks up every format-*/cases.tar.xz, and
test_format.py every format-*/runs/*. Kills and checkpoints are placed by shares of an unbroken calibration's runs.
"""

import contextlib, json, os, pickle, shutil, sqlite3, subprocess, sys, tarfile, tempfile, time
from pathlib import Path

import numpy as np

sys.dont_write_bytecode = True
import deki_dist
from deki_dist import AskTell, Problem, load_result, predict, solve
from deki_dist.runtime.coordination import recorder
from deki_dist.store.calibration_folder import FORMAT, CalibrationFolder

released = Path(sys.argv[1]).resolve()
home, second = released / f"format-{FORMAT}", released / "format-2"
assert not (home / "cases.tar.xz").exists(), "never regenerate fixtures"
print("format", FORMAT, "by", deki_dist.__file__)
if home != second:
    shutil.copytree(second / "pest", home / "pest", dirs_exist_ok=True)
    for name in ("problems.py", "model.py", "problem.toml", "parameters.csv", "observations.csv"):
        shutil.copy(second / name, home)
sys.path.insert(0, str(home))
import problems

deki_dist.analysis.parameter_ranges._SAMPLED_NUMBERS = 400  # keeps estimate.npz small
work = Path(tempfile.mkdtemp())
recorder.publish = lambda *_, **__: None
now = {"runs": 0, "save until": np.inf, "kill at": np.inf}
save_if_due = recorder.FolderRecorder.save_if_due


def save_when_wanted(self, inversion, *, settled):
    if now["runs"] <= now["save until"]:
        self._next_save = 0.0
        save_if_due(self, inversion, settled=settled)


recorder.FolderRecorder.save_if_due = save_when_wanted


def watch(x):
    now["runs"] += 1
    if now["runs"] > now["kill at"]:
        time.sleep(0.8)  # the journal commits
        os._exit(9)


def apart(call, save_until=np.inf, kill_at=np.inf):
    if not (child := os.fork()):
        now.update({"runs": 0, "save until": save_until, "kill at": kill_at})
        try:
            call()
        except BaseException:
            import traceback

            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == (0 if kill_at == np.inf else 9)


def tidy(folder, keep=(".deki-lock", "journal.sqlite", "status.json")):
    for path in folder.iterdir():
        if path.name not in keep and (path.suffix != ".npz" or path.name.startswith(".")):
            shutil.rmtree(path) if path.is_dir() else path.unlink()
    with contextlib.closing(sqlite3.connect(folder / "journal.sqlite")) as db:
        with db:
            db.execute("UPDATE settings SET value = 'null' WHERE key = 'source' AND ?", [folder.is_relative_to(work)])
            db.execute("UPDATE settings SET value = 'null' WHERE key = 'relative_source' AND ?", [folder.is_relative_to(work)])
            db.execute("UPDATE settings SET value = '\"problem.toml\"' WHERE key = 'source' AND value != 'null'")
            db.execute("UPDATE runs SET worker = 'worker'")
        db.execute("VACUUM")


def told(result):
    return {
        "parameters": result.parameters.tolist(),
        "loss": result.loss,
        "runs": result.runs,
        "stop_reason": str(result.stop_reason),
        "minima": [[each.parameters.tolist(), each.starts, each.at_rest] for each in result.minima],
        "draws": result.draws.parameters.tolist() if result.draws else [],
    }


cases = {"folders": {}, "ask_tell": {}}


def folder(name, problem, *, budget=None, kill=None, save=None, later=False, **options):
    """`budget`, `kill` and `save` are counts of runs, or shares of those of the draws if there are any, else of the fit."""
    unbroken, out = solve(problems.make(problem), **options), work / name
    first = unbroken.runs - unbroken.draws.runs if unbroken.draws else 0

    def runs(share):
        return np.inf if share is None else share if isinstance(share, int) else first + round(share * (unbroken.runs - first))

    if budget:
        options["max_runs"] = runs(budget)

    def job():
        if not later:
            return solve(problems.make(problem, watch), out=out, **options)
        solve(problems.make(problem, watch), out=out)
        return deki_dist.resume(out, problems.make(problem, watch), **options)

    apart(job, runs(save), runs(kill))
    tidy(out)
    cases["folders"][name] = {"problem": problem, "draws": options.get("draws", 0), "unbroken": told(unbroken)}
    stored = CalibrationFolder(out)
    with stored.journal() as journal:
        saved = stored.checkpoint() or {}
        print(name, "runs", journal.run_count(), "of", unbroken.runs, "steps", len(journal.steps()), "checkpoint",
              saved.get("step"), bool(saved.get("draws")), stored.status().stop_reason, *([len(r.draws or ()), [(m.starts, m.at_rest) for m in r.minima]] if (out / "estimate.npz").exists() and (r := load_result(out)) else []))


for name in ("curve", "rough", "noise", "pest"):
    folder(f"finished-{name}", name, workers=2)
folder("finished-starts", "wells", starts=5)
folder("budget-curve", "curve", workers=4, budget=0.55)
folder("budget-noise", "noise", workers=4, budget=0.85, save=4)
folder("budget-starts", "wells", starts=5, budget=0.62, save=0.5)
folder("killed-curve", "curve", workers=4, kill=0.65, save=0.3)
folder("killed-at-once", "curve", kill=2)
folder("killed-pest", "pest", workers=2, kill=0.8, save=0.6)
folder("killed-starts", "wells", starts=5, kill=0.75, save=0.55)
folder("killed-asynchronous", "curve", asynchronous=True, workers=4, kill=0.65, save=0.4)
folder("killed-reused", "curve", reuse=work / "budget-curve", kill=0.7, save=0.4)
folder("killed-reused-unsaved", "curve", reuse=work / "budget-curve", kill=0.5, save=0)
folder("killed-reused-at-once", "curve", reuse=work / "budget-curve", kill=0)
folder("finished-chain", "decay", draws=12)
folder("finished-field", "field", draws=12)
folder("budget-fits", "curve", workers=8, draws=12, budget=0.3)
folder("budget-fits-unsaved", "curve", draws=20, budget=0.3, save=4, later=True)
folder("budget-chain", "decay", draws=40, budget=0.85, save=4, later=True)
folder("killed-fits", "curve", draws=12, kill=0.8, save=0.2)
folder("killed-chain", "decay", draws=40, kill=0.8, save=0.2)
folder("killed-draws-unsaved", "decay", draws=12, kill=0.5, save=4)

scenario = lambda x: watch(x) or np.cumsum(x)
apart(lambda: predict(work / "finished-chain", scenario, outputs=2, out=work / "prediction"), kill_at=5)
tidy(work / "prediction")


def ask_tell(name, problem, share, **options):
    """Saved after this share of its runs, or of its draws' runs, with points handed out."""
    forward, made = getattr(problems, problem), problems.make(problem)
    made.simulator = None

    def driven(until):
        search, out, answered = AskTell(made, **options), [], []
        while not search.done:
            if options.get("asynchronous"):
                while len(out) < 4 and (job := search.ask_one()):
                    out.append(job)
                if len(answered) >= until:
                    break
                ticket, x = out.pop(len(answered) % len(out))
                search.tell_one(ticket, forward(x))
                answered.append(x.tolist())
            else:
                if len(answered) >= until:
                    out = list(enumerate(search.ask()))
                    break
                answered += search.ask().tolist()
                search.tell([forward(x) for x in search.ask()])
        return search, out, answered

    unbroken = driven(np.inf)[0].result()
    first = unbroken.runs - unbroken.draws.runs if unbroken.draws else 0
    search, out, answered = driven(share if isinstance(share, int) else first + share * (unbroken.runs - first))
    search.save(work / f"{name}.npz")
    (work / f"{name}.pickle").write_bytes(pickle.dumps(search))
    then = None
    with contextlib.suppress(deki_dist.RunError):
        then = told(search.result())
    cases["ask_tell"][name] = {
        "problem": problem,
        "asynchronous": options.get("asynchronous", False),
        "max_runs": options.get("max_runs"),
        "done": search.done,
        "out": [[ticket, x.tolist()] for ticket, x in out],
        "answered": answered,
        "then": then,
        "unbroken": told(unbroken),
    }
    print(name, len(answered), "of", unbroken.runs, "out", len(out), "held", len(search._held), search.done)


for kind, more in (("steps", {}), ("singly", {"asynchronous": True})):
    ask_tell(f"{kind}-new", "curve", 0, workers=4, **more)
    ask_tell(f"{kind}-fitting", "curve", 0.5, workers=4, **more)
    ask_tell(f"{kind}-last", "curve", 16, workers=4, max_runs=18, **more)
    ask_tell(f"{kind}-noise", "noise", 0.7, workers=4, **more)
    ask_tell(f"{kind}-starts", "wells", 0.6, workers=4, starts=5, **more)
    ask_tell(f"{kind}-drawing", "curve" if more else "decay", 0.3, workers=4, draws=40, **more)
    ask_tell(f"{kind}-done", "wells", 10**6, workers=4, starts=5, **more)
ask_tell("singly-held", "curve", 2, workers=4, asynchronous=True)

(work / "cases.json").write_text(json.dumps(cases))


def anonymous(member):
    member.uid = member.gid = member.mtime = 0
    member.uname = member.gname = ""
    return member


with tarfile.open(home / "cases.tar.xz", "w:xz") as archive:
    for path in sorted(work.iterdir()):
        archive.add(path, path.name, filter=anonymous)

if home != second:  # folders of the command, for test_format.py
    (home / "runs").mkdir(exist_ok=True)
    command = [sys.executable, "-B", "-m", "deki_dist", "run", "problem.toml", "--backend", "serial", "--json"]
    for name, budgets, flags in (("deki-memory", range(8, 16), []), ("reused", range(2, 9), ["--reuse", "runs/deki-memory"])):
        for budget in budgets:  # one that ends with a step, since a resume completes a step that was cut short
            shutil.rmtree(home / "runs" / name, ignore_errors=True)
            words = [*command, "--out", f"runs/{name}", "--max-runs", str(budget), *flags]
            printed = json.loads(subprocess.run(words, cwd=home, capture_output=True, text=True).stdout.replace(f"{home}/", ""))
            if (CalibrationFolder(home / "runs" / name).checkpoint() or {}).get("step") == printed["steps"]:
                break
        assert printed["stop_reason"] == "max_runs", "lower the budgets: the test expects a folder that is out of budget"
        (home / "runs" / f"{name}.json").write_text(json.dumps(printed, indent=1))
    for name in ("deki-memory", "reused"):
        tidy(home / "runs" / name)
shutil.rmtree(work)

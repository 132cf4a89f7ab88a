"""What every system promises of a command's processes, words and files. The commands are Python programs."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from deki_dist import InputError, SimulatorError, load_result
from deki_dist.processes.system import Supervisor, shell
from tests.conftest import is_running, wait_until
from tests.models.projects import built, problem_for, run_once, write
from tests.systems import press_ctrl_c

# It has a child, and a grandchild whose parent has ended. Each of the three leaves a file named by its id.
FAMILY = """
import os, pathlib, subprocess, sys, time
home, role = pathlib.Path(sys.argv[1]), sys.argv[2]
def start(role):
    return subprocess.Popen([sys.executable, "-S", __file__, home, role], start_new_session=True)
if role == "middle":
    start("orphan")
    sys.exit()
(home / f"{os.getpid()}.pid").write_text(os.getcwd(), "utf-8")
if role in ("child", "orphan"):
    time.sleep(600)
start("child"), start("middle").wait()
while len(list(home.glob("*.pid"))) < 3:
    time.sleep(0.01)
pathlib.Path("out.txt").write_text("1 2 3")
time.sleep(float(role))
"""
PROBLEM = """
parameters = { x = { mean = 0, sd = 1 } }
observations = { values = [1, 2, 3], sd = 1 }
simulator = { command = COMMAND, outputs = "out.txt" }
"""
WORDS = [
    "a b",
    "",
    'say "x&y" now',
    "%PATH%",
    "100%",
    "!PATH!",
    "^|<>()",
    "$HOME;'",
    "end\\",
    "a b\\",
    'a\\"b',
    "é模",
]
ECHO = (
    "import json, sys; open('out.txt', 'w').write('1 2 3'); json.dump(sys.argv[2:], open(sys.argv[1], 'w'))"
)


def family(tmp_path, seconds):
    return write(tmp_path / "mon modèle", {"family.py": FAMILY}), [
        "{python}",
        "-S",
        "family.py",
        str(tmp_path),
        str(seconds),
    ]


def pids(tmp_path):
    found = [int(file.stem) for file in tmp_path.glob("*.pid")]
    return found if len(found) == 3 else None


@pytest.mark.parametrize("seconds", [0, 600])
def test_a_run_leaves_no_process_and_no_folder_whether_it_ends_or_times_out(tmp_path, seconds):
    with built(problem_for(*family(tmp_path, seconds), timeout=6 if seconds else None)) as forward:
        if seconds:
            with pytest.raises(SimulatorError, match="timed out after 6 s"):
                forward(np.zeros(2))
        else:
            assert forward(np.zeros(2)).values.tolist() == [1, 2, 3]
        assert not any(map(is_running, pids(tmp_path)))
        assert not any(Path(file.read_text("utf-8")).exists() for file in tmp_path.glob("*.pid"))


@pytest.mark.parametrize("how", ["kill", "ctrl-c", "ctrl-c in check"])
def test_no_simulator_outlives_its_calibration(deki, tmp_path, how):
    folder, command = family(tmp_path, 600)
    write(folder, {"problem.toml": PROBLEM.replace("COMMAND", json.dumps(command))})
    job = deki.start(*(("check", folder) if "check" in how else ("run", folder, "--workers", 1)))
    started = wait_until(lambda: pids(tmp_path))
    job.kill() if how == "kill" else press_ctrl_c(job)
    if how == "ctrl-c":
        with pytest.raises(subprocess.TimeoutExpired):
            job.wait(1)
        assert all(map(is_running, started))  # runs in flight do not hear the first one
        press_ctrl_c(job)
    assert "Traceback" not in job.communicate(timeout=60)[1]
    assert wait_until(lambda: not any(map(is_running, started)), 30)
    if how == "kill":
        Supervisor().close()  # on Windows it is the next job that clears up
    scratch = Path((tmp_path / f"{started[0]}.pid").read_text("utf-8")).parent
    assert wait_until(lambda: not scratch.exists(), 30)


def test_the_words_of_a_list_arrive_as_they_are(tmp_path):
    run_once(tmp_path, ["{python}", "-S", "-c", ECHO, str(tmp_path / "seen"), *WORDS, "two\nlines"])
    assert json.loads((tmp_path / "seen").read_text()) == [*WORDS, "two\nlines"]


def test_a_quoted_word_can_be_pasted_into_the_shell(tmp_path):
    words = [word for word in WORDS if word != "%PATH%"]
    write(tmp_path, {"echo.py": ECHO})
    run_once(tmp_path, " ".join(["{python} -S echo.py", *map(shell.quote, [str(tmp_path / "seen"), *words])]))
    assert json.loads((tmp_path / "seen").read_text()) == words


def test_copies_have_the_same_bytes_and_time_and_links_leave_the_originals_alone(tmp_path):
    content = b"a\nb\r\n\x1a\0" + bytes(range(256))
    names = ["plain", "locked", "large", "shared/deep/data", "shared/locked", "one.h5"]
    model = write(tmp_path / "m", dict.fromkeys(names, content) | {"large": content * 2**17})
    for name in names:
        os.utime(model / name, (10**9, 10**9))
    for name in ("locked", "shared/locked"):
        (model / name).chmod(0o444)
    modes = [(model / name).stat().st_mode for name in names]
    code = """if True:
        import os, pathlib, sys
        for name in sys.argv[2:]:
            assert pathlib.Path(name).read_bytes() == pathlib.Path(sys.argv[1], name).read_bytes(), name
        assert [os.stat(name).st_mtime for name in ("plain", "large")] == [10**9] * 2
        open("locked", "w").close(), os.chmod("plain", 0o444), print(1, 2, 3)
        print(os.getcwd(), file=open(sys.argv[1] + "/../where", "w"))"""
    command = ["{python}", "-S", "-c", code, str(model), *names]
    assert run_once(model, command, link=["shared", "*.h5"], outputs=["stdout"]).values.tolist() == [1, 2, 3]
    assert not Path((tmp_path / "where").read_text().strip()).parent.exists()
    assert [(model / name).stat().st_mode for name in names] == modes


def test_a_failure_keeps_the_ends_of_a_long_log(tmp_path):
    code = "import sys; print('first', 'x' * 10**7, 'last', input.__name__, sys.stdin.read()); sys.exit('tangled')"
    with pytest.raises(SimulatorError, match=r"(?s)step 2 ended with exit status 1\n.*tangled") as failure:
        run_once(tmp_path, steps=["echo ready", ["{python}", "-S", "-c", code], "echo 1 2 3 > out.txt"])
    log = failure.value.files["deki-stdout.txt"]
    assert log.split()[:2] == [b"ready", b"first"] and log.split()[-2] == b"last" and len(log) < 100_000


def test_a_calibration_works_in_folders_with_any_letters_and_says_so_readably(deki, tmp_path):
    folder = tmp_path / "Φάκελος 模型 & 100% (é)"
    assert folder.name in deki("example", "minimal", folder).stdout
    shown = deki("run", folder, env=os.environ | {"TMPDIR": str(folder.parent)}).stdout
    assert str(folder / "runs" / "1" / "report.html") in shown and load_result(folder / "runs/1").loss < 10
    legacy = deki("resume", folder / "runs/1", env=os.environ | {"PYTHONIOENCODING": "ascii"}).stdout
    assert " +/- " in legacy and "chi^2" in legacy and "\\u03a6\\u03ac" in legacy


@pytest.mark.windows
class TestWindows:
    def test_the_words_for_a_batch_file_stay_text(self, tmp_path):
        write(tmp_path, {"echo.py": ECHO, "my tools/run it.bat": f'@"{sys.executable}" -S echo.py %*\r\n'})
        words = ["a b", "", "x&y", "^|<>()", "a b\\", "é"]
        run_once(tmp_path, ["my tools/run it.bat", str(tmp_path / "seen"), *words])
        assert json.loads((tmp_path / "seen").read_text()) == words
        with pytest.raises(SimulatorError, match="line break"):
            run_once(tmp_path, ["my tools/run it.bat", "a\necho b"])

    def test_cmd_expands_nothing_in_such_words(self, tmp_path):
        """No batch file is called here, since Wine's expand their arguments a second time."""
        words = [sys.executable, "-S", "-c", ECHO, "seen", *WORDS]
        subprocess.run(shell._for_cmd(" ".join(map(shell._inert, words))), cwd=tmp_path, check=True)
        assert json.loads((tmp_path / "seen").read_text()) == WORDS

    def test_patterns_ignore_letter_case(self, tmp_path):
        write(tmp_path, dict.fromkeys(["OLD.HDS", "big.bin", "kept"], "1"))
        listing = problem_for(tmp_path, "true", exclude=["*.hds"], link=["*.BIN"]).simulator.listing
        assert {entry.path: entry.link for entry in listing.entries} == {"big.bin": "", "kept": None}

    def test_a_program_is_sought_in_the_runs_folder_and_on_its_path(self, tmp_path):
        model = write(tmp_path / "m", {"own.bat": "@echo 1 2 3 > out.txt"})
        tools = write(tmp_path / "tools", {"own.bat": "@exit 1", "far.cmd": "@echo 4 5 6 > out.txt"})
        values = [
            run_once(model, [name], env={"Path": str(tools)}).values[0] for name in ("own", "./own", "far")
        ]
        assert values == [1, 1, 4]

    @pytest.mark.parametrize(
        ("command", "cause"),
        [
            (["absent"], "could not be started: No such file"),
            (["{python}", "-c", "import os; os._exit(-1073741515)"], "0xC0000135, a DLL is missing"),
            ("python3 model.py", r"Use \{python\}"),
            ("sh run.sh", "sh is no Windows program"),
        ],
    )
    def test_each_way_to_fail_is_named(self, tmp_path, command, cause):
        with pytest.raises(SimulatorError, match=cause):
            run_once(tmp_path, command, env={"PATH": ""})

    @pytest.mark.parametrize(
        ("options", "message"),
        [
            ({"command": "echo a\necho b"}, "only its first line"),
            ({"outputs": ["Parameters.JSON"]}, "both an input and an output"),
            *(({"outputs": [name]}, "reserves") for name in ("C:up", "a/NUL.txt", "out:1", "out.", "aux/x")),
        ],
    )
    def test_what_windows_would_misread_is_refused(self, tmp_path, options, message):
        with pytest.raises(InputError, match=message):
            problem_for(tmp_path, **{"command": "true"} | options)

"""Batch files, and models that lie beside the control file's folder."""

import re
import shutil
import subprocess

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from deki_dist import InputError, SimulatorError, load_problem
from tests.loading.pest.projects import COMMAND, decay, edit, run_once, write_project

pytestmark = [pytest.mark.posix, pytest.mark.usefixtures("bare_path")]
AT_THE_START = pytest.approx(decay(5, 2, 1))

CALLED = {
    "other": "@cd work dir",
    "local": "setlocal\ncd work dir",
    "back": "exit /b 0\nfalse",
    "away": "exit 0",
    "maybe": "if exist model.in exit /b\nfalse",
}


def project(folder, command="RUN.BAT", **batch_files):
    """The model is also a program, sim, that takes the names of its input and output."""
    path = edit(write_project(folder), COMMAND, command)
    write_program(folder / "sim")
    for name, text in batch_files.items():
        (folder / f"{name}.bat").write_text(text, newline="\r\n")
    return path


def write_program(path):
    formula = 'for (i = 0; i < 12; i++) printf "0 %.17g\\n", v[1] * exp(-v[2] * i / 3) + v[3]'
    script = f'{{ v[NR] = $1 }} END {{ print "head"; {formula} }}'
    path.parent.mkdir(exist_ok=True)
    path.write_text(f'#!/bin/sh\nawk \'{script}\' ${{1:+"$1"}} > "${{2:-/dev/stdout}}"\n')
    path.chmod(0o755)


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "text",
    [
        "@echo off\nREM it's 100% plain & simple\n:: too\n\necho Run\nSIM.EXE MODEL.IN Model.Out > nul 2>&1",
        "sim<model.in>model.out",
        "echo head>Log.txt\nsim model.in>>log.txt\nmd Out\nmove LOG.TXT out\ncopy OUT\\log.txt OUT\\..\\model.out",
        "copy sim bare\ndel stale.tmp,BARE.*\ntest ! -e stale.tmp\ntest ! -e bare\nmd empty\necho 5>five\n"
        "test ! -s five\nif exist empty\\*.* if exist sim.* if exist SIM.EXE sim model.in model.out",
        "cls\nsetlocal EnableExtensions\nsim model.in model.out\nendlocal\nexit\nfalse",
        "setlocal\ncd work dir\nendlocal\ncall local\nsim model.in model.out\nEXIT /B %ERRORLEVEL%\nfalse",
        "call back\nsim model.in model.out\ncall away\nfalse",
        "sim model.in A.TXT\nmove /Y a.txt model.out > nul\ntest ! -e A.TXT\nmove model.out MODEL.OUT",
        'sim model.in a.res\nif not exist new\\nul md new\nmove *.RES new\nmove new "work dir"\n'
        'move "work dir\\new\\*.res" model.out',
        "if exist STALE.* del stale.tmp\nif exist stale.tmp false\nIF NOT EXIST stale.tmp sim model.in model.out",
        'if exist "work dir\\" (sim model.in model.out) else false\nif exist model.in\\nul false',
        "if exist stale.tmp (\n  rem :)\n  del stale.tmp\n  if exist gone (\nfalse\n) else (\n"
        "sim model.in model.out\n)\n) else (\n  false\n)",
        "if exist gone (\nfalse\n) else if exist model.in (\nsim model.in model.out\n) else (\nfalse\n)",
        "if exist gone exit /b 1\nif exist gone exit\nsim model.in model.out\nif exist model.out exit /b\nfalse",
        "call maybe\nsim model.in model.out\nif exist model.out call away\nif exist model.out false",
        "cd /d WORK DIR\ncopy /Y ..\\model.in in.txt >NUL\n..\\sim in.txt out.txt\n"
        'cd..\ncopy "work dir\\OUT.TXT" model.out',
        "call other\n..\\sim ..\\model.in ..\\model.out",
        "sim model.in a.txt\necho a title> b.txt\ncopy /b B.TXT + a.txt b.txt\ncopy b.txt model.out",
        "sim model.in model.out\ndel /q/f *.TMP gone.txt\ntest ! -e stale.tmp\ntest -e model.tpl",
        "sim model.in model.out\nother.bat\ndel ..\\model.out",
        'copy *.in "work dir"\ndel *.*\ntest -e "work dir\\model.in"\ncd work dir\nsh sim.sh model.in ..\\model.out',
    ],
)
def test_a_plain_batch_file_runs_in_a_private_copy(tmp_path, text):
    path = project(tmp_path, run=text, **CALLED)
    write_program(tmp_path / "work dir" / "sim.sh")
    (tmp_path / "stale.tmp").write_text("old")
    before = files_in(tmp_path)
    assert run_once(load_problem(path)) == AT_THE_START
    assert files_in(tmp_path) == before


@pytest.mark.parametrize("command", ["run", "cmd /c .\\run.bat", "call RUN", '"run.bat > nul"'])
def test_the_ways_to_name_a_batch_file(tmp_path, command):
    assert run_once(load_problem(project(tmp_path, command, run="sim model.in model.out"))) == AT_THE_START


def test_a_batch_files_output_can_be_redirected_as_a_whole(tmp_path):
    text = "@echo off\necho head\n" + "".join(f"echo 0 {i}\n" for i in range(12))
    assert run_once(load_problem(project(tmp_path, "run.bat > model.out", run=text))).tolist() == [*range(12)]


def test_words_stay_words(tmp_path):
    path = project(
        tmp_path,
        run="echo $(exit);`x`'> said\ntest a;b$HOME = a;b$HOME\ngrep -F $(exit);`x`' said\nsim model.in model.out",
    )
    assert run_once(load_problem(path)) == AT_THE_START


def test_a_program_on_the_path_stands_in_for_its_windows_build(tmp_path):
    path = project(tmp_path, run="SH.EXE sim model.in model.out")
    (tmp_path / "sh.exe").write_bytes(b"MZ")
    assert run_once(load_problem(path)) == AT_THE_START
    (tmp_path / "flow.exe").write_bytes(b"MZ")
    with pytest.raises(SimulatorError, match=r"flow\.exe is a Windows program"):
        run_once(load_problem(project(tmp_path, run="flow")))


def test_a_failing_command_fails_the_run_and_is_named(tmp_path):
    with pytest.raises(SimulatorError, match=r"step 2 ended with exit status 1\n\$ false"):
        run_once(load_problem(project(tmp_path, run="sim model.in model.out\nfalse\ntrue")))


@pytest.mark.parametrize(
    ("text", "status"),
    [("exit /b 3", 3), ("exit 256", 1), ("if not exist gone (\nexit /b 2\n)", 2), ("move model.* one", 1)],
)
def test_an_exit_with_an_error_fails_the_run(tmp_path, text, status):
    with pytest.raises(SimulatorError, match=f"ended with exit status {status}"):
        run_once(load_problem(project(tmp_path, run=f"sim model.in model.out\n{text}")))


def test_a_shell_script_named_like_a_batch_file_stays_a_shell_script(tmp_path):
    path = project(tmp_path)
    (tmp_path / "run.bat").write_text('if true; then ./sim model.in "model.out"; fi\n')
    (tmp_path / "run.bat").chmod(0o755)
    assert run_once(load_problem(path)) == AT_THE_START


@pytest.mark.parametrize(
    "line",
    [
        *(
            "if errorlevel 1 sim",
            "if exist model.in cd sub",
            "if exist C:\\x sim",
            "if exist x (",
            "exit /b soon",
            "move a b c",
            "goto end",
            ":end",
            "for %%f in (*.in) do sim %%f",
            "SET A=1",
            "pause",
        ),
        *(
            "sim %1",
            "sim | sort",
            "sim & sim",
            "del /s *.out",
            "xcopy a b",
            "start /w sim",
            "call :sub",
            'sim "a',
        ),
        *(
            "C:\\bin\\sim.exe",
            "del \\data\\x",
            "cd D:\\work",
            "sim > /tmp/x",
            "call gone.bat",
            "call run.bat",
            "del",
        ),
    ],
)
def test_anything_else_is_refused_with_its_line(tmp_path, line):
    with pytest.raises(InputError, match=rf"inner\.bat, line 3: {re.escape(repr(line))} cannot run"):
        load_problem(project(tmp_path, run="call inner.bat", inner=f"@echo off\nsim\n{line}"))


@pytest.mark.parametrize(
    ("called", "cause"),
    [
        ("cd sub\nif exist x exit /b\ncd ..", "depends on a condition"),
        ("if exist x (\ncd sub\nexit /b\n)", "depends on a condition"),
        ("setlocal EnableDelayedExpansion\necho Done!\nsim !OS!", "line 3.*has a variable"),
        ("if exist x (sim)\nelse (sim)", "else must stand"),
    ],
)
def test_what_would_go_otherwise_than_on_windows_is_refused(tmp_path, called, cause):
    with pytest.raises(InputError, match=cause):
        load_problem(project(tmp_path, run="call inner\nsim", inner=called))


def test_a_batch_file_inside_a_shell_line_is_refused(tmp_path):
    with pytest.raises(InputError, match="a line of its own"):
        load_problem(project(tmp_path, "true && run.bat", run="sim"))


WORDS = ["call", "cd", "del", "copy", "echo", "sim", "run", "a.txt", ">>", "2>&1", "nul", "/q", "x" * 300]
WORDS += ["if exist", "if not exist a", "else", "(", ")", "move", "exit", "/b", "setlocal", "endlocal", "md"]
words = st.sampled_from([*WORDS, *'*+><."@\n '])


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(st.lists(words | st.text(max_size=3), max_size=8))
def test_any_batch_file_ends_in_steps_or_a_clear_error(tmp_path_factory, parts):
    folder = tmp_path_factory.getbasetemp() / "batch" / "pest"
    folder.mkdir(exist_ok=True, parents=True)
    try:
        steps = load_problem(project(folder, run="sim\n" + " ".join(parts))).simulator.steps
    except InputError as error:
        assert "run.bat, line" in str(error)
    else:
        assert steps[0] == "./sim"
        assert subprocess.run(["sh", "-n", "-c", "\n".join(steps)]).returncode == 0


@pytest.mark.parametrize(
    "command",
    [
        "../bin/sim ../model/in.txt ../model/out.txt",
        "..\\BIN\\sim.exe ..\\model\\in.txt ..\\model\\out.txt",
        "cd ..\\Model && sh local in.txt out.txt",
        "run.bat",
    ],
)
def test_a_model_in_a_sibling_folder_runs_in_a_private_copy(tmp_path, command):
    for name in ("pest", "unrelated"):
        (tmp_path / name).mkdir()
    path = project(tmp_path / "pest", command, run="cd ..\ncd model\n..\\bin\\sim in.txt out.txt")
    edit(edit(path, "tpl model.in", "tpl ..\\MODEL\\in.txt"), "ins model.out", "ins ../model/out.txt")
    write_program(tmp_path / "bin" / "sim")
    write_program(tmp_path / "model" / "local")
    (tmp_path / "model" / "out.txt").write_text("head\n" + "0 0\n" * 12)
    (tmp_path / "unrelated" / "notes.txt").write_text("private")
    before, problem = files_in(tmp_path), load_problem(path)
    assert run_once(problem) == AT_THE_START
    assert files_in(tmp_path) == before
    shipped = {file.parts[0] for file in problem.simulator.files()}
    assert {"pest", "model"} <= shipped <= {"pest", "model", "bin"}

    fingerprint = problem.simulator.fingerprint()
    moved = shutil.copytree(tmp_path, tmp_path.with_name(f"{tmp_path.name}-moved"))
    assert load_problem(moved / "pest" / "model.pst").simulator.fingerprint() == fingerprint
    edit(tmp_path / "model" / "local", "exp", "log")
    assert load_problem(path).simulator.fingerprint() != fingerprint


def test_a_model_above_the_control_file_is_copied_whole(tmp_path):
    (tmp_path / "pest").mkdir()
    path = project(tmp_path / "pest", "cd .. && tools/sim model.in model.out")
    edit(edit(path, "tpl model.in", "tpl ../model.in"), "ins model.out", "ins ../model.out")
    write_program(tmp_path / "tools" / "sim")
    assert run_once(load_problem(path)) == AT_THE_START

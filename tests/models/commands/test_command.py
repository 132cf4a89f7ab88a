import json
import os
import subprocess
import sys

import cloudpickle
import numpy as np
import pytest

from deki_dist import (
    Command,
    Gaussian,
    InputError,
    Parameter,
    Parameters,
    Problem,
    Resources,
    SimulatorError,
    solve,
)
from deki_dist.models.commands.inputs import Template
from tests.models.projects import built, problem_for, run_once, write
from tests.systems import WINDOWS

GOOD = "echo 1 2 3 > out.txt"


def listing(folder, **options):
    """What a run finds in its folder."""
    with pytest.raises(SimulatorError) as failure:
        run_once(folder, "find . -mindepth 1 -printf '%y %P\\n'; exit 1", parameters_file=None, **options)
    return sorted(failure.value.files["deki-stdout.txt"].decode().splitlines())


def test_an_old_output_is_never_read(tmp_path):
    write(tmp_path, {"out.txt": "1 2 3\n"})
    with pytest.raises(SimulatorError, match=r"^the command ended without writing out\.txt"):
        run_once(tmp_path, "true")


@pytest.mark.posix
def test_an_old_output_in_a_linked_folder_is_neither_read_nor_overwritten(tmp_path):
    write(tmp_path, {"data/out.txt": "7 8 9\n", "data/big": "1 2 3\n"})
    options = {"outputs": ["data/out.txt"], "link": ["data"]}
    with pytest.raises(SimulatorError, match="without writing"):
        run_once(tmp_path, "true", **options)
    assert run_once(tmp_path, "test -L data/big && cat data/big > data/out.txt", **options).values[0] == 1
    assert (tmp_path / "data/out.txt").read_text() == "7 8 9\n"


@pytest.mark.posix
def test_a_bad_exit_status_fails_despite_good_output_and_leaves_evidence(tmp_path):
    write(tmp_path, {"model.cfg": "settings"})
    with pytest.raises(SimulatorError) as failure:
        run_once(tmp_path, f"{GOOD}; echo progress; seq 500 >&2; echo $PWD/mesh is tangled >&2; exit 3")
    cause, *detail = str(failure.value).splitlines()
    assert cause == "the command ended with exit status 3"
    assert detail[-1].strip() == "mesh is tangled" and len(detail) < 20
    files = failure.value.files
    assert (files["out.txt"], files["model.cfg"], files["deki-stdout.txt"]) == (
        b"1 2 3\n",
        b"settings",
        b"progress\n",
    )
    assert b"exit status: 3" in files["deki-command.txt"] and files["deki-stderr.txt"].startswith(b"1\n2\n")


@pytest.mark.posix
def test_evidence_is_capped_and_prefers_what_the_run_wrote(tmp_path):
    write(tmp_path, {"table": bytes(10 * 2**20)})
    with pytest.raises(SimulatorError) as failure:
        run_once(tmp_path, "head -c 11000000 /dev/zero > dump; mkfifo pipe; exit 1")
    assert "dump" in failure.value.files and b"table (" in failure.value.files["deki-left-out.txt"]


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (["./absent"], "could not be started: No such file"),
        ("absent-program", r"exit status 127 \(program not found\)"),
        ("kill -SEGV $$", r"killed by signal 11"),
        ([["true"], ["false"], ["touch", "out.txt"]], "step 2 ended with exit status 1"),
    ],
)
@pytest.mark.posix
def test_each_way_to_fail_is_named(tmp_path, command, cause):
    with pytest.raises(SimulatorError, match=cause):
        run_once(tmp_path, command)


@pytest.mark.posix
def test_steps_share_a_folder_and_arguments_stay_text(tmp_path):
    steps = [["touch", "a b; $HOME"], "test -e 'a b; $HOME' && echo 1 2 3 > mid", ["cp", "mid", "out.txt"]]
    assert run_once(tmp_path, steps=steps).values.tolist() == [1, 2, 3]


@pytest.mark.posix
def test_each_run_has_a_fresh_folder_that_is_then_removed(tmp_path):
    model = write(tmp_path / "model", {"state": "1\n"})
    command = f"echo $PWD >> {tmp_path}/seen; echo 2 3 >> state; cp state out.txt; mkdir -p a/b; chmod 0 a"
    with built(problem_for(model, command)) as forward:
        for _ in range(2):
            outputs = forward(np.zeros(2))
            assert outputs.values.tolist() == [1, 2, 3] and set(outputs.files) == {
                "out.txt",
                "parameters.json",
            }
        folders = (tmp_path / "seen").read_text().split()
        assert len(set(folders)) == 2 and not any(map(os.path.exists, folders))
    assert not os.path.lexists(folders[0].rpartition("/")[0])
    assert [path.name for path in model.iterdir()] == ["state"]


@pytest.mark.posix
def test_the_copy_leaves_out_clutter_and_links_what_is_shared(tmp_path):
    kept = ["model", "sub/input", "runs_old/notes", "data/grid", "mesh.h5"]
    clutter = [
        ".git/HEAD",
        "env/pyvenv.cfg",
        "conda/conda-meta/x",
        "runs/1/journal.sqlite",
        "first/journal.sqlite",
    ]
    model = write(tmp_path / "m", dict.fromkeys([*kept, *clutter, "sub/x.bak", "slurm-1.out"], ""))
    write(tmp_path, {"far": ""})
    (model / "empty").mkdir()
    for name, target in {
        "outer": tmp_path / "far",
        "inner": "sub/input",
        "loop": "..",
        "broken": "none",
    }.items():
        (model / name).symlink_to(target)
    options = {"link": ["data", "*.h5"], "exclude": ["*.bak"]}
    assert listing(model, **options) == [
        *["d empty", "d runs_old", "d sub", "f model", "f runs_old/notes", "f sub/input"],
        *["l data", "l inner", "l mesh.h5", "l outer"],
    ]
    shipped = problem_for(model, "true", **options).simulator.files()
    assert sorted(map(str, shipped)) == sorted([*kept, "outer", "empty"])
    run_once(model, f"echo changed > inner; {GOOD}")
    assert (model / "sub/input").read_text() == ""


@pytest.mark.posix
def test_an_environment_that_the_command_names_is_there_but_not_copied(tmp_path):
    write(tmp_path, {".venv/pyvenv.cfg": "", ".venv/bin/tool": GOOD})
    assert run_once(tmp_path, "test -L .venv && sh .venv/bin/tool").values.tolist() == [1, 2, 3]


@pytest.mark.posix
def test_a_shipped_copy_serves_in_place_of_the_folder(tmp_path):
    model = write(tmp_path / "here", {"run": "#!/bin/sh\ncat data/x > out.txt", "data/x": "1 2 3\n"})
    (model / "run").chmod(0o755)
    problem = cloudpickle.loads(cloudpickle.dumps(problem_for(model, ["./run"], link=["data"])))
    files = {path: (model / path).read_bytes() for path in problem.simulator.files()}
    model.rename(tmp_path / "gone")
    problem.simulator.folder = write(tmp_path / "there", files)
    with built(problem) as forward:
        assert forward(np.zeros(2)).values.tolist() == [1, 2, 3]


@pytest.mark.posix
def test_the_fingerprint_follows_the_model_and_not_its_logs(tmp_path):
    write(tmp_path, dict.fromkeys(["a.out", "mesh", "run.log", "heads.out", "out.txt", "problem.toml"], "1"))
    (tmp_path / "a.out").chmod(0o755)

    def fingerprint(command="./a.out > run.log"):
        return problem_for(tmp_path, command, untracked=["problem.toml"]).simulator.fingerprint()

    before = fingerprint()
    assert {key for key in before if key.startswith("the file")} == {"the file a.out", "the file mesh"}
    write(tmp_path, {"mesh": "2", "run.log": "2"})
    assert [key for key, value in fingerprint().items() if before[key] != value] == ["the file mesh"]
    assert fingerprint("./a.out -x")["the command"] != before["the command"]


def test_the_file_that_takes_our_own_output_is_no_part_of_the_model(tmp_path):
    code = "from deki_dist import Command; print(Command('true').files())"
    with (tmp_path / "result.json").open("w") as file:
        subprocess.run([sys.executable, "-c", code], cwd=tmp_path, stdout=file, check=True)
    assert (tmp_path / "result.json").read_text() == "[]\n"


def test_numbers_and_odd_names_are_written_exactly(tmp_path):
    folder = write(
        tmp_path / "mon modèle (1)",
        {"é.tpl": b"\xb5 {{a; rm x}}\r\n{{ =1+1 }} {x}\r\n{{k}}|{{k[1,0]}}", "x": ""},
    )
    prior = Parameters(
        [Parameter("a; rm x", 0, 1), Parameter("k", 0, 1, shape=(2, 2)), Parameter("=1+1", 0, 1)]
    )
    values = [0.1 + 0.2, 1 / 3, 5e-324, -1e300, 4.0, 2 / 3]
    inputs = [Template(folder / "é.tpl", "in put/é.txt")]
    files = run_once(
        folder,
        f"if exist x {GOOD}" if WINDOWS else f"test -e x && {GOOD}",
        values,
        prior=prior,
        inputs=inputs,
    ).files
    assert json.loads(files["parameters.json"]) == {
        "a; rm x": values[0],
        "k": [values[1:3], values[3:5]],
        "=1+1": 2 / 3,
    }
    assert files["in put/é.txt"] == (
        b"\xb5 0.30000000000000004\r\n0.6666666666666666 {x}\r\n0.3333333333333333 5e-324\r\n-1e+300 4.0|-1e+300"
    )


def test_a_template_keeps_its_encoding(tmp_path):
    write(tmp_path, {"in": "é = {{y}}\n".encode("utf-16")})
    files = run_once(tmp_path, GOOD, inputs=[Template(tmp_path / "in", "in")]).files
    assert files["in"] == "é = 2.0\n".encode("utf-16")


def test_a_template_with_a_wrong_name_is_refused_by_line(tmp_path):
    write(tmp_path, {"t": "{{x}}\n\n{{yy}}"})
    with pytest.raises(InputError, match=r"t, line 3: there is no parameter 'yy'. Did you mean 'y'"):
        problem_for(tmp_path, GOOD, inputs=[Template(tmp_path / "t", "in")])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"command": ""}, "must be a text"),
        ({"command": ["prog", 3]}, "must be a text"),
        ({"command": ["sh a", "sh b"]}, "several commands as steps"),
        ({"steps": ["a"]}, "not both"),
        ({"outputs": []}, "at least one"),
        ({"outputs": ["parameters.json"]}, "both an input and an output"),
        *(
            ({"outputs": [path]}, "inside the model's folder")
            for path in ("../up", "a/../../up", "..\\up", "C:/abs", "c:\\abs")
        ),
        ({"link": ["absent"]}, "matches nothing"),
        ({"timeout": 0}, "timeout"),
    ],
)
def test_bad_settings_are_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        Command(**{"command": "true", "folder": tmp_path} | options)


def test_a_folder_too_large_to_copy_must_be_linked(tmp_path):
    with (tmp_path / "huge.nc").open("wb") as file:
        file.truncate(5 * 2**30)
    with pytest.raises(InputError, match=r"huge\.nc, under link"):
        Command("true", folder=tmp_path)
    assert "the file huge.nc" in Command("true", folder=tmp_path, link=["huge.nc"]).fingerprint()


def test_the_environment_tells_the_cores(tmp_path):
    options = {"resources": Resources(cores=3, ranks=2), "env": {"MINE": "7"}}
    variables = "%OMP_NUM_THREADS% %DEKI_RANKS% %MINE%" if WINDOWS else "$OMP_NUM_THREADS $DEKI_RANKS $MINE"
    outputs = run_once(tmp_path, f"echo {variables} > out.txt", **options)
    assert outputs.values.tolist() == [3, 2, 7]


LINEAR = r"""
#include <stdio.h>
int main(void) {
    double u[6];
    for (int j = 0; j < 6; j++) if (scanf("%lf", u + j) != 1) return 1;
    for (int i = 0; i < 8; i++) {
        double y = 0;
        for (int j = 0; j < 6; j++) y += u[j] * ((i == j) + 1.0 / (1 + i + j));
        printf("%.4E\n", y);
    }
}
"""


@pytest.mark.parametrize("method", ["deki", "auto"])
@pytest.mark.linux_program
def test_a_compiled_program_that_prints_five_digits_is_fitted(tmp_path, method):
    write(tmp_path, {"model.c": LINEAR, "in.tpl": "{{u}}\n"})
    subprocess.run(["gcc", "model.c", "-o", "model"], cwd=tmp_path, check=True)
    matrix = np.eye(8, 6) + 1 / (1 + np.arange(8)[:, None] + np.arange(6))
    data = matrix @ np.linspace(-1, 1.5, 6)
    command = Command(
        "./model < in", folder=tmp_path, inputs=[Template(tmp_path / "in.tpl", "in")], outputs=["stdout"]
    )
    problem = Problem(command, data, 0.05, Parameters([Parameter("u", 0, 1, shape=6)]))
    result = solve(problem, method=method, ensemble_size=4, max_runs=600, seed=0, backend="serial")

    def loss(u):
        return (np.sum(((matrix @ u - data) / 0.05) ** 2) + u @ u) / 2

    least = loss(np.linalg.solve(matrix.T @ matrix + 0.05**2 * np.eye(6), matrix.T @ data))
    assert loss(result.parameters) - least < 1e-2 * (loss(np.zeros(6)) - least)


PARALLEL = r"""
#include <mpi.h>
#include <stdio.h>
int main(int argc, char **argv) {
    int rank, size;
    double x, sum;
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Comm_size(MPI_COMM_WORLD, &size);
    if (fscanf(fopen("in", "r"), "%lf", &x) != 1) return 1;
    x *= rank + 1;
    MPI_Reduce(&x, &sum, 1, MPI_DOUBLE, MPI_SUM, 0, MPI_COMM_WORLD);
    if (rank == 0) fprintf(fopen("out.txt", "w"), "size %d\nsum %.17g\n", size, sum);
    return MPI_Finalize();
}
"""


@pytest.mark.linux_program
def test_an_mpi_program_runs_even_below_another_launcher(tmp_path, monkeypatch):
    write(tmp_path, {"model.c": PARALLEL, "in": "{{y}}"})
    subprocess.run(["mpicc", "model.c", "-o", "model"], cwd=tmp_path, check=True)
    for name, value in {"PMI_RANK": "3", "PMI_SIZE": "4", "PMI_FD": "99", "HYDI_CONTROL_FD": "98"}.items():
        monkeypatch.setenv(name, value)
    options = {"names": ["size", "sum"], "inputs": [Template(tmp_path / "in", "in")], "timeout": 60}
    assert run_once(
        tmp_path, "mpiexec -n 2 ./model", resources=Resources(ranks=2), **options
    ).values.tolist() == [2, 6]
    assert run_once(tmp_path, ["./model"], **options).values.tolist() == [1, 2]


def test_a_worker_for_commands_loads_nothing_heavy(tmp_path):
    (tmp_path / "problem.pickle").write_bytes(
        cloudpickle.dumps(problem_for(tmp_path, GOOD, prior=Gaussian([0], 1)))
    )
    code = (
        "import pickle, sys; from deki_dist.runtime.pools.worker import *; p = "
        "pickle.load(open('problem.pickle', 'rb'));assert Worker(p.simulator, "
        "OutputSpec.of(p)).run(p.prior.mean).error is None;"
        "print(sorted({'mpi4py', 'scipy', 'pydantic', 'ray'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True) == "[]\n"


def test_a_placeholder_may_have_a_format_and_belongs_in_a_template(tmp_path):
    write(tmp_path, {"deck": "{{x:.0f}} {{ y:8.2e }} {{x}}\n"})
    files = run_once(tmp_path, "cp in out.txt", inputs=[Template(tmp_path / "deck", "in")]).files
    assert files["in"] == b"1 2.00e+00 1.0\n"
    with pytest.raises(InputError, match="only templates are filled"):
        problem_for(tmp_path, "./model {{x}}")


@pytest.mark.parametrize(
    ("command", "remedy"),
    [
        ("./model.exe", "is a Windows program"),
        ("sh run.sh", "Windows line ends"),
        ("solver deck", r"Write \./solver"),
        ("del old", "Use rm"),
    ],
)
@pytest.mark.usefixtures("bare_path")
@pytest.mark.posix
def test_a_command_written_for_windows_gets_a_remedy(tmp_path, command, remedy):
    write(tmp_path, {"model.exe": b"MZ\x90\0", "solver": "exit", "run.sh": "true\r\n"})
    with pytest.raises(SimulatorError, match=remedy):
        run_once(tmp_path, command)

import pytest

from deki_dist.loading.pest.paths import Folder


def program(path):
    path.write_text("#!/bin/sh")
    path.chmod(0o755)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("model", "./model"),
        (r".\MODEL.exe > Out\heads.txt", "./model > out/heads.txt"),
        (r"mpiexec -n 2 .\model && model", "mpiexec -n 2 ./model && ./model"),
        (r'python "OUT\my script.py" 2>&1', "python 'out/my script.py' 2>&1"),
        ('"python run.py"', "python run.py"),
        ("python RUN.PY", "python run.py"),
    ],
)
def test_windows_spellings_are_translated(tmp_path, line, expected):
    (tmp_path / "out").mkdir()
    program(tmp_path / "model")
    (tmp_path / "run.py").touch()
    (tmp_path / "out" / "my script.py").touch()
    assert Folder(tmp_path).command(line, "here") == expected


@pytest.mark.parametrize(
    "line", [r"printf 'a\n' | sed 's/a/b/' > out/x", "echo MODEL $HOME/*.txt", "N=2 ./model", "/bin/ls -l ./"]
)
def test_other_commands_stay_as_they_are(tmp_path, line):
    program(tmp_path / "model")
    assert Folder(tmp_path).command(line, "here") == line

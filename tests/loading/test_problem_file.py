import cloudpickle
import numpy as np
import pytest

from deki_dist import InputError, Resources, load_problem
from tests.models.projects import built, write
from tests.systems import native

TOP = 'parameters = "parameters.csv"\nobservations = "observations.csv"\n'
SIMULATOR = '[simulator]\ncommand = "true"\n'
FILES = {
    "parameters.csv": "name,mean,sd,lower,upper,log,fixed\nk,2,1,,,TRUE,\nn,,,0,1,no,\ng,9.8,,,,,yes\n",
    "observations.csv": "name,value,sd\na,1,0.1\nb,NA,\nc,3,0.1\n",
}


def load(folder, text, files=None):
    return load_problem(write(folder, {"problem.toml": text, **FILES, **(files or {})}) / "problem.toml")


def start(problem):
    return problem.prior.to_user(np.zeros(problem.prior.size))


def test_tables_resources_and_defaults(tmp_path, monkeypatch):
    more = 'timeout = 5\ncores = 2\nranks = 3\ngpus = 1\nmemory = "1.5 GiB"\n[run]\nseed = 4\n[run.settings]\nx = 1\n'
    write(tmp_path, {"problem.toml": ("\ufeff" + TOP + SIMULATOR + more).replace("\n", "\r\n"), **FILES})
    monkeypatch.chdir(tmp_path)
    problem = load_problem("problem.toml")
    assert problem.source == tmp_path / "problem.toml" and problem.defaults == {
        "seed": 4,
        "settings": {"x": 1},
    }
    assert list(problem.prior.names) == ["k", "n", "g"] and start(problem) == pytest.approx(
        [2 / 1.25**0.5, 0.5, 9.8]
    )
    assert problem.fitted.tolist() == [True, False, True]
    assert problem.simulator.resources == Resources(cores=2, ranks=3, gpus=1, memory=1.5 * 2**30)
    assert not [key for key in problem.simulator.fingerprint() if key.startswith("the file")]


def test_every_kind_of_block_and_the_report(tmp_path):
    text = """
        [parameters]
        listed = { file = "parameters.csv" }
        w = { mean = "w.txt", sd = 1 }
        pair = { names = ["p", "q"], mean = [1, 2], covariance = "cov.csv" }
        v = { mean = 0, covariance = [[1, 0.5], [0.5, 1]] }
        f = { mean = 5, sd = 1, shape = [2, 3], length = 10, spacing = 5, kernel = "gaussian" }
        [observations]
        values = { a = 1, b = 2 }
        covariance = [[1, 0.5], [0.5, 1]]
        [simulator]
        command = "true"
        [report]
        truth = { k = 1, n = 2, w = [3, 4], p = 5, q = 6, v = 7, f = [[1, 2, 3], [4, 5, 6]] }
        fields = { twice = "plot.py:twice" }
    """
    files = {
        "w.txt": "7\n8\n",
        "cov.csv": "q,p\n4,1\n1,9\n",
        "plot.py": "twice = lambda x: 2 * x[-6:].reshape(2, 3)",
    }
    problem = cloudpickle.loads(cloudpickle.dumps(load(tmp_path, text, files)))
    assert list(problem.prior.fields()) == ["w", "v", "f"]
    assert start(problem)[3:] == pytest.approx([7, 8, 1, 2, 0, 0, *[5] * 6])
    assert problem.prior.to_user(np.eye(problem.prior.size)[4])[5] == 1 + 3
    assert problem.truth.tolist() == [1, 2, 9.8, 3, 4, 5, 6, 7, 7, 1, 2, 3, 4, 5, 6]
    assert problem.fields["twice"](problem.truth)[1, 2] == 12


def test_a_model_in_a_folder_of_its_own_with_a_reader_on_another_host(tmp_path):
    text = TOP + (
        '[simulator]\nfolder = "model"\nsteps = ["{python} cp.py in mid", ["{python}", "cp.py", "mid", "out"]]\n'
        'templates = ["in"]\n'
        'outputs = [{ file = "out", reader = "read.py:read" }]'
    )
    files = {
        "model/cp.py": "import shutil, sys; shutil.copy(*sys.argv[1:])",
        "model/in": "{{g}}/{{n}}",
        "model/read.py": "read = lambda p: dict(zip('ca', p.read_text().split('/')))",
    }
    problem = cloudpickle.loads(cloudpickle.dumps(load(tmp_path, text, files)))
    problem.simulator.folder = (tmp_path / "model").rename(tmp_path / "shipped")
    with built(problem) as forward:
        assert forward(start(problem)).values[::2].tolist() == [0.5, 9.8]


def test_pest_templates_and_instructions_serve_a_problem_file(tmp_path):
    text = TOP + (
        '[simulator]\ncommand = "cp in out"\ntemplates = [{ template = "in.tpl", file = "in" }]\n'
        'outputs = [{ file = "out", instructions = "out.ins" }]'
    ).replace("cp in out", native("cp in out"))
    problem = load(
        tmp_path, text, {"in.tpl": "ptf ~\n~  N   ~~  g   ~\n", "out.ins": "pif @\nl1 [a]1:8 [C]9:16\n"}
    )
    with built(problem) as forward:
        assert forward(start(problem)).values[::2].tolist() == [0.5, 9.8]


INLINE = 'observations = "observations.csv"\n' + SIMULATOR + "[parameters]\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TOP + SIMULATOR + "timout = 3", "unknown key 'timout'. Did you mean 'timeout'"),
        (TOP + '[simulator]\ncomand = "x"', "Did you mean 'command'"),
        (TOP.replace("observations =", "observation =") + SIMULATOR, "Did you mean 'observations'"),
        (TOP + "timeout = 3\n" + SIMULATOR, r"belongs under \[simulator\]"),
        (SIMULATOR + TOP, "Move it above the first table"),
        (TOP, "needs simulator"),
        (TOP + "[simulator]", "needs command"),
        (TOP + SIMULATOR + 'timeout = "3"', "timeout in .* must be a number of seconds"),
        (TOP + SIMULATOR + "timeout = nan", "timeout must be a finite"),
        (TOP + SIMULATOR + "cores = 0", "cores must be"),
        (TOP + SIMULATOR + "memory = 4", "with its unit"),
        (TOP + SIMULATOR + 'python = "m.py:f"', "cannot have command"),
        (TOP + SIMULATOR + 'outputs = [{ file = "x", colum = 2 }]', "Did you mean 'column'"),
        (TOP + SIMULATOR + 'templates = ["absent"]', "absent does not exist"),
        (TOP + '[simulator]\npython = "model.py"', "model.py:forward"),
        (TOP.replace("observations.csv", "Observation.csv") + SIMULATOR, "Did you mean 'observations.csv'"),
        (TOP + "[simulator", "not valid TOML.*"),
        ("x = " + "[" * 5000, "nested too deeply"),
        (INLINE + "k = { mean = 0.5, sd = 0.6, lower = 0, upper = 1 }", "'k' .* sd below 0.5"),
        (INLINE + "k = { mean = 1, std = 1 }", "'k' has the unknown key 'std'. Did you mean 'sd'"),
        (INLINE + "k = 3", "fixed = true"),
        (INLINE + 'k = { mean = "1,5", sd = 1 }', "in quotes"),
        (INLINE + "k = { mean = true, sd = 1 }", "mean in the parameter 'k' must be a number"),
        (INLINE + "k = { mean = 1, covariance = [[1]], lower = 0 }", "not lower"),
        (INLINE + "k = { mean = 1, sd = 1, length = 2 }", "1, 2 or 3 axes"),
        (INLINE + "k = { mean = 1, sd = 1 }\n[report]\ntruth = [1, 2]", "truth must have 1"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_bad_problem_file_is_refused_with_what_would_work(tmp_path, text, message):
    with pytest.raises(InputError, match=message) as refusal:
        load(tmp_path, text)
    assert str(refusal.value).startswith(str(tmp_path))


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"observations.csv": "name,value,sd\na,NA,1\nb,,1\n"}, "No observation is left"),
        ({"parameters.csv": "name,mean,sd\nk,1,1\nk,2,1\n"}, "line 3: the name 'k' is a duplicate"),
        ({"parameters.csv": "name,mean,sd,lowr\nk,1,1,0\n"}, "Did you mean 'lower'"),
        ({"parameters.csv": "name,mean,sd,log\nk,1,1,maybe\n"}, "line 2: log must be true or false"),
        (
            {"parameters.csv": "name,mean,sd\nk,1,1\nm,1,0\n"},
            r"parameters\.csv: The parameter 'm' has the sd 0",
        ),
    ],
)
def test_bad_tables_are_refused_at_load(tmp_path, files, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, TOP + SIMULATOR, files)

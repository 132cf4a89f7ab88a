"""Weights, stated noise and regularisation, and what each of them means for the ranges."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from deki_dist import AskTell, InputError, Noise, load_problem, resume, solve
from tests.loading.pest.linear import linear_project
from tests.loading.pest.projects import edit, write_project
from tests.systems import WINDOWS

pytestmark = pytest.mark.usefixtures("no_report")

RELEASED = Path(__file__).parents[2] / "store/released/format-2/stated-noise"
PLAIN = "h1,1,1,h h2,1,1,h fa,0,0,f fb,0,0,f"
REGULARISATION = "* prior information\npa 1.0 * a = 0.0 1.0 regul\npb 1.0 * b = 0.0 1.0 regul\n"


def project(folder, observations, options="", more="", columns="", files=None, entry="obs.csv"):
    """Parameters a and b, each 0 ± 1. The outputs are a, a, a and b."""
    (folder := folder / "model").mkdir(exist_ok=True)
    made = {
        "par.csv": "parnme,partrans,parval1,parlbnd,parubnd,standard_deviation\na,none,0,-9,9,1\nb,none,0,-9,9,1\n",
        "obs.csv": f"obsnme,obsval,weight,obgnme{columns}\n" + "\n".join(observations.split()) + "\n",
        "in.tpl": "ptf ~\n" + "".join(f"~{name:<22}~\n" for name in "aaab"),
        "out.ins": "pif ~\n" + "".join(f"l1 !{name}!\n" for name in ("h1", "h2", "fa", "fb")),
        "m.pst": f"pcf version=2\n* control data keyword\n{options}\n* parameter data external\npar.csv\n"
        f"* observation data external\n{entry}\n* model command line\ncp in.txt out.txt\n"
        f"* model input\nin.tpl in.txt\n* model output\nout.ins out.txt\n{more}",
    }
    for name, text in (made | (files or {})).items():
        (folder / name).write_text(text)
    problem = load_problem(folder / "m.pst")
    problem.simulator = lambda x: x[[0, 0, 0, 1, 0, 1]][: problem.fitted.size]
    return problem


@pytest.mark.parametrize("limit", [1e-10, 20])
@pytest.mark.parametrize("draws", [0, 300])
def test_regularisation_shapes_the_estimate_and_not_the_ranges(tmp_path, limit, draws):
    options = f"pestmode regularization\nphimlim {limit}"
    result = solve(
        project(tmp_path, "h1,0.45,10,h h2,0.55,10,h fa,0,0,f fb,0,0,f", options, REGULARISATION), draws=draws
    )
    table, sd, error = result.forecast_table(), np.array([201**-0.5, 1]), 0.2 if draws else 1e-3
    assert result.uncertainty.sd == pytest.approx(sd, rel=error) and table.sd.to_numpy() == pytest.approx(
        sd, rel=error
    )
    assert np.abs((table.posterior_50 - [100 / 201, 0]) / sd).max() < error
    explained = [text for text in result.warnings if "outside the 90% range for 'a', 'fa'" in text]
    assert len(explained) == (limit == 20) == (result.parameters[0] < 0.2)


@pytest.mark.parametrize(
    "stated",
    [
        {"observations": "h1,1.5,1,h,0.01 h2,0,0,f, fa,0,0,f, fb,0,0,f,", "columns": ",standard_deviation"},
        {
            "observations": "h1,1.5,1,h h2,0,0,f fa,0,0,f fb,0,0,f",
            "options": "ies_obs_en noise.csv",
            "files": {
                "noise.csv": "real_name,H1,h2\n0,1.49,0\n1,1.51,0\n2,1.49,0\n3,1.51,0\n4,1.5,0\nbase,7,0\n"
            },
        },
    ],
)
def test_a_stated_noise_is_the_noise_and_phi_keeps_the_weights(tmp_path, stated):
    result = solve(project(tmp_path, **stated), out=tmp_path / "run")
    assert (result.parameters[0], result.uncertainty.sd[0]) == pytest.approx((1.5, 0.01), rel=1e-3)
    assert result.phi["h"] == result.history[-1].phi == pytest.approx((result.outputs[0] - 1.5) ** 2)
    assert result.history[0].phi == pytest.approx(1.5**2, rel=0.1) and result.warnings == []
    assert np.loadtxt(tmp_path / "run/m.rei", skiprows=4, usecols=5).tolist() == [1, 0, 0, 0]


@pytest.mark.parametrize("lost", [False, True], ids=["whole", "no checkpoint"])
@pytest.mark.parametrize("name", ["fitting", "drawing"])
def test_a_folder_of_format_2_goes_on_under_the_scoring_that_it_began_with(tmp_path, caplog, name, lost):
    """The project is regularised, and states a noise that is not 1 / weight."""
    home = shutil.copytree(RELEASED, tmp_path / "released")
    if lost:
        (home / name / "checkpoint.npz").unlink()
    problem = load_problem(home / "model/m.pst")
    problem.simulator = lambda x: x[[0, 0, 0, 1, 0, 1]]
    result = resume(
        home / name, problem, max_runs=500, draws=40 * (name == "drawing"), accept_model_change=True
    )
    assert "began with the weights as the noise" in caplog.text
    assert result.phi["h"] == pytest.approx(20, rel=0.02)
    weight = result.scoring["weight_factor"]
    if name == "drawing":
        assert result.uncertainty.sd == pytest.approx(
            np.array([201 + weight**2, 1 + weight**2]) ** -0.5, rel=0.4
        )
        assert any("counted the regularisation as data" in text for text in result.warnings)
    else:
        assert result.uncertainty.sd == pytest.approx([201**-0.5, 1], rel=1e-3)
    assert solve(problem).uncertainty.sd == pytest.approx([20_001**-0.5, 1], rel=1e-3)


def test_a_saved_ask_tell_keeps_the_weights_as_its_noise_too(tmp_path):
    """A project with no standard_deviation is read as format 2 read one that has it."""
    AskTell(project(tmp_path, "h1,1.5,1,h h2,0,0,f fa,0,0,f fb,0,0,f")).save(tmp_path / "search")
    stated = project(tmp_path, "h1,1.5,1,h,0.01 h2,0,0,f, fa,0,0,f, fb,0,0,f,", columns=",standard_deviation")
    search = AskTell.load(tmp_path / "search", stated)
    while not search.done:
        search.tell(map(stated.simulator, search.ask()))
    assert search.result().parameters[0] == pytest.approx(0.75, abs=1e-3)


def balanced(folder, weights=None):
    random = np.random.default_rng(0)
    matrix = random.standard_normal((40, 3))
    data = matrix @ [1, -1, 2] + np.repeat([0.02, 0.1], 20) * random.standard_normal(40)
    weights = weights or [(3 / np.sum(part**2)) ** 0.5 for part in np.split(data, 2)]
    rows = [f"{value} {weights[row // 20]} g{row // 20}" for row, value in enumerate(data)]
    (folder / "model").mkdir()
    return linear_project(folder / "model", matrix, ["0 -4 4"] * 3, rows)


@pytest.mark.parametrize(
    ("weights", "words"),
    [(None, "look balanced"), ([2, 1], "times smaller than 1 / weight"), ([1 / 0.021, 1 / 0.093], None)],
)
def test_weights_that_are_no_noise_get_the_advice_to_estimate_it(tmp_path, weights, words):
    result = solve(problem := balanced(tmp_path, weights))
    assert [words in text for text in result.warnings] == [True] * bool(words)
    assert ('Noise(sd="estimate")' in result.verdict.next_step) == bool(words)
    learnt = load_problem(
        problem.source, noise=Noise(sd="estimate", correlation_time="estimate", outliers=True)
    )
    learnt.simulator = problem.simulator
    result = solve(learnt)
    assert result.noise_table().sd.tolist() == pytest.approx([0.02, 0.1], rel=0.3) and result.warnings == []
    assert result.phi == pytest.approx(problem.phi(result.outputs))


def test_the_flags_estimate_the_noise_and_a_resume_remembers_them(deki, tmp_path):
    (tmp_path / "model").mkdir()
    path = edit(write_project(tmp_path / "model", weight=1), "h3 1.", "h3 9.")
    flags = ("--sd", "estimate", "--outliers", "--backend", "serial")
    assert (" Phi " if WINDOWS else " Φ ") in deki(
        "run", path, *flags, "--max-runs", 5, "--out", tmp_path / "run"
    ).stderr
    answer = json.loads(deki("resume", tmp_path / "run", "--max-runs", 200, "--json").stdout)
    assert answer["parameters"] == pytest.approx({"a": 3, "b": 1.3, "c": 0.5}, rel=1e-3)
    assert answer["noise"][0]["discounted"] == 1 and "discounted" in [
        each["kind"] for each in answer["findings"]
    ]


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (Noise(0.1), "column standard_deviation"),
        (Noise(log=True), "logarithms"),
        (Noise(outliers={"heads": True}), "one setting for all"),
        (Noise(relative_sd="much"), "relative_sd"),
        ("estimate", "must be a Noise"),
    ],
)
def test_noise_that_a_project_cannot_have_is_refused(tmp_path, noise, message):
    with pytest.raises(InputError, match=message):
        load_problem(write_project(tmp_path), noise=noise)


BLANKS = "obsnme obsval weight standard_deviation obgnme\nh1 1 1 0.5 h\nh2 1 1  h\nfa 0 0  f\nfb 0 0  f\n"
SHORT = "obsnme obsval weight obgnme standard_deviation\nh1  1 1 h 0.5\nh2  1 1 h\nfa  0 0 f\nfb  0 0 f\n"


@pytest.mark.parametrize(
    ("arguments", "sd", "forecasts", "remark"),
    [
        ({"observations": PLAIN.replace(" ", ",x ") + ",x", "columns": ",name"}, 1, [2, 3], ""),
        ({"options": "forecasts F.txt", "files": {"f.txt": "FA # the first\n"}}, 1, [2], ""),
        ({"options": "ies_par_en gone.jcb\nglm_num_reals 10"}, 1, [2, 3], "file that is missing"),
        (
            {"options": "obscov o.cov", "files": {"o.cov": "1 1 -1\n1e-4\n* row and column names\nh1\n"}},
            0.01,
            [2, 3],
            "from 1 to 100",
        ),
        ({"entry": "obs.txt sep w", "files": {"obs.txt": BLANKS}}, 0.5, [2, 3], ""),
        ({"entry": "obs.txt sep w", "files": {"obs.txt": SHORT}}, 0.5, [2, 3], ""),
        ({"more": "* rsi\n1 2 3\n"}, 1, [2, 3], "'* rsi' is unknown"),
        ({"options": "iregadj 1"}, 1, [2, 3], "IREGADJ 1 is not used"),
        ({"more": "* regularisation\n1 2\n1 0.1 10\n1.3 0.01 4\n"}, 1, [2, 3], "IREGADJ 4 is not used"),
    ],
)
def test_projects_that_pest_runs_are_loaded(tmp_path, caplog, arguments, sd, forecasts, remark):
    problem = project(tmp_path, **{"observations": PLAIN} | arguments)
    assert (
        problem.noise_sd[:2] == pytest.approx([sd, 1])
        and np.flatnonzero(problem.forecast).tolist() == forecasts
    )
    assert list(problem.groups) == list("hhff") and remark in caplog.text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"more": "* prior informaton\n"}, "prior information"),
        ({"options": "ies_par_en gone.jcb"}, "is missing"),
    ],
)
def test_what_would_lose_a_part_of_the_problem_is_still_refused(tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        project(tmp_path, PLAIN, **arguments)


def test_weights_that_were_edited_in_an_svd_assisted_file_are_named(tmp_path, caplog):
    text = write_project(tmp_path).read_text() + "* svd assist\nmodel.pst\nmodel.jco\n"
    (tmp_path / "super.pst").write_text(text)
    load_problem(tmp_path / "super.pst")
    assert "another value or weight" not in caplog.text
    (tmp_path / "super.pst").write_text(text.replace("1000.0 heads", "5 heads", 2))
    load_problem(tmp_path / "super.pst")
    assert "2 observation(s) have another value or weight than in the base project, as 'h0'" in caplog.text

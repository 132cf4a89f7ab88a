import sys

import numpy as np
import pandas as pd

from deki_dist import Gaussian, Parameter, Problem, solve
from deki_dist.problem.names import Indexed
from tests.loading.pest.linear import linear_project


def test_a_notebook_without_widgets_gets_its_progress_as_text(monkeypatch, capsys):
    monkeypatch.setattr("rich.console._is_jupyter", lambda: True)
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    result = solve(Problem(lambda x: x, [1], 1, Gaussian([0], 1)), progress=True)
    assert f"runs {result.runs}  loss 0.25" in capsys.readouterr().err


def test_a_problem_says_what_it_has_and_names_stay_text():
    def decay(amount, rate):
        return amount * rate

    data = pd.DataFrame({"<b>": [1, 2, 3], "weir": [1, np.nan, 3]}, [0.5, 1, 2])
    prior = [Parameter("amount", lower=1, upper=3), Parameter("rate", 1, 1)]
    problem = Problem(decay, data, 0.1, prior, validate_after=1.5, constraints=["rate <= amount"])
    assert repr(problem) == (
        "<Problem parameters: 2 (amount, rate); constraints: 1 (rate <= amount); "
        "outputs: 3 fitted, 2 held out, 1 unused; sites: 2 (<b>, weir); simulator: decay>"
    )
    html = problem._repr_html_()
    assert (
        "<td>amount</td><td>2</td><td>1</td><td>3</td>" in html and "&lt;b&gt;" in html and "<b>" not in html
    )


def test_a_million_parameters_are_shown_without_spelling_their_names(monkeypatch):
    singles = Gaussian(np.zeros(10**6), 1)
    problem = Problem(None, [0], 1, [Parameter("k", 0, 1, shape=(1000, 1000)), singles])
    monkeypatch.setattr(Indexed, "__iter__", None)
    assert "2,000,000 (k [1,000 × 1,000], p0, p1, p2, …)" in repr(problem)
    assert "and 999,989 more" in (html := problem._repr_html_()) and len(html) < 2000


def test_a_pest_project_shows_its_groups_and_their_phi(tmp_path):
    problem = linear_project(tmp_path, np.ones((2, 1)), ["0 -9 9"], ["1 1 heads", "2 3 flows"])
    assert "groups: 2 (heads, flows)" in repr(problem) and "m.pst" in problem._repr_html_()
    result = solve(problem)
    bars = result.plot().subfigs[0].axes[0].patches
    assert [bar.get_width() for bar in bars] == [result.phi["heads"], result.phi["flows"]]

"""What the texts mean, what is refused, and the region that they leave of each kind of prior."""

import pickle

import numpy as np
import pytest

from deki_dist import Gaussian, InputError, Parameter, Parameters, Problem, RandomField, SamplePrior
from deki_dist.problem.priors.constraints.constraints import enforced, usual_start

PRIOR = Parameters(
    [
        *(Parameter(name, lower=0, upper=1) for name in ("a", "b", "c", "k-sat")),
        Parameter("depth", 2.0, fixed=True),
        Parameter("k", 0.0, 1.0, shape=(2, 2)),
    ]
)


def constrained(texts, prior=PRIOR):
    return Problem(None, [0.0], 1.0, prior, constraints=texts)


@pytest.mark.parametrize(
    ("text", "holds"),
    [
        ("a < b", lambda a, b, **_: a < b),
        ("a ≥ b − .25", lambda a, b, **_: a >= b - 0.25),
        ("0.1 < a < b <= c", lambda a, b, c, **_: (a > 0.1) & (a < b) & (b <= c)),
        ("-(a - 2*(b + c)) / 4 > +5e-1", lambda a, b, c, **_: -(a - 2 * (b + c)) / 4 > 0.5),
        ("a * depth + b / depth <= depth - 1", lambda a, b, **_: 2 * a + b / 2 <= 1),
        ("k[0, 1] - -a < k[1,1] * 3", lambda a, k, **_: k[1] + a < 3 * k[3]),
        ("'k-sat' + a - a < b", lambda b, sat, **_: sat < b),
    ],
)
def test_a_text_means_what_python_would_take_it_for(text, holds):
    samples = PRIOR.to_user(np.random.default_rng(0).standard_normal((500, PRIOR.size)))
    expected = holds(**dict(zip(("a", "b", "c", "sat"), samples.T, strict=False)), k=samples.T[5:])
    assert 0 < expected.sum() < 500
    broken = constrained([text]).constraints.region.inequalities.broken(samples)
    np.testing.assert_array_equal(~broken.any(axis=1), expected)


@pytest.mark.parametrize(
    ("texts", "complaint"),
    [
        (["a < dept"], "Did you mean 'depth'"),
        (["k < 1"], r"array.*k\[0,0\]"),
        (["k-sat < 1"], "'k-sat'. If so, put that in quotes"),
        (["a * b < 1"], "not linear"),
        (["a / b < 1"], "multiply both sides"),
        (["a ** 2 < 1"], "has a power"),
        (["log(a) < 1"], "function 'log'"),
        (["__import__('os').getcwd() < 1"], "function"),
        (["a + b == 1"], "equality.*Leave one"),
        (["a + b = 1"], "equality.*Leave one"),
        (["a + b"], "compares nothing"),
        (["a <"], "ends where a number"),
        (["(a < b"], "closing bracket"),
        (["2a < b"], "has 'a' where"),
        (["a < 0,5"], "comma"),
        (["a / (depth - 2) < 1"], "divides by zero"),
        (["1e999 * a < 1"], "too large"),
        (["(" * 40 + "a" + ")" * 40 + " < 1"], "nested"),
        (["a + " * 30_000 + "a < 1"], "characters"),
        (["a < b"] * 1001, "more than 1,000"),
        (["depth < 2"], "can never hold"),
        (["a + b > 2.5"], r"no room.*'a \+ b > 2.5'"),
        (["a <= b", "b <= a"], "no room.*equality"),
        (["a < b", "k[0,0] < 1", "b < c", "c < a - 0.1"], "keep to 'a < b', 'b < c', 'c < a - 0.1' at once"),
        ([lambda x: x[0] < x[1]], "list of texts"),
    ],
)
def test_what_cannot_be_a_constraint_is_refused(texts, complaint):
    with pytest.raises(InputError, match=complaint):
        constrained(texts)


def test_only_constraints_that_cut_enter_the_fingerprint():
    plain, one = constrained(None).fingerprint(), constrained(["a < b"]).fingerprint()
    assert plain == constrained([]).fingerprint() == constrained(["depth > 1"]).fingerprint()
    assert plain.items() < one.items()
    assert one == constrained("2*b > 2*a").fingerprint() != constrained(["a < b + 0.1"]).fingerprint()


def test_each_kind_of_prior_gives_its_own_parameters_to_the_region():
    rng = np.random.default_rng(0)
    members = np.exp(rng.standard_normal((60, 4)) @ rng.uniform(0, 0.5, (4, 4))) * [1, 0, 1, 1] + [0, 1, 0, 0]
    prior = Parameters(
        [
            Parameter("fixed", 1.0, fixed=True),
            Parameter("rate", lower=1e-9, upper=1e3, log=True),
            Parameter("share", 0.2, 0.1, lower=0, upper=1),
            Parameter("top", [1.0, 2.0, 3.0], 1.0, upper=5),
            Gaussian([0, 1], covariance=[[1, 0.8], [0.8, 2]], names=["g", "h"]),
            RandomField("field", 1.0, 0.5, shape=(6, 5), length=2, log=True),
            SamplePrior(members, "s", log=True, upper=100),
        ]
    )
    texts = ["rate + share + top[2] < h", "field[1,2] > field[4,4] + s[3] + fixed", "s[0] > 2 * s[2] + s[1]"]
    problem = pickle.loads(pickle.dumps(constrained(texts, prior)))
    region, points = problem.constraints.region, 3 * rng.standard_normal((200, prior.size))
    rules, parameters = region.inequalities, prior.to_user(points)
    np.testing.assert_allclose(region.values(points), parameters[:, rules.places], rtol=1e-9, atol=1e-12)

    lower, upper = prior.bounds()
    nearest = prior.to_user(np.array([region.nearest(point) for point in points[:20]]))
    for inside in (usual_start(prior, problem.constraints), enforced(region, parameters), nearest):
        assert (rules.slack(inside[..., rules.places]) > 0).all()
        assert ((lower <= inside) & (inside <= upper)).all()


@pytest.mark.parametrize("seed", range(10))
def test_a_set_that_has_room_is_never_refused(seed):
    """The constraints pass close by a point up to three sd out, on scales that differ by many decades."""
    rng = np.random.default_rng(seed)
    kinds = [{"lower": 1e-8, "upper": 1e4, "log": True}, {"lower": -1, "upper": 2}, {"mean": 5, "sd": 1e3}]
    prior = Parameters([Parameter(f"x{at}", **kinds[rng.integers(3)]) for at in range(5)])
    known = prior.to_user(rng.uniform(-3, 3, 5))
    rows = rng.choice([-1, 0, 0, 1], (8, 5))
    texts = [
        " + ".join(f"{weight} * x{at}" for at, weight in enumerate(row)) + f" <= {limit:.17g}"
        for row, limit in zip(rows, rows @ known + 1e-3 * np.abs(rows) @ np.abs(known), strict=True)
    ]
    start = usual_start(prior, constrained(texts, prior).constraints)
    assert (rows @ start <= rows @ known + 1e-3 * np.abs(rows) @ np.abs(known)).all()

"""A remedy's settings, spelt as this user would set them: a flag, a key of the problem file, or a Python keyword."""

from deki_dist.store.records import Caller

_RUN_SETTINGS = {
    "max_runs": ("max_runs", "--max-runs"),
    "max_steps": ("max_steps", "--max-steps"),
    "max_time": ("max_time", "--max-time"),
    "starts": ("starts=8", "--starts 8"),
    "start": ("start", "--start"),
    "draws": ("draws=100", "--draws 100"),
    "force_draws": ("force_draws=True", "--force-draws"),
    "asynchronous": ("asynchronous=True", "--asynchronous"),
    "coarse_cost": ("coarse_cost", "--coarse-cost"),
    "reuse": ("reuse", "--reuse"),
    "repeatable": ("run it twice at one point", "deki check --twice"),
}
_ESTIMATES = ("sd", "relative_sd", "correlation_time")


def worded(remedy: str, caller: Caller) -> str:
    run = {key: spellings[caller.command_line] for key, spellings in _RUN_SETTINGS.items()}
    again = {"Resume": "Resume" if caller.can_resume else "Calibrate again"}
    return remedy.format_map(run | again | _of_the_problem(caller))


def _of_the_problem(caller: Caller) -> dict[str, str]:
    pest, outliers = caller.source == "pest", "outliers=True"
    if caller.source == "file":
        noise = {key: f'{key} = "estimate"' for key in _ESTIMATES} | {"outliers": "outliers = true"}
    elif pest and caller.command_line:
        noise = {key: f"--{key.replace('_', '-')} estimate" for key in _ESTIMATES} | {
            "outliers": "--outliers"
        }
    else:
        form = "load_problem(..., noise=Noise({}))" if pest else "Noise({})"
        noise = {key: form.format(f'{key}="estimate"') for key in _ESTIMATES} | {
            "outliers": form.format(outliers)
        }
    return noise | {
        "leave_out": "give no-data codes a weight of 0" if pest else "list no-data codes under missing",
        "prior_sd": "the bounds or parcov" if pest else "the prior's sd",
        "stated_sd": "standard_deviation" if pest else "sd",
    }

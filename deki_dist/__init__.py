"""Fit the parameters of slow, derivative-free simulators to observed data.

Names are imported on first use, so that workers and `deki --help` start quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from deki_dist import old_pickles

old_pickles.install()

if TYPE_CHECKING:
    from deki_dist.errors import InputError as InputError
    from deki_dist.errors import RunError as RunError
    from deki_dist.errors import SimulatorError as SimulatorError
    from deki_dist.loading import load_problem as load_problem
    from deki_dist.methods.deki import Deki as Deki
    from deki_dist.methods.eki import Eki as Eki
    from deki_dist.methods.leki import Leki as Leki
    from deki_dist.methods.memory.deki_memory import DekiMemory as DekiMemory
    from deki_dist.methods.naive_deki import NaiveDeki as NaiveDeki
    from deki_dist.models.commands.command import Command as Command
    from deki_dist.models.commands.inputs import Template as Template
    from deki_dist.models.readers.output_file import Output as Output
    from deki_dist.problem.noise.settings import Noise as Noise
    from deki_dist.problem.priors.parameters import Parameter as Parameter
    from deki_dist.problem.priors.parameters import Parameters as Parameters
    from deki_dist.problem.priors.prior import Gaussian as Gaussian
    from deki_dist.problem.priors.random_field import RandomField as RandomField
    from deki_dist.problem.priors.sample_prior import SamplePrior as SamplePrior
    from deki_dist.problem.problem import Problem as Problem
    from deki_dist.problem.simulator import Resources as Resources
    from deki_dist.problem.simulator import Simulator as Simulator
    from deki_dist.report.contents import load_result as load_result
    from deki_dist.report.result import Result as Result
    from deki_dist.runtime.entry.ask_tell import AskTell as AskTell
    from deki_dist.runtime.entry.solve import resume as resume
    from deki_dist.runtime.entry.solve import solve as solve
    from deki_dist.runtime.explaining.explain import explain as explain
    from deki_dist.runtime.prediction.predict import predict as predict
    from deki_dist.runtime.prediction.stored import load_prediction as load_prediction
    from deki_dist.runtime.sampling.sample import sample as sample
    from deki_dist.runtime.stop_request import Interrupted as Interrupted
    from deki_dist.store.records import StopReason as StopReason

_HOMES = {
    "AskTell": "runtime.entry.ask_tell",
    "Command": "models.commands.command",
    "Deki": "methods.deki",
    "DekiMemory": "methods.memory.deki_memory",
    "Eki": "methods.eki",
    "Gaussian": "problem.priors.prior",
    "InputError": "errors",
    "Interrupted": "runtime.stop_request",
    "Leki": "methods.leki",
    "NaiveDeki": "methods.naive_deki",
    "Noise": "problem.noise.settings",
    "Output": "models.readers.output_file",
    "Parameter": "problem.priors.parameters",
    "Parameters": "problem.priors.parameters",
    "Problem": "problem.problem",
    "RandomField": "problem.priors.random_field",
    "Resources": "problem.simulator",
    "Result": "report.result",
    "RunError": "errors",
    "SamplePrior": "problem.priors.sample_prior",
    "Simulator": "problem.simulator",
    "SimulatorError": "errors",
    "StopReason": "store.records",
    "Template": "models.commands.inputs",
    "explain": "runtime.explaining.explain",
    "load_prediction": "runtime.prediction.stored",
    "load_problem": "loading",
    "load_result": "report.contents",
    "predict": "runtime.prediction.predict",
    "resume": "runtime.entry.solve",
    "sample": "runtime.sampling.sample",
    "solve": "runtime.entry.solve",
}

if not TYPE_CHECKING:
    __all__ = list(_HOMES)

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*globals(), *_HOMES]

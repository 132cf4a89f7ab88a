"""Fit the parameters of slow, derivative-free simulators to observed data."""

from deki_dist.errors import InputError, SimulatorError
from deki_dist.problem.prior import Gaussian
from deki_dist.problem.problem import Problem
from deki_dist.problem.simulator import Resources, Simulator

__all__ = [
    "Gaussian",
    "InputError",
    "Problem",
    "Resources",
    "Simulator",
    "SimulatorError",
]

"""The parameters of a problem file: their prior and, for synthetic data, their true values."""

import math
from typing import Any

import numpy as np

from deki_dist.arrays import Array
from deki_dist.checks import finite_array, vector
from deki_dist.errors import InputError, suggestion
from deki_dist.files.members import read_members
from deki_dist.loading.problem_file.named_files import NamedFiles, blaming
from deki_dist.loading.problem_file.schema import ParameterSection, TableSection
from deki_dist.problem.names import Indexed
from deki_dist.problem.priors.marginals import Marginals
from deki_dist.problem.priors.parameters import Independent, Parameter, Parameters
from deki_dist.problem.priors.prior import Gaussian, Prior
from deki_dist.problem.priors.random_field import RandomField
from deki_dist.problem.priors.sample_prior import SamplePrior


def read_prior(files: NamedFiles, given: str | dict[str, Any]) -> Prior:
    if isinstance(given, str):
        return _parameter_table(files, TableSection(file=given))
    if isinstance(given.get("file"), str):
        return _parameter_table(files, TableSection.read(given, "[parameters]"))
    if isinstance(given.get("samples"), str):
        return Parameters([_block(files, "p", given)])
    if not given:
        raise InputError("[parameters] is empty. Add one, as k = { mean = 1.0, sd = 0.5 }.")
    return Parameters(_block(files, name, entry) for name, entry in given.items())


def read_truth(files: NamedFiles, given: str | list[Any] | dict[str, Any], prior: Prior) -> Array:
    """The true parameters: a list or a file of numbers in order, or a table by name."""
    if not isinstance(given, dict):
        values = finite_array("truth", files.numbers(given)).ravel()
        if values.size != len(prior.names):
            raise InputError(f"truth must have {len(prior.names)} numbers, but has {values.size}.")
        return values
    truth = np.where(np.equal(*(prior.to_user(np.full(prior.size, z)) for z in (0, 1))), 0.0, np.nan)
    truth += prior.to_user(np.zeros(prior.size))  # a fixed parameter need not be repeated
    places: dict[str, Any] = {name: place for place, name in enumerate(prior.names)}
    places |= {name: place for name, (place, _) in prior.fields().items()}
    for name, value in given.items():
        if name not in places:
            raise InputError(f"truth names {name!r}, which is no parameter. {suggestion(name, places)}")
        what = f"truth of {name!r}"
        values = finite_array(what, files.numbers(value)).squeeze()
        filled = vector(what, values.ravel() if values.ndim else values, truth[places[name]].size)
        truth[places[name]] = filled.reshape(truth[places[name]].shape)
    if np.isnan(truth).any():
        raise InputError(f"truth has no value for {prior.names[int(np.argmax(np.isnan(truth)))]!r}.")
    return truth


def _parameter_table(files: NamedFiles, section: TableSection) -> Prior:
    table = files.table(section, "parameters", ("name", "mean", "sd", "lower", "upper", "log", "fixed"))
    names = table.names()
    mean, sd, lower, upper = table.numbers("mean", "sd", "lower", "upper")
    flags = table.flags("log"), table.flags("fixed")
    with blaming(table.path):
        return Independent(names, Marginals(names, mean, sd, lower, upper, *flags))


def _block(files: NamedFiles, name: str, given: Any) -> Parameter | Prior:
    where = f"the parameter {name!r}"
    if not isinstance(given, dict):
        raise InputError(
            f"The parameter {name!r} must be a table, as {{ mean = 1.0, sd = 0.5 }} or "
            f"{{ mean = 1.0, fixed = true }}, but is {given!r:.60}."
        )
    if "file" in given:
        return _parameter_table(files, TableSection.read(given, where))
    section = ParameterSection.read(given, where)
    numbers = {key: files.numbers(getattr(section, key)) for key in ("mean", "sd", "lower", "upper")}

    def only(kind: str, *allowed: str) -> None:
        if extra := [key for key in given if key not in allowed]:
            raise InputError(f"{name!r} is {kind}, which takes {', '.join(allowed)} and not {extra[0]}.")

    if section.samples is not None:
        only("given by samples", "samples", "mean", "lower", "upper", "log", "names", "shape")
        del numbers["sd"]
        return _from_samples(files, name, section, numbers)
    if section.covariance is not None:
        only("a correlated block", "mean", "covariance", "names")
        covariance = finite_array(
            f"covariance of {name!r}", files.matrix(section.covariance, section.names or ())
        )
        size = len(np.atleast_1d(covariance))
        try:
            mean = vector("mean", numbers["mean"], size)
            return Gaussian(mean, covariance=covariance, names=section.names or Indexed(name, (size,)))
        except InputError as error:
            raise InputError(f"In {where}, {error}") from None
    if section.length is not None:
        only("a random field", *numbers, "log", "shape", "length", "spacing", "kernel")
        options = {key: given[key] for key in ("spacing", "kernel") if key in given}
        shape = section.shape or max((np.shape(value) for value in numbers.values()), key=len)
        return RandomField(name, **numbers, log=section.log, shape=shape, length=section.length, **options)
    only("a parameter with no length or covariance", *numbers, "log", "fixed", "shape")
    return Parameter(name, **numbers, log=section.log, fixed=section.fixed, shape=section.shape)


def _from_samples(files: NamedFiles, name: str, section: ParameterSection, numbers: dict[str, Any]) -> Prior:
    """The parameters are named by `names`, else as an array if there is a `shape`, else by the table's header."""
    names = section.names
    if isinstance(section.samples, str):
        path = files.path(section.samples)
        members = read_members(path, names or ())
        samples = members.values
        if names and members.names:
            column = {heading: at for at, heading in enumerate(members.names)}
            if absent := [wanted for wanted in names if wanted not in column]:
                raise InputError(f"{path} has no column {absent[0]!r}. {suggestion(absent[0], column)}")
            samples = samples[:, [column[wanted] for wanted in names]]
        elif section.shape is None:
            names = names or members.names
    else:
        samples = finite_array(f"samples of {name!r}", section.samples or [])
    try:
        if section.shape is not None:
            shape = np.atleast_1d(section.shape).tolist()
            if min(shape, default=0) < 1 or math.prod(shape) != math.prod(samples.shape[1:]):
                raise InputError(
                    f"shape is {shape}, but each member has {math.prod(samples.shape[1:]):,} numbers."
                )
            samples = samples.reshape(len(samples), *shape)
        return SamplePrior(samples, names or name, log=section.log, **numbers)
    except InputError as error:
        raise InputError(f"In the parameter {name!r}, {error}") from None

"""A problem's prior ranges and fields, in the form that a run folder keeps."""

import logging

import numpy as np

from deki_dist.analysis.parameter_ranges import prior_range
from deki_dist.arrays import Array
from deki_dist.errors import InputError
from deki_dist.problem.priors.constraints.constraints import usual_start
from deki_dist.problem.problem import Problem
from deki_dist.store.description import Description

#: How many draws of a field the report shows.
_EXAMPLES = 3


def described(problem: Problem) -> Description:
    prior = problem.prior
    start = usual_start(prior, problem.constraints)
    (prior_lower, prior_upper), (lower_bound, upper_bound) = prior_range(prior), prior.bounds()
    images = field_images(problem, start if problem.truth is None else problem.truth, strict=True)
    return Description(
        names=list(prior.names),
        start=start,
        prior_lower=prior_lower,
        prior_upper=prior_upper,
        lower_bound=lower_bound,
        upper_bound=upper_bound,
        truth=problem.truth,
        true_fields={} if problem.truth is None else images,
        **Description.fields_of(problem) | {"observation_names": list(problem.observation_names)},
    )


def field_images(problem: Problem, parameters: Array, *, strict: bool = False) -> dict[str, Array]:
    """The prior's grids and the problem's own fields at these parameters. Unless `strict`, faulty ones are left out."""
    images = {
        name: parameters[place].reshape(shape) for name, (place, shape) in problem.prior.fields().items()
    }
    for name, draw in problem.fields.items():
        try:
            images[name] = np.atleast_1d(np.asarray(draw(parameters.copy()), dtype=float))
        except Exception as error:
            complaint = f"The field {name!r} must map parameters to an array, but: {error!r}"
            if strict:
                raise InputError(complaint) from error
            logging.getLogger("deki_dist").warning("%s", complaint)
    return images


def field_spreads(problem: Problem, draws: Array) -> dict[str, dict[str, Array]]:
    """Each field's mean and sd over (draws, parameters), and its first few examples."""
    images: dict[str, list[Array]] = {}
    for parameters in draws:
        for name, image in field_images(problem, parameters).items():
            images.setdefault(name, []).append(image)
    stacks = {name: np.array(own) for name, own in images.items() if len({image.shape for image in own}) == 1}
    with np.errstate(invalid="ignore", over="ignore"):
        return {
            name: {
                "mean": stack.mean(axis=0),
                "sd": stack.std(axis=0, ddof=1),
                "examples": stack[:_EXAMPLES].copy(),
            }
            for name, stack in stacks.items()
            if len(stack) > 1
        }

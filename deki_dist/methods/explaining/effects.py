"""Each parameter's and each field's effect on a forecast, and its share of the forecast's prior variance."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from deki_dist.arrays import Array, Indices, Mask
from deki_dist.methods.explaining import STANDARD_ERRORS
from deki_dist.methods.explaining.regression import FALSE_ALARM, Gradient, Regression
from deki_dist.methods.explaining.slopes import Slopes
from deki_dist.methods.method import stream
from deki_dist.problem.priors.chart import Chart

#: The errors of shares and maps come from so many samples, or from fewer where they would take too many numbers.
_SAMPLES, _FEWEST_SAMPLES, _MOST_NUMBERS = 48, 12, 2**23
#: A driver has at least this share of the variance.
_LEAST_SHARE = 1e-3


@dataclass(frozen=True)
class Effects:
    """Of one forecast. The entries are the chart's loose parameters, and then its fields."""

    effect: Array
    error: Array
    share: Array
    share_error: Array
    is_driver: Mask
    #: For each field, its cells' effects and their errors.
    maps: dict[str, tuple[Array, Array]]


def by_terms(chart: Chart, measured: Slopes) -> Slopes:
    """The same slopes, along directions of length 1 among the terms."""
    design = chart.terms(measured.directions)
    lengths = np.linalg.norm(design, axis=1, keepdims=True)
    return Slopes(design / lengths, measured.slopes / lengths, measured.errors / lengths, measured.is_random)


def effects_of(chart: Chart, measured: Slopes, values: Indices) -> list[Effects]:
    """Those of these values, whose slopes must be finite. `measured` is as `by_terms` gives it."""
    widest = max([chart.axes.prior_size, *(len(field.prior.names) for field in chart.fields.values())])
    samples = int(np.clip(_MOST_NUMBERS // widest, _FEWEST_SAMPLES, _SAMPLES))
    gradients = _solved if measured.is_complete else _regressed
    return [_effects(chart, gradient) for gradient in gradients(chart, measured, values, samples)]


def _regressed(chart: Chart, measured: Slopes, values: Indices, samples: int) -> Iterator[Gradient]:
    regression = Regression(chart, measured.directions, ~measured.is_random)
    for value in values.tolist():
        rng = stream(0, value, purpose=0xE4)
        yield regression.gradient(measured.slopes[:, value], measured.errors[:, value], samples, rng)


def _solved(chart: Chart, measured: Slopes, values: Indices, samples: int) -> Iterator[Gradient]:
    from scipy.special import ndtri

    inverse = np.linalg.inv(measured.directions)
    threshold = -ndtri(FALSE_ALARM / 2 / max(chart.loose.size, 1))
    slopes, spreads = inverse @ measured.slopes[:, values], inverse**2 @ measured.errors[:, values] ** 2
    for value, own, spread in zip(values.tolist(), slopes.T, np.sqrt(spreads.T), strict=True):
        noise = (
            stream(0, value, purpose=0xE4).standard_normal((samples, own.size)) * measured.errors[:, value]
        )
        is_shown = (np.abs(own) > threshold * spread)[chart.loose]
        yield Gradient(own, own + noise @ inverse.T, STANDARD_ERRORS * spread[chart.loose], is_shown)


def _effects(chart: Chart, gradient: Gradient) -> Effects:
    """What the runs have not traced to any one parameter still counts in the variance, so shares may sum to under 1."""
    loose, fields, rows = chart.loose, chart.fields, np.vstack([gradient.slopes, gradient.samples])
    covariances = chart.covariances(rows)
    parts = rows * covariances
    unknown = (rows[1:] - rows[0]) * (covariances[1:] - covariances[0])
    expected, totals = (
        parts[0] + unknown.mean(axis=0),
        np.maximum(parts[1:].sum(axis=1, keepdims=True), 1e-300),
    )
    of_fields = np.reshape(
        [parts[1:, each.terms].sum(axis=1) for each in fields.values()], (-1, totals.size)
    ).T
    variance = max(float(expected.sum()), 1e-300)
    sizes = np.sqrt([expected[each.terms].sum() for each in fields.values()])

    share = np.append(parts[0, loose], sizes**2) / variance
    share_error = _margin(np.hstack([parts[1:, loose], of_fields]) / totals - share)
    widened = gradient.errors * (np.abs(rows[0, loose]) + np.abs(covariances[0, loose]) + gradient.errors)
    share_error[: loose.size] = np.maximum(share_error[: loose.size], np.minimum(widened / variance, 1))
    size_errors = _margin(np.sqrt(of_fields) - sizes)
    images = {name: field.image(rows[:, field.terms]) for name, field in fields.items()}
    return Effects(
        np.append(rows[0, loose], sizes),
        np.append(gradient.errors, size_errors),
        share,
        np.minimum(share_error, np.maximum(np.abs(share), 1)),
        np.append(gradient.is_shown, sizes > 2 * size_errors) & (np.abs(share) >= _LEAST_SHARE),
        {name: (image[0], _margin(image[1:] - image[0])) for name, image in images.items()},
    )


def _margin(deviations: Array) -> Array:
    return STANDARD_ERRORS * np.sqrt(np.mean(deviations**2, axis=0))

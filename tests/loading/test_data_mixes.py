"""A slice of the proving ground's mixes of data, and checks that it would see a fault."""

import numpy as np
import pytest

from benchmarks.ground.data import report
from benchmarks.ground.data.attempts import NAMED, RIGHT, SILENT, attempt
from benchmarks.ground.data.cases import case_of
from deki_dist.problem.observations import matching
from deki_dist.problem.observations.course import Course
from deki_dist.problem.observations.units import SAME


def test_each_mix_gives_the_true_values_or_names_its_flaw():
    attempts = [attempt(seed) for seed in range(120)]
    assert {each.verdict for each in attempts} == {RIGHT, NAMED}, report.summary(attempts)


def test_a_shift_of_an_hour_is_seen(monkeypatch):
    def late(times, values, held):
        return Course(times, np.interp(times - 3600, times, values), held)

    def fits(mix):
        is_dated = mix.observed.times == "iso" and not mix.ends_early
        return is_dated and mix.model.aggregate == "instant" and mix.observed.aggregate == "mean"

    monkeypatch.setattr(matching, "Course", late)
    assert verdicts_where(fits) == {SILENT}


def test_a_conversion_that_is_left_out_is_seen(monkeypatch):
    def fits(mix):
        return mix.measure == "level" and mix.observed.units != mix.model.units and not mix.ends_early

    monkeypatch.setattr(matching, "converting", lambda *_: SAME)
    assert verdicts_where(fits) == {SILENT}


def verdicts_where(fits):
    seeds = []
    for seed in range(1000):
        if not (mix := case_of(seed).mix).flaw and fits(mix):
            seeds.append(seed)
        if len(seeds) == 3:
            return {attempt(seed).verdict for seed in seeds}
    pytest.fail("there are too few such mixes")

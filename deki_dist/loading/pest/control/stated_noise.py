"""The noise that a project states apart from its weights, which often only balance Φ."""

from collections.abc import Mapping

import numpy as np

from deki_dist.arrays import Array, Mask
from deki_dist.errors import InputError
from deki_dist.loading.pest.control.ensemble import members_of
from deki_dist.loading.pest.control.rows import Rows
from deki_dist.loading.pest.control.sections import ControlFile
from deki_dist.loading.pest.control.settings import Settings
from deki_dist.problem.priors.sample_correlation import varying


def stated_noise(
    control: ControlFile, settings: Settings, rows: Rows, index: Mapping[str, int], fitted: Mask
) -> Array:
    """Each observation's `standard_deviation`, or else its spread in `ies_obs_en`, or else NaN."""
    try:
        sd = rows.numbers("standard_deviation", np.nan)
    except InputError as error:
        settings.remarks.append(f"standard_deviation is passed over, and the weights are the noise. {error}")
        sd = np.full(len(index), np.nan)
    sd[sd <= 0] = np.nan  # PEST++ adds no noise to these, which is no claim that they have none
    sources = ["standard_deviation"] * bool((fitted & ~np.isnan(sd)).any())
    if option := settings.noise_ensemble:
        try:
            path = control.folder.existing(option.value, control.place(option.line))
            places, members = members_of(path, index, "observations")
        except InputError as error:
            settings.remarks.append(f"{option.key} is passed over. {error}")
        else:
            if (used := varying(members) & np.isnan(sd[places])).any():
                sd[places[used]] = members[:, used].std(axis=0, ddof=1)
                sources.append(f"the spread in {path.name}")
    if count := int(np.sum(fitted & ~np.isnan(sd))):
        settings.remarks.append(
            f"the noise of {count:,} of {fitted.sum():,} weighted observation(s) is {' or '.join(sources)}. "
            "Φ is still reported with the weights."
        )
    return sd

"""The control data and options: which are used, which are ignored and which are refused."""

import difflib
import logging
import re
from dataclasses import dataclass, field
from pathlib import Path

from deki_dist.files.text import parse_number
from deki_dist.loading.pest.sections import IGNORED, ControlFile, Option

log = logging.getLogger("deki_dist")

_SPELLINGS = {
    "parameter_covariance": "parcov",
    "parcov_filename": "parcov",
    "observation_covariance": "obscov",
    "obscov_filename": "obscov",
    "opt_obj_func": "opt_objective_function",
    "opt_dec_var_groups": "opt_decision_variable_groups",
    "ies_weights_ensemble": "ies_weight_ensemble",
    "ies_weight_en": "ies_weight_ensemble",
    "ies_weights_en": "ies_weight_ensemble",
    "ies_phi_factors_file": "ies_phi_factor_file",
    **dict.fromkeys(("ies_par_en", "ies_par_csv", "ies_parameter_csv"), "ies_parameter_ensemble"),
    **dict.fromkeys(("ies_obs_en", "ies_obs_csv", "ies_observation_csv"), "ies_observation_ensemble"),
}
_OPTIMISES = "it sets up an optimisation under constraints, not a calibration"
_CYCLES = "it sets up assimilation in cycles"
#: Options that change the problem, each with the reason.
_REFUSED = {
    "obscov": "it replaces the weights by a covariance",
    "ies_parameter_ensemble": "it gives the prior as samples, where bounds or parcov are needed",
    "ies_observation_ensemble": "it gives the noise as samples, where weights are needed",
    "ies_weight_ensemble": "it replaces the weights",
    "ies_phi_factor_file": "it changes the weights",
    "opt_objective_function": _OPTIMISES,
    "opt_decision_variable_groups": _OPTIMISES,
    "opt_constraint_groups": _OPTIMISES,
    "mou_objectives": _OPTIMISES,
    "da_parameter_cycle_table": _CYCLES,
    "da_observation_cycle_table": _CYCLES,
    "da_weight_cycle_table": _CYCLES,
}
#: Switches that change the problem when they are on.
_REFUSED_IF_ON = {
    "tie_by_group": "it ties parameters, which here have to be marked as tied one by one",
    "enforce_tied_bounds": "it narrows the bounds of the parents of tied parameters",
    "ies_drop_conflicts": "it drops observations",
}
_USED = (
    "additional_ins_delimiters",
    "check_tplins",
    "fill_tpl_zeros",
    "overdue_giveup_minutes",
    "par_sigma_range",
    "parcov",
    "pestmode",
    "tpl_force_decimal",
)


@dataclass
class Settings:
    """What the control data and the options say about the problem."""

    sigma_range: float = 4.0
    parcov: Path | None = None
    separators: str = ""
    exponents: bool = True
    zero_padding: bool = False
    match_names: bool = True
    timeout: float | None = None
    regularised: bool = False
    #: NPAR, NOBS, NPRIOR, NTPLFLE and NINSFLE of a classic file.
    counts: dict[str, int] = field(default_factory=dict)
    ignored: list[str] = field(default_factory=list)

    def report(self, path: Path) -> None:
        """Tell the user, once, what has no effect."""
        if self.ignored:
            listed = ", ".join(dict.fromkeys(self.ignored))
            log.warning("%s: ignored, as they only steer PEST's own solvers: %s.", path.name, listed)
        if self.regularised:
            log.warning(
                "%s: in regularisation mode, PEST rescales the weights of the regul groups to reach PHIMLIM. "
                "Here they keep the weights that the file gives.",
                path.name,
            )


def read_settings(control: ControlFile) -> Settings:
    settings = Settings()
    if "control data" in control.sections:
        _read_classic(control, settings)
    for option in control.options:
        _read_option(control, option, settings)
    settings.ignored += [f"* {name}" for name in control.sections if name in IGNORED]
    return settings


def _read_classic(control: ControlFile, settings: Settings) -> None:
    lines = control.lines("control data")
    layout = (
        ("RSTFLE", "PESTMODE"),
        ("NPAR", "NOBS", "NPARGP", "NPRIOR", "NOBSGP"),
        ("NTPLFLE", "NINSFLE"),
    )
    for line, names in zip(lines, layout, strict=False):
        words = line.words()
        is_mode = names == layout[0]
        if len(words) < len(names) or not (
            is_mode or all(re.fullmatch(r"[-+]?[0-9]{1,12}", word) for word in words[: len(names)])
        ):
            raise control.error(line.number, f"expected {' '.join(names)}, but got {line.text[:60]!r}.")
        if is_mode:
            _read_mode(control, Option("pestmode", words[1], line.number), settings)
        else:
            settings.counts.update({name: int(word) for name, word in zip(names, words, strict=False)})
        if extra := re.search(r"\b(nparsec|nparfile)\s*=\s*0*[1-9]", line.text, re.IGNORECASE):
            raise control.error(
                line.number,
                f"{extra[1].upper()} is not supported. Work out PEST_HP's secondary and file parameters in a "
                "step of the model instead.",
            )
    if settings.counts.get("NPRIOR", 0) < 0:
        raise control.error(
            lines[1].number,
            "a negative NPRIOR, for indexed prior information, is not supported. Write it as equations.",
        )
    settings.ignored.append("NOPTMAX and the other solver settings of * control data")


def _read_mode(control: ControlFile, option: Option, settings: Settings) -> None:
    mode = option.value.lower()
    settings.regularised = mode.startswith("regul")
    if not (settings.regularised or mode == "estimation"):
        raise control.error(
            option.line, f"PESTMODE {mode[:40]!r} is not supported. Use estimation or regularisation."
        )


def _read_option(control: ControlFile, option: Option, settings: Settings) -> None:
    key = _SPELLINGS.get(option.key, option.key)
    if not option.value and (key == "parcov" or key in _REFUSED):
        return
    match key:
        case "pestmode":
            _read_mode(control, option, settings)
        case "par_sigma_range":
            settings.sigma_range = _positive(control, option)
        case "parcov":
            settings.parcov = control.folder.existing(option.value, control.place(option.line))
        case "additional_ins_delimiters":
            settings.separators = option.value
        case "tpl_force_decimal":
            settings.exponents = not _is_on(control, option)
        case "fill_tpl_zeros":
            settings.zero_padding = _is_on(control, option)
        case "check_tplins":
            settings.match_names = _is_on(control, option)
        case "overdue_giveup_minutes":
            minutes = _positive(control, option)
            settings.timeout = 60 * minutes if minutes < 1e6 else None  # 1e30 stands for no limit
        case _ if key in _REFUSED or (key in _REFUSED_IF_ON and _is_on(control, option)):
            raise control.error(
                option.line,
                f"{option.key} is not supported: {(_REFUSED | _REFUSED_IF_ON)[key]}. Remove it to calibrate "
                "without it.",
            )
        case _:
            if close := difflib.get_close_matches(key[:100], (*_USED, "obscov"), n=1, cutoff=0.83):
                raise control.error(option.line, f"{key[:100]!r} is no option. Did you mean {close[0]!r}?")
            settings.ignored.append("NOPTMAX" if key == "noptmax" else key)


def _positive(control: ControlFile, option: Option) -> float:
    try:
        if (value := parse_number(option.value)) > 0:
            return value
    except ValueError:
        pass
    raise control.error(option.line, f"{option.key} must be a number above zero, not {option.value[:40]!r}.")


def _is_on(control: ControlFile, option: Option) -> bool:
    word = option.value.lower()
    if word not in ("true", "t", "1", "false", "f", "0"):
        raise control.error(option.line, f"{option.key} must be true or false, not {option.value[:40]!r}.")
    return word in ("true", "t", "1")

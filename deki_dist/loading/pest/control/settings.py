"""The control data and options: which are used, which are ignored and which are refused."""

import difflib
import logging
import re
from dataclasses import dataclass, field
from pathlib import Path

from deki_dist.loading.pest.binary import is_binary
from deki_dist.loading.pest.control.sections import IGNORED, USED, ControlFile, Option
from deki_dist.loading.pest.numbers import fortran_number

log = logging.getLogger("deki_dist")

_SPELLINGS = {
    "parameter_covariance": "parcov",
    "parcov_filename": "parcov",
    "observation_covariance": "obscov",
    "obscov_filename": "obscov",
    "predictions": "forecasts",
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
}
#: Options that only reweight or perturb the observations, each with what happens instead.
_PASSED_OVER = {
    "ies_weight_ensemble": "The control file's weights are used",
    "ies_phi_factor_file": "The control file's weights are used, so check the balance of Φ by group",
    "ies_drop_conflicts": "Every weighted observation is fitted, so give a weight of 0 to those in conflict",
}
_FILES = ("parcov", "obscov", "ies_parameter_ensemble", "ies_observation_ensemble")
_REGULARISATION = ("phimlim", "wfinit", "wfmin", "wfmax")
_USED = (
    "additional_ins_delimiters",
    "check_tplins",
    "fill_tpl_zeros",
    "obscov",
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
    obscov: Path | None = None
    #: It is looked for only if it is needed.
    ensemble: Option | None = None
    noise_ensemble: Option | None = None
    #: The files of ensembles and binary matrices. They are large, and the model has no use for them.
    bulky: list[Path] = field(default_factory=list)
    forecasts: list[str] = field(default_factory=list)
    separators: str = ""
    exponents: bool = True
    zero_padding: bool = False
    match_names: bool = True
    timeout: float | None = None
    regularised: bool = False
    #: PHIMLIM, WFINIT, WFMIN and WFMAX, as far as they are given.
    regularisation: dict[str, Option] = field(default_factory=dict)
    #: NPAR, NOBS, NPRIOR, NTPLFLE and NINSFLE of a classic file.
    counts: dict[str, int] = field(default_factory=dict)
    ignored: list[str] = field(default_factory=list)
    #: Whole sentences on what is done otherwise than in PEST.
    remarks: list[str] = field(default_factory=list)

    def report(self, path: Path) -> None:
        """Tell the user, once, what has no effect or another one."""
        if self.ignored:
            listed = ", ".join(dict.fromkeys(self.ignored))
            log.warning("%s: ignored, as they only steer PEST's own solvers: %s.", path.name, listed)
        for remark in dict.fromkeys(self.remarks):
            log.warning("%s: %s", path.name, remark)


def read_settings(control: ControlFile) -> Settings:
    settings = Settings()
    if "control data" in control.sections:
        _read_classic(control, settings)
    for option in control.options:
        _read_option(control, option, settings)
    for line, keys in zip(
        control.lines("regularisation"), (_REGULARISATION[:1], _REGULARISATION[1:]), strict=False
    ):
        for key, word in zip(keys, line.words(), strict=False):
            settings.regularisation[key] = Option(key, word, line.number)
    if lines := control.lines("regularisation")[2:3]:
        _read_iregadj("".join(lines[0].words()[2:3]), settings)
    settings.ignored += [f"* {name}" for name in control.sections if name in IGNORED]
    settings.remarks += [
        f"the section '* {name[:60]}' is unknown, and is passed over."
        for name in control.sections
        if name not in USED + IGNORED
    ]
    settings.bulky += [path for path in (settings.parcov, settings.obscov) if path and is_binary(path)]
    if settings.regularisation and not settings.regularised:
        settings.remarks.append(
            "PESTMODE is estimation, so PHIMLIM has no effect and all weights stay as given."
        )
    return settings


def _read_iregadj(word: str, settings: Settings) -> None:
    if re.fullmatch(r"0*[1-9]", word):
        settings.remarks.append(
            f"IREGADJ {word} is not used: the regul groups keep their weights relative to each other."
        )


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
            is_mode or all(re.fullmatch(r"[-+]?0{0,200}[0-9]{1,12}", word) for word in words[: len(names)])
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
    if not option.value and (key in _FILES or key in _REFUSED or key in _PASSED_OVER):
        return
    match key:
        case "pestmode":
            _read_mode(control, option, settings)
        case "par_sigma_range":
            settings.sigma_range = positive(control, option)
        case "parcov":
            settings.parcov = control.folder.existing(option.value, control.place(option.line))
        case "obscov":
            settings.obscov = control.folder.existing(option.value, control.place(option.line))
        case "ies_parameter_ensemble":
            settings.ensemble = option
        case "ies_observation_ensemble":
            settings.noise_ensemble = option
        case "forecasts":
            settings.forecasts += re.findall(r"""[^\s,"']+""", option.value.lower())
        case "iregadj":
            _read_iregadj(option.value, settings)
        case "ies_num_reals" | "glm_num_reals" if re.fullmatch(r"0*[1-9][0-9]{0,8}", option.value):
            count = option.value.lstrip("0")
            settings.remarks.append(
                f"{key} asks for {count} realisations. For as many posterior draws, run with --draws {count}."
            )
        case _ if key in _REGULARISATION:
            settings.regularisation[key] = option
        case _ if key in _PASSED_OVER:
            if key != "ies_drop_conflicts" or _is_on(control, option):
                settings.remarks.append(f"{option.key} is passed over. {_PASSED_OVER[key]}.")
        case "additional_ins_delimiters":
            settings.separators = option.value
        case "tpl_force_decimal":
            settings.exponents = not _is_on(control, option)
        case "fill_tpl_zeros":
            settings.zero_padding = _is_on(control, option)
        case "check_tplins":
            settings.match_names = _is_on(control, option)
        case "overdue_giveup_minutes":
            minutes = positive(control, option)
            settings.timeout = 60 * minutes if minutes < 1e6 else None  # 1e30 stands for no limit
        case _ if key in _REFUSED or (key in _REFUSED_IF_ON and _is_on(control, option)):
            raise control.error(
                option.line,
                f"{option.key} is not supported: {(_REFUSED | _REFUSED_IF_ON)[key]}. Remove it to calibrate "
                "without it.",
            )
        case _:
            if close := difflib.get_close_matches(key[:100], _USED, n=1, cutoff=0.83):
                raise control.error(option.line, f"{key[:100]!r} is no option. Did you mean {close[0]!r}?")
            settings.ignored.append("NOPTMAX" if key == "noptmax" else key)


def positive(control: ControlFile, option: Option) -> float:
    try:
        if (value := fortran_number(option.value)) > 0:
            return value
    except ValueError:
        pass
    raise control.error(option.line, f"{option.key} must be a number above zero, not {option.value[:40]!r}.")


def _is_on(control: ControlFile, option: Option) -> bool:
    word = option.value.lower()
    if word not in ("true", "t", "1", "false", "f", "0"):
        raise control.error(option.line, f"{option.key} must be true or false, not {option.value[:40]!r}.")
    return word in ("true", "t", "1")

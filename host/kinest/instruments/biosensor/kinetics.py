"""Rate constants from sensorgrams, and how far they depend on the choice of model."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from kinest.arrays import Floats, rms
from kinest.errors import InputError
from kinest.filters.signals import white_sigma
from kinest.instruments.biosensor.global_fit import (
    LOG_KD,
    LOG_UPTAKE,
    Choices,
    fit_langmuir,
    fit_transport,
    residual_power,
)
from kinest.instruments.biosensor.intervals import RateIntervals, middle
from kinest.instruments.biosensor.screening import Screened, screen
from kinest.instruments.biosensor.sensorgram import Curve, Interval, prepare

MODELS, RMAX_CHOICES = ("langmuir", "transport"), ("each", "shared")
POOR_FIT = 0.03  # RMS residual, over the response
# Another choice fits about as well up to these times the RMS residual: the first if the residuals
# are white noise, and the second if they are all misfit, so that neither choice is quite right.
AS_WELL_IN_NOISE, AS_WELL_IN_MISFIT = 1.25, 2.0
LEAST_MOVE = 0.02  # of a rate; no concentration is known better
# The data call for transport if it moves a rate by this share, and either lies this many sigmas
# from none, or wins an F test and also divides the mean square residual by this ratio.
TRANSPORT_MOVES, TRANSPORT_SIGMAS, TRANSPORT_F, TRANSPORT_RATIO = 0.05, 3.0, 100.0, 1.2


@dataclass(frozen=True, eq=False)
class Fitted:
    """One curve in a fit of kinetics. What is not determined is None.

    Attributes
    ----------
    curve
        As it was fitted: time counts from its first injection, and the response from its baseline,
        less the blanks.
    binds
        Whether it shows binding. If not, it was left out of the fit.
    fitted
        The model's response at the curve's times.
    rmax
        The response of a saturated surface.
    bulk
        The bulk shift during its last injection, in response units.
    observed_rate
        ka C + kd during its last injection, in 1/s.
    residual_rms
        In response units.
    """

    curve: Curve
    binds: bool
    fitted: Floats | None = None
    rmax: float | None = None
    bulk: float | None = None
    observed_rate: float | None = None
    residual_rms: float | None = None


@dataclass(frozen=True)
class Alternative:
    """The same curves, fitted under other choices.

    Attributes
    ----------
    model
        As for `kinetics`.
    bulk
        As for `kinetics`.
    rmax
        As for `kinetics`.
    ka
        In 1/(M s); None if it is not determined.
    kd
        In 1/s, likewise.
    residual_ratio
        Its RMS residual over that of the chosen fit.
    """

    model: str
    bulk: bool
    rmax: str
    ka: float | None
    kd: float | None
    residual_ratio: float

    @property
    def options(self) -> str:
        """As they are written on the command line."""
        options = [f"--model {self.model}", f"--rmax {self.rmax}"]
        return " ".join(options if self.bulk else [*options, "--no-bulk"])


@dataclass(frozen=True, eq=False)
class Kinetics:
    """Rate constants. One whose 95% interval spans over a factor of two either way is None.

    Attributes
    ----------
    curves
        Those that bind, then the others. Blanks are not listed.
    warnings
        Sentences to show to the user.
    ka
        The association rate constant, in 1/(M s).
    kd
        The dissociation rate constant, in 1/s.
    kd_m
        The equilibrium constant KD, which is kd over ka, in mol/l.
    ka_interval
        Its 95% interval. It allows for correlated residuals, but not for a wrong model.
    kd_interval
        Likewise.
    kd_m_interval
        Likewise.
    kt
        The transport coefficient, in response units per (M s), under the transport model.
    kt_interval
        Its 95% interval.
    residual_rms
        Of all fitted samples, in response units.
    alternatives
        The same curves under the other choices.
    """

    curves: list[Fitted]
    warnings: list[str]
    ka: float | None = None
    kd: float | None = None
    kd_m: float | None = None
    ka_interval: Interval | None = None
    kd_interval: Interval | None = None
    kd_m_interval: Interval | None = None
    kt: float | None = None
    kt_interval: Interval | None = None
    residual_rms: float | None = None
    alternatives: list[Alternative] = field(default_factory=list)


def _fitted_curves(found: RateIntervals) -> list[Fitted]:
    problem, fits = found.solution.problem, []
    for i, (curve, parameters) in enumerate(
        zip(problem.curves, found.solution.by_curve, strict=True)
    ):
        residuals = found.solution.residuals[i]
        bulk = problem.bulk_shifts(i, curve.response - problem.binding(i, parameters))[-1]
        fits.append(
            Fitted(
                curve,
                binds=True,
                fitted=curve.response - residuals,
                rmax=problem.rmax(parameters) if found.ka else None,
                bulk=float(bulk) if problem.choices.bulk else None,
                observed_rate=(
                    float(problem.rates(i, parameters)[0][-1])
                    if found.knows_observed_rate(i)
                    else None
                ),
                residual_rms=rms(residuals),
            )
        )
    return fits


def _warnings_of_fit(found: RateIntervals) -> list[str]:
    problem, warnings = found.solution.problem, []
    if problem.choices.transport and found.kt and not (found.ka and found.kd):
        return ["transport hides the rates; use less ligand, or a faster flow"]
    if found.kd is None:
        warnings.append(
            "kd is not determined: too little dissociates; record a longer dissociation"
        )
    if not problem.knows_concentrations:
        warnings.append("ka needs every curve's molar concentration; give --concentrations")
    elif found.ka is None:
        warnings.append("ka is not determined: add higher concentrations, or a longer association")
    if problem.choices.transport and found.kt is None:
        warnings.append("kt is not determined: the curves show little or no limit from transport")
    worst = max(map(np.std, found.solution.residuals))
    worst /= max(np.ptp(curve.response) for curve in problem.curves)
    if worst > POOR_FIT:
        warnings.append(f"the residuals are {worst:.0%} of the response; 1:1 may not describe it")
    return warnings


def _alternative(other: RateIntervals, chosen: RateIntervals) -> Alternative:
    choices = other.solution.problem.choices
    ratio = np.sqrt(other.solution.mean_square / max(chosen.solution.mean_square, 1e-300))
    model = "transport" if choices.transport else "langmuir"
    rmax = "shared" if choices.shared_rmax else "each"
    return Alternative(model, choices.bulk, rmax, middle(other.ka), middle(other.kd), float(ratio))


def _lies_outside(value: float, interval: Interval) -> bool:
    noticeable = abs(value / np.sqrt(interval[0] * interval[1]) - 1) > LEAST_MOVE
    return bool(noticeable and not interval[0] <= value <= interval[1])


def _choice_warning(other: Alternative, chosen: RateIntervals) -> str | None:
    """If the other choice fits about as well, and moves a rate outside its interval."""
    noise = np.mean(
        np.concatenate([[white_sigma(r) ** 2] * len(r) for r in chosen.solution.residuals])
    )
    misfit_share = max(1 - noise / max(chosen.solution.mean_square, 1e-300), 0)
    allowed = AS_WELL_IN_NOISE + misfit_share * (AS_WELL_IN_MISFIT - AS_WELL_IN_NOISE)
    moved = [
        f"{name} = {value:.3g}"
        for name, value, interval in (("ka", other.ka, chosen.ka), ("kd", other.kd, chosen.kd))
        if value and interval and _lies_outside(value, interval)
    ]
    if not moved or other.residual_ratio > allowed:
        return None
    choices, changes = chosen.solution.problem.choices, []
    if other.bulk != choices.bulk:
        changes.append("a bulk shift (no --no-bulk)" if other.bulk else "--no-bulk")
    if (other.rmax == "shared") != choices.shared_rmax:
        changes.append(f"--rmax {other.rmax}")
    verdict = "better" if other.residual_ratio < 1 / allowed else "about as well"
    return (
        f"with {' and '.join(changes)} it fits {verdict} ({other.residual_ratio:.2f} times the "
        f"residual) and gives {' and '.join(moved)}, outside the interval"
    )


def _transport_warning(transport: RateIntervals, plain: RateIntervals) -> str | None:
    with_it, without = transport.solution, plain.solution
    gained = sum(r @ r for r in without.residuals) - sum(r @ r for r in with_it.residuals)
    power = max(map(residual_power, with_it.residuals))
    clear_gain = (
        gained > TRANSPORT_F * power and without.mean_square > TRANSPORT_RATIO * with_it.mean_square
    )
    moves = (
        np.abs(with_it.by_curve - without.by_curve)[0, [LOG_KD, LOG_UPTAKE]].max() > TRANSPORT_MOVES
    )
    if not (moves and gained > 0 and (clear_gain or transport.transport_sigmas > TRANSPORT_SIGMAS)):
        return None
    other = _alternative(transport, plain)
    rates = f"gives ka = {other.ka:.3g} and kd = {other.kd:.3g}" if other.ka and other.kd else ""
    return (
        "the curves are limited by mass transport, which makes these rates too slow: --model "
        f"transport leaves {other.residual_ratio:.2f} times the residual, and "
        f"{rates or 'finds the rates to be hidden by it'}"
    )


def _fit(binding: Sequence[Screened], blanks: Sequence[Curve], choices: Choices) -> Kinetics:
    """Under the given choices; then under the others, to see how much the rates depend on them."""

    def solved(choices: Choices) -> RateIntervals:
        langmuir = fit_langmuir(binding, replace(choices, transport=False))
        return RateIntervals(fit_transport(langmuir) if choices.transport else langmuir, blanks)

    chosen = solved(choices)

    knows_concentrations = chosen.solution.problem.knows_concentrations
    can_share = knows_concentrations and len(binding) > 1
    sharing = (False, True) if can_share else (choices.shared_rmax,)
    others = [Choices(*pair, choices.transport) for pair in product((True, False), sharing)]
    alternatives = [_alternative(solved(other), chosen) for other in others if other != choices]
    cautions = [_choice_warning(other, chosen) for other in alternatives]
    if knows_concentrations and not choices.transport:
        transport = RateIntervals(fit_transport(chosen.solution), blanks)
        alternatives.append(_alternative(transport, chosen))
        cautions.insert(0, _transport_warning(transport, chosen))

    return Kinetics(
        curves=_fitted_curves(chosen),
        warnings=[*_warnings_of_fit(chosen), *filter(None, cautions)],
        ka=middle(chosen.ka),
        kd=middle(chosen.kd),
        kd_m=middle(chosen.kd_m),
        ka_interval=chosen.ka,
        kd_interval=chosen.kd,
        kd_m_interval=chosen.kd_m,
        kt=middle(chosen.kt),
        kt_interval=chosen.kt,
        residual_rms=float(np.sqrt(chosen.solution.mean_square)),
        alternatives=alternatives,
    )


def _check_concentrations(curves: Sequence[Curve], choices: Choices) -> None:
    single_cycle = any(len(curve.injections) > 1 for curve in curves)
    unknown = [curve.name for curve in curves if np.isnan(curve.molar).any()]
    if unknown and (single_cycle or choices.shared_rmax or choices.transport):
        raise InputError(
            f"{unknown[0]} has no molar concentration, which a single cycle, a shared Rmax and "
            "transport all need; give --concentrations"
        )


def kinetics(
    curves: Sequence[Curve],
    association_s: Interval | None = None,
    until_s: float = np.inf,
    skip_s: float | None = None,
    *,
    bulk: bool = True,
    rmax: str = "each",
    model: str = "langmuir",
) -> Kinetics:
    """Fit one ka and one kd to all the sensorgrams at once, by a 1:1 binding model.

    Blanks are subtracted. Spikes, and curves that show no binding, are left out. The other choices
    of model are fitted too, and a warning names any that fits about as well with other rates.

    Parameters
    ----------
    curves
        Up to 200. Without their concentrations there is a kd, but no ka.
    association_s
        The start and end of the injection, in seconds, if the curves have none of their own.
    until_s
        Where the dissociation ends, on the curves' clock.
    skip_s
        The time that is ignored after each start and end of an injection; by default 1% of the
        first one's length.
    bulk
        Whether each injection adds a step of its own to the response.
    rmax
        "each" for one Rmax per curve, or "shared".
    model
        "langmuir", or "transport" to fit a limit from mass transport as well.

    Returns
    -------
    Kinetics
        `ka`, `kd` and `kd_m` with their 95% intervals, the fitted `curves`, and `warnings`.

    Raises
    ------
    InputError
        A curve does not cover its injection, or lacks a concentration that is needed.

    Examples
    --------
    >>> from kinest.instruments import biosensor
    >>> from kinest.instruments.biosensor.simulation import sensorgrams
    >>> curves = sensorgrams(ka=1e5, kd=2e-3)[-2:]
    >>> found = biosensor.kinetics(curves, association_s=(0, 180))
    >>> print(f"ka = {found.ka:.0e}, kd = {found.kd:.0e}")
    ka = 1e+05, kd = 2e-03
    """
    if model not in MODELS or rmax not in RMAX_CHOICES:
        raise InputError(f"the model should be one of {MODELS}, and rmax one of {RMAX_CHOICES}")
    choices = Choices(bulk, rmax == "shared", model == "transport")
    prepared = prepare(curves, association_s, until_s, skip_s)
    _check_concentrations(prepared.curves, choices)
    screened = [screen(curve) for curve in prepared.curves]
    flat = [Fitted(one.curve, binds=False) for one in screened if not one.binds]
    if len(flat) == len(screened):
        return Kinetics(flat, ["no curve shows binding, so there are no rates to report"])
    found = _fit([one for one in screened if one.binds], prepared.blanks, choices)
    left_out = [f"{fit.curve.name} shows no binding, and was left out" for fit in flat]
    return replace(found, curves=found.curves + flat, warnings=found.warnings + left_out)

"""Readings made from a known state."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ssopt.arrays import Floats, as_count, as_floats, as_vector
from ssopt.errors import InputError, listing, option, unknown
from ssopt.models.base import Model, check_model
from ssopt.models.bounds import padded, state_bounds
from ssopt.models.measurements import Measurements
from ssopt.models.meters import VOLTAGE_TYPES
from ssopt.simulation.events import GrossError, Outage, Shift, read_events, with_outages
from ssopt.simulation.trajectory import given_truth, true_states
from ssopt.simulation.truth import admissible, load_profile

NOISES = ("gaussian", "laplace", "student", "none")
OUTLIER_SIGMAS = 10.0
# Each effect draws from its own stream. A new one goes at the end, or every seed's data changes.
_STREAMS = ("drift", "noise", "outlier places", "wide outliers", "uniform outliers", "dropouts")


def simulate(
    model: Model,
    frames: int | None = None,
    seed: int = 0,
    outliers: float = 0.0,
    drift: float = 0.0,
    *,
    truth: Any = None,
    bounds: Any = None,
    x0: Any = None,
    noise: str = "gaussian",
    dof: float = 3.0,
    dropouts: float = 0.0,
    loads: Any = None,
    gross_errors: Any = (),
    steps: Any = (),
    outages: Any = (),
    attacks: Any = (),
) -> Measurements:
    """Readings `.z` and the true states `.x`, one row a frame. Frames count from 0.

    Unless it is given, the truth starts at the power flow (the DC one for a DCModel, the flat
    state without a grid), and always meets the model's zero injections.

    frames        how many: by default 1, or all of a given truth's
    truth         a table of time (or frame), bus, vm and va: a file, a DataFrame, a bundled event,
                  or what `read_truth` gives. Its times become the frames'. It takes the place
                  of drift, bounds, x0, loads, steps and outages
    outliers      the share of readings whose error is N(0, (10 sigma)^2) on a voltage meter,
                  and uniform on +-10 sigma on any other
    drift         the standard deviation of each state's random step from one frame to the next
    bounds        (lower, upper), or the same by state type, inside which the truth is held
    x0            the first true state, in place of the power flow
    noise         gaussian, laplace, student (with `dof` degrees of freedom) or none; sigma is
                  the standard deviation of each
    dropouts      the share of readings that are missing
    loads         a factor on loads and generation: one, one a frame, one a frame and bus, or
                  {frame: factor} with straight lines between
    gross_errors  [{"meter": "v_re 2", "frames": [22], "sigmas": 20}], or `relative`, or `add`
    steps         [{"start": 30, "buses": [9, 10], "scale": 0.96, "turn": -0.05}]: the voltages
                  there really change, until `stop` if given
    attacks       like steps, but only the readings change, in a way that leaves no residual
    outages       [{"start": 30, "bus": 2, "to_bus": 4}]: a branch opens unknown to the model

    Switching one effect on leaves the random draws of the others as they were.
    """
    check_model(model)
    if truth is not None:
        truth = given_truth(truth, model, frames)
        frames = len(truth.phasors)
    frames, n = as_count(1 if frames is None else frames, option("frames")), model.n_states
    seeds = np.random.SeedSequence(as_count(seed, option("seed"), 0)).spawn(len(_STREAMS))
    random = dict(zip(_STREAMS, map(np.random.default_rng, seeds), strict=True))
    errors = _errors(model, frames, random, noise, dof, _share(outliers, "outliers"))
    missing = random["dropouts"].random(errors.shape) < _share(dropouts, "dropouts")
    spread = as_vector(padded(model, drift, 0.0), n, option("drift"))
    if (spread < 0).any():
        raise InputError(f"{option('drift')} is a standard deviation, and cannot be negative.")
    gross_errors = read_events(GrossError, gross_errors, "gross_errors", frames)
    steps = read_events(Shift, steps, "steps", frames)
    attacks = read_events(Shift, attacks, "attacks", frames)
    outages = read_events(Outage, outages, "outages", frames)
    limits = state_bounds(model, bounds)

    course: Iterable[tuple[Model, Floats]]
    if truth is not None:
        _refuse_beside_truth(
            drift=spread.any(),
            bounds=np.isfinite(limits).any(),
            x0=x0 is not None,
            loads=loads is not None,
            steps=steps,
            outages=outages,
        )
        course = ((model, state) for state in true_states(truth, model))
    elif x0 is not None and (loads is not None or outages):
        raise InputError("x0 replaces the power flow, which loads and outages need. Drop one.")
    else:
        centres = _operating_points(model, load_profile(loads, frames, model), outages, x0)
        course = _wandering(model, centres, steps, spread, random["drift"], limits)

    x, z = np.empty((frames, n)), np.empty_like(errors)
    for k, (actual, state) in enumerate(course):
        x[k] = state
        shown = _shifted(x[k], attacks, k, model)
        if any(attack.covers(k) for attack in attacks):
            shown = admissible(actual, shown, *state_bounds(model, None))
        z[k] = actual.checked_measure(shown)
    z += errors
    for error in gross_errors:
        error.spoil(z, model)
    z[missing] = np.nan
    if truth is None:
        return Measurements(model.meters, z, x=x)
    return Measurements(model.meters, z, truth.time, truth.elapsed, x, epoch=truth.epoch)


def _refuse_beside_truth(**given: Any) -> None:
    if names := [option(name) for name, value in given.items() if value]:
        raise InputError(
            f"A given truth is the state in every frame, which {listing(names)} would change. "
            "Leave out one or the other."
        )


def _errors(
    model: Model,
    frames: int,
    random: dict[str, np.random.Generator],
    noise: str,
    dof: float,
    outliers: float,
) -> Floats:
    shape, draw = (frames, model.n_meters), random["noise"]
    if not isinstance(noise, str) or noise not in NOISES:
        raise unknown("noise", noise, NOISES)
    errors: Floats
    if noise == "student":
        degrees = as_floats(dof, "dof")
        if degrees.ndim or not 2 < degrees < np.inf:
            raise InputError(f"dof must be above 2, for sigma to exist, not {dof!r}.")
        errors = draw.standard_t(degrees, shape) * np.sqrt(1 - 2 / degrees)
    elif noise == "laplace":
        errors = draw.laplace(0, np.sqrt(0.5), shape)
    else:
        errors = draw.standard_normal(shape) if noise == "gaussian" else np.zeros(shape)
    if model.error_correlation is not None:
        errors = model.error_correlation.colour(errors)
    if outliers:
        large = np.where(
            model.meters is not None and model.meters.of_type(*VOLTAGE_TYPES),
            random["wide outliers"].standard_normal(shape),
            random["uniform outliers"].uniform(-1, 1, shape),
        )
        hit = random["outlier places"].random(shape) < outliers
        errors = np.where(hit, OUTLIER_SIGMAS * large, errors)
    return errors * model.sigma


def _operating_points(
    model: Model, profile: Floats, outages: list[Outage], x0: Any
) -> Iterator[tuple[Model, Floats]]:
    """For each frame, the model of the network as it really is, and its power flow."""
    actual = model
    opened: list[Outage] = []
    state = None if x0 is None else as_vector(x0, model.n_states, "x0")
    for k, scale in enumerate(profile):
        now = [outage for outage in outages if outage.covers(k)]
        changed = now != opened
        if changed:
            actual, opened = with_outages(model, now), now
        if state is None or changed or (k and np.any(scale != profile[k - 1])):
            state = actual.operating_point(scale, state)
        yield actual, state


def _wandering(
    model: Model,
    centres: Iterable[tuple[Model, Floats]],
    steps: list[Shift],
    spread: Floats,
    random: np.random.Generator,
    limits: tuple[Floats, Floats],
) -> Iterator[tuple[Model, Floats]]:
    """The same with the steps and a random walk added, and kept admissible."""
    wander = np.zeros(model.n_states)
    for k, (actual, centre) in enumerate(centres):
        if k:
            wander += spread * random.standard_normal(model.n_states)
        else:
            _require_inside(centre, *limits)
        centre = _shifted(centre, steps, k, model)
        x = admissible(actual, centre + wander, *limits)
        wander = x - centre
        yield actual, x


def _shifted(x: Floats, shifts: list[Shift], frame: int, model: Model) -> Floats:
    for shift in shifts:
        if shift.covers(frame):
            x = shift.moved(x, model)
    return x


def _require_inside(x: Floats, lower: Floats, upper: Floats) -> None:
    for i in np.flatnonzero((x < lower - 1e-9) | (x > upper + 1e-9))[:1]:
        raise InputError(
            f"State {i} starts at {x[i]:.6g}, outside its bounds [{lower[i]:g}, {upper[i]:g}]. "
            "Widen the bounds, or give x0."
        )


def _share(value: Any, name: str) -> float:
    share = as_floats(value, name := option(name))
    if share.ndim or not 0 <= share <= 1:
        raise InputError(f"{name} must be a share from 0 to 1, such as 0.03, not {value!r}.")
    return float(share)

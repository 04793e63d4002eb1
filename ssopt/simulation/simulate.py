"""Readings made from a known state, or errors planted in given ones."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ssopt.arrays import Floats, as_count, as_vector
from ssopt.errors import InputError, listing, option
from ssopt.estimators.clock import Clock
from ssopt.models.base import Model, check_model
from ssopt.models.bounds import padded, state_bounds
from ssopt.models.measurements import Measurements
from ssopt.simulation.events import Outage, Shift, read_events, shifted
from ssopt.simulation.faults import Bias, ClockError, Frames, GrossError, turn_clock
from ssopt.simulation.noise import autoregressive, share, streams, white_noise, with_outliers
from ssopt.simulation.recorded import given_readings, matching_frames
from ssopt.simulation.trajectory import given_truth, true_states
from ssopt.simulation.truth import admissible, load_profile, operating_points, wandering

_UNTOUCHED = 1e-3  # sigmas: an attack that moves a reading by less has not spoiled it


def simulate(
    model: Model,
    frames: int | None = None,
    seed: int = 0,
    outliers: float = 0.0,
    drift: float = 0.0,
    *,
    truth: Any = None,
    readings: Measurements | None = None,
    bounds: Any = None,
    x0: Any = None,
    noise: str | None = None,
    dof: float = 3.0,
    noise_correlation: float = 0.0,
    outlier_sigmas: Any = None,
    dropouts: float = 0.0,
    loads: Any = None,
    gross_errors: Any = (),
    biases: Any = (),
    clock_errors: Any = (),
    steps: Any = (),
    outages: Any = (),
    attacks: Any = (),
) -> Measurements:
    """Readings `.z`, the true states `.x` and the spoiled readings `.bad`, one row a frame.

    Unless it is given, the truth starts at the power flow (the DC one for a DCModel, the flat
    state without a grid), and always meets the model's zero injections. Frames count from 0.

    frames        how many: by default 1, or all of a given truth's or readings'
    truth         a table of time (or frame), bus, vm and va: a file, a DataFrame, a bundled event,
                  or what `read_truth` gives. Its times become the frames'. It takes the place
                  of drift, bounds, x0, loads, steps and outages
    readings      `Measurements` to plant errors in, with or without a truth
    outliers      the share of readings whose error is N(0, (10 sigma)^2) on a voltage meter,
                  and uniform on +-10 sigma on any other
    outlier_sigmas  their size instead, with either sign: one number, or a range such as [5, 20]
    drift         the standard deviation of each state's random step from one frame to the next
    bounds        (lower, upper), or the same by state type, inside which the truth is held
    x0            the first true state, in place of the power flow; "stored" for the case's voltages
    noise         gaussian, laplace, student (with `dof` degrees of freedom) or none; sigma is
                  the standard deviation of each. By default gaussian, or none for given readings
    noise_correlation  between a meter's errors one frame interval apart, from 0 to 1
    dropouts      the share of readings that are missing
    loads         a factor on loads and generation: one, one a frame, one a frame and bus, or
                  {frame: factor} with straight lines between
    gross_errors  [{"meter": "v_re 2", "frames": [22], "sigmas": 20}], or `relative`, or `add`
    biases        [{"share": 0.1, "sigmas": 4}], or `meters`; from `start` until `stop`
    clock_errors  [{"buses": [6], "turn": 0.01}], or `drift` or `jitter`, in radians
    steps         [{"start": 30, "buses": [9, 10], "scale": 0.96, "turn": -0.05}]: the voltages
                  there really change, until `stop` if given
    attacks       like steps, but only the readings change, in a way that leaves no residual
    outages       [{"start": 30, "bus": 2, "to_bus": 4}]: a branch opens unknown to the model

    Switching one effect on leaves the random draws of the others as they were.
    """
    check_model(model)
    data = _given(model, frames, truth, readings)
    frames, random = len(data.z), streams(as_count(seed, option("seed"), 0))
    gaps = Clock().gaps(data, 0.0)[1]
    if noise is None:
        noise = "gaussian" if readings is None else "none"
    errors = white_noise(model, frames, random, noise, dof)
    if correlation := share(noise_correlation, "noise_correlation"):
        if noise == "none":
            raise InputError("noise_correlation needs noise, such as noise='gaussian'.")
        errors = autoregressive(errors, correlation, gaps)
    rate = share(outliers, "outliers")
    errors, bad = with_outliers(errors, model, random, rate, outlier_sigmas)
    missing = random["dropouts"].random(errors.shape) < share(dropouts, "dropouts")
    spread = as_vector(padded(model, drift, 0.0), model.n_states, option("drift"))
    if (spread < 0).any():
        raise InputError(f"{option('drift')} is a standard deviation, and cannot be negative.")
    gross_errors = read_events(GrossError, gross_errors, "gross_errors", frames)
    biases = read_events(Bias, biases, "biases", frames)
    clock_errors = read_events(ClockError, clock_errors, "clock_errors", frames)
    steps = read_events(Shift, steps, "steps", frames)
    attacks = read_events(Shift, attacks, "attacks", frames)
    outages = read_events(Outage, outages, "outages", frames)
    limits = state_bounds(model, bounds)

    course: Iterable[tuple[Model, Floats]]
    if truth is not None or readings is not None:
        _refuse_beside(
            "A given truth is" if readings is None else "Given readings have settled",
            drift=spread.any(),
            bounds=np.isfinite(limits).any(),
            x0=x0 is not None,
            loads=loads is not None,
            steps=steps,
            outages=outages,
        )
        if data.x is None and attacks:
            raise InputError("attacks shift the true state, and these readings have no truth.")
        course = [] if data.x is None else ((model, state) for state in data.x)
    else:
        centres = operating_points(model, load_profile(loads, frames, model), outages, x0)
        if x0 is not None and (loads is not None or outages):
            raise InputError("x0 replaces the power flow, which loads and outages need. Drop one.")
        course = wandering(model, centres, steps, spread, random["drift"], limits)

    z, states = data.z, []
    for k, (actual, state) in enumerate(course):
        states.append(state)
        if readings is None:
            z[k] = actual.checked_measure(state)
        if any(attack.covers(k) for attack in attacks):
            shown = admissible(
                actual, shifted(state, attacks, k, model), *state_bounds(model, None)
            )
            change = actual.residual(false := actual.checked_measure(shown), state)
            z[k] = false if readings is None else z[k] + change
            bad[k] |= np.abs(change) > _UNTOUCHED * model.sigma
    spoiling = Frames(model, z, x := np.array(states) if states else None, bad)
    for clock in clock_errors:
        for bus, angles in clock.angles(gaps, random["clocks"]).items():
            turn_clock(spoiling, bus, angles)
    z += errors * model.sigma
    for error in gross_errors:
        error.spoil(spoiling)
    for bias in biases:
        bias.spoil(spoiling, random["biases"])
    z[missing] = np.nan
    if data.bad is not None:
        bad |= data.bad
    # Of recorded readings, nobody knows that all are good.
    known = data.bad is not None or any([rate, gross_errors, biases, clock_errors, attacks])
    return replace(data, z=z, x=x, bad=bad & ~np.isnan(z) if known else None)


def _given(model: Model, frames: int | None, truth: Any, readings: Any) -> Measurements:
    """What the user gave of the frames. Readings that are yet to be made are zero."""
    if readings is not None:
        data = given_readings(readings, model, frames, "readings")
        if truth is None:
            return data
        truth = given_truth(truth, model, None)
        return replace(data, x=true_states(truth, model)[matching_frames(truth, readings, frames)])
    if truth is not None:
        truth = given_truth(truth, model, frames)
        frames = len(truth.phasors)
    z = np.zeros((as_count(1 if frames is None else frames, option("frames")), model.n_meters))
    data = Measurements(model.meters, z, bad=z != 0)
    if truth is None:
        return data
    times = {"time": truth.time, "elapsed": truth.elapsed, "epoch": truth.epoch}
    return replace(data, x=true_states(truth, model), **times)


def _refuse_beside(what: str, **given: Any) -> None:
    if names := [option(name) for name, value in given.items() if value]:
        raise InputError(
            f"{what} the state in every frame, which {listing(names)} would change. "
            "Leave out one or the other."
        )

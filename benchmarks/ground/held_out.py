"""The families that give the final figures. No rule or constant may be chosen by its effect on these."""

import math

import numpy as np

from benchmarks.ground.smooth import Array, Smooth, of_field, of_guesses, of_rates


def cascades(rng: np.random.Generator) -> Smooth:
    """Two to four kinases in a row with Michaelis-Menten kinetics, at two doses. The last inhibits the first."""
    tiers = int(rng.integers(2, 5))

    def model(rates: Array) -> Array:
        (fading, feedback), constants = rates[:2].tolist(), rates[2:].reshape(tiers, 4).tolist()
        seen = []
        for dose in (0.3, 2.0):
            active = [0.01] * tiers
            for step in range(24):
                signal = dose * math.exp(-0.4 * fading * step) / (1 + feedback * active[-1])
                for tier, (on, on_half, off, off_half) in enumerate(constants):
                    rise = 0.4 * on * signal / (on_half + 1 - active[tier])
                    fall = 0.4 * off / (off_half + active[tier])
                    signal = active[tier] = (active[tier] + rise) / (1 + rise + fall)
                seen += active * (step % 3 == 1)
        return np.array(seen)

    return of_rates(model, np.r_[0.2, 1, np.tile([1.5, 0.5, 0.5, 0.5], tiers)], rng)


def channels(rng: np.random.Generator) -> Smooth:
    """The current through an ion channel with one or two kinds of gate, after steps to five voltages."""
    gates, power = int(rng.integers(1, 3)), int(rng.integers(1, 5))
    times, volts = np.geomspace(0.1, 20, 12), np.linspace(-1, 1.5, 5)[:, None]

    def opened(rates: Array, sign: int) -> Array:
        up, down = (rates[at] / (1 + rates[at + 1] ** (way * volts)) for at, way in ((0, -sign), (2, sign)))
        rest = up / (up + down)
        return rest + ((sign < 0) - rest) * np.exp(-(up + down) * times)

    def model(rates: Array) -> Array:
        share = opened(rates[2:6], 1) ** power * (opened(rates[6:], -1) if gates > 1 else 1)
        return ((rates[0] * share + rates[1]) * (volts + 2)).ravel()

    return of_rates(model, np.array([2, 0.05, 3, 6, 1, 6, 0.1, 6, 0.3, 6][: 2 + 4 * gates]), rng)


def predators(rng: np.random.Generator) -> Smooth:
    """Prey and a predator that can be sated, counted on a log scale over one or two cycles."""
    step = rng.uniform(0.15, 0.3)

    def model(rates: Array) -> Array:
        growth, crowding, attack, handling, gain, death, prey, hunters = rates.tolist()
        seen = []
        for _ in range(60):
            eaten = attack / (1 + handling * prey)
            prey *= (1 + step * growth) / (1 + step * (crowding * prey + eaten * hunters))
            hunters *= (1 + step * gain * prey / (1 + handling * prey)) / (1 + step * death)
            seen.append((prey, hunters))
        return np.log10(0.01 + np.array(seen[::3])).ravel()

    return of_rates(model, np.array([1, 0.1, 1, 0.1, 0.7, 0.6, 1.5, 0.5]), rng)


def spectra(rng: np.random.Generator) -> Smooth:
    """The complex response of one to three damped resonances and a relaxation, in their own units."""
    count, frequencies = int(rng.integers(1, 4)), np.linspace(0.2, 10, 30)

    def forward(values: Array) -> Array:
        strengths, centres, widths = values[3:].reshape(3, count, 1)
        lines = strengths * centres**2 / (centres**2 - frequencies**2 - 1j * widths * frequencies)
        response = values[0] + values[1] / (1 - 1j * values[2] * frequencies) + lines.sum(axis=0)
        return np.r_[response.real, response.imag]

    centres = 9 * (np.arange(count) + rng.uniform(0.35, 0.75, count)) / count
    return of_guesses(
        forward, np.r_[2, 3, 1, rng.uniform(0.3, 1.5, count), centres, rng.uniform(1, 2.5, count)], rng
    )


def soundings(rng: np.random.Generator) -> Smooth:
    """The apparent resistivity and the phase that a magnetotelluric sounding measures over unknown layers."""
    layers, frequencies = int(rng.integers(12, 41)), 1j * np.geomspace(1e-3, 1e2, 16)
    thicknesses = np.geomspace(0.05, 5, layers) * 20 / layers

    def model(resistivity: Array) -> Array:
        own = np.sqrt(frequencies * resistivity[:, None])
        damped, impedance = np.tanh(own / resistivity[:, None] * thicknesses[:, None]), own[-1]
        for layer in reversed(range(layers - 1)):
            ratio = impedance / own[layer]
            impedance = own[layer] * (ratio + damped[layer]) / (1 + ratio * damped[layer])
        logs = np.log(impedance / np.sqrt(frequencies))
        return np.r_[logs.real, logs.imag]

    return of_field(model, layers, rng)


FAMILIES = {family.__name__: family for family in (cascades, channels, predators, spectra, soundings)}

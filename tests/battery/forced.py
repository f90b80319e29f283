"""Linear systems under forcing, whose moments obey ordinary equations, and a side that moves."""

import numpy as np
from scipy.integrate import solve_ivp

import fpdolfinx as fp
from battery.drawing import between, line, moments, plane, relative, units


def rocked(random):
    (L, k), force, omega = units(random), between(random, 0.3, 4), between(random, 0.05, 30)
    parameters = {"L": L, "k": k, "F": force, "w": omega}
    model = line("k*(F*L*cos(w*k*t) - x)", "L*sqrt(2*k)", parameters, period="2*pi/(w*k)")
    gain = force / (1 + omega**2)
    truth = moments(0, L * (1 + gain * force / 2) ** 0.5) | {
        "expect.x*sin(w*k*t)": (L * gain * omega / 2, L * (1 + gain * force) ** 0.5)
    }
    return lambda: fp.stationary(model, expect="x*sin(w*k*t)"), truth


def shaken(random):
    (L, k), force, omega, damping = (
        units(random),
        between(random, 0.2, 1),
        between(random, 0.4, 3),
        between(random, 0.5, 2),
    )
    parameters = {"L": L, "k": k, "F": force, "w": omega, "g": damping}
    model = plane(["v", "k^2*(F*L*cos(w*k*t) - x) - g*k*v"], [0, "L*sqrt(2*g*k^3)"], parameters, period="2*pi/(w*k)")
    swing = force**2 / ((1 - omega**2) ** 2 + (damping * omega) ** 2) / 2
    return lambda: fp.stationary(model), moments(0, L * (1 + swing) ** 0.5) | moments(
        0, L * k * (1 + swing * omega**2) ** 0.5, "v"
    )


def pushed(random):
    (L, k), begin, length, kick = units(random), random.uniform(0.5, 5), between(random, 1e-4, 1), random.uniform(-3, 3)
    parameters = {"L": L, "k": k, "a": begin, "b": begin + length, "F": kick / length}
    model, after = line("k*(F*L*(a < k*t < b) - x)", "L*sqrt(2*k)", parameters), np.array([0.1, 2])
    mean = -L * kick / length * np.expm1(-length) * np.exp(-after)
    return lambda: fp.evolve(model, start=0, spread=L, times=(begin + length + after) / k), moments(
        mean, L * np.ones(2)
    )


def stiffening(random):
    (L, k), depth, omega, times = (
        units(random),
        random.uniform(0, 1.5),
        between(random, 0.5, 5),
        np.sort(random.uniform(0.3, 8, 2)),
    )
    model = line(f"-k*(1 + {depth}*sin({omega}*k*t))*x", "L*sqrt(2*k)*(1 + exp(-k*t))", {"L": L, "k": k})

    def change(t, y):
        pull = 1 + depth * np.sin(omega * t)
        return [-pull * y[0], -2 * pull * y[1] + 2 * (1 + np.exp(-t)) ** 2]

    mean, variance = solve_ivp(change, (0, times[-1]), [2, 0.25], t_eval=times, rtol=1e-11, atol=1e-13).y
    return lambda: fp.evolve(model, start=2 * L, spread=L / 2, times=times / k), moments(L * mean, L * variance**0.5)


def closing_in(random):
    (L, k), speed, noise = units(random), between(random, 0.5, 3), between(random, 0.3, 1.2)
    side, parameters = "L*(1 - c*k*t)", {"L": L, "k": k, "c": speed, "s": noise}
    model = line(
        0,
        "s*L*sqrt(k)",
        parameters,
        domain={"x": [-np.inf, side]},
        boundaries=[fp.Boundary("met", f"x = {side}", "absorb")],
    )
    times = np.linspace(0.02, 3, 100) / speed
    flux = k * np.exp(-((1 - speed * times) ** 2) / (2 * noise**2 * times)) / (noise * np.sqrt(2 * np.pi * times**3))
    truth = {
        "mean_time": relative(1 / speed / k),
        "std_time": relative(noise / speed**1.5 / k),
        "flux.met": (flux, flux.max()),
    }
    return lambda: fp.passage(model, start=0, times=times / k), truth


FAMILIES = [rocked, shaken, pushed, stiffening, closing_in]

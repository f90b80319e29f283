"""Densities in time, spectra, chains, passages and policies."""

import numpy as np
from scipy.linalg import expm

import fpdolfinx as fp
from battery.drawing import between, line, moments, plane, relative, units
from battery.steady import siegert_time


def oscillator(random):
    (L, k), damping = units(random), between(random, 0.1, 4)
    model = plane(["v", "-k^2*x - g*k*v"], [0, "L*sqrt(2*g*k^3)"], {"L": L, "k": k, "g": damping})
    return model, L, k, np.array([[0, 1], [-1, -damping]])


def relaxing(random):
    model, L, k, a = oscillator(random)
    start, spread, times = random.uniform(-2, 2, 2), between(random, 0.3, 1.5), np.sort(random.uniform(0.3, 6, 2))
    flows, scale = [expm(a * time) for time in times], np.array([L, L * k])
    mean = np.array([flow @ start for flow in flows]) * scale
    std = np.sqrt([1 + (spread**2 - 1) * np.diag(flow @ flow.T) for flow in flows]) * scale
    truth = moments(mean[:, 0], std[:, 0]) | moments(mean[:, 1], std[:, 1], "v")
    return lambda: fp.evolve(model, start=start * scale, spread=spread * scale, times=times / k), truth


def growing(random):
    (L, k), rate, noise = units(random), random.uniform(-0.5, 0.5), between(random, 0.1, 0.7)
    model = line("r*k*x", "s*x*sqrt(k)", {"k": k, "r": rate, "s": noise}, domain={"x": [0, np.inf]})
    times = np.sort(random.uniform(0.2, 3, 2))
    mean = L * np.exp(rate * times)
    std = mean * np.sqrt((1 + 0.05**2) * np.exp(noise**2 * times) - 1)
    return lambda: fp.evolve(model, start=L, spread=0.05 * L, times=times / k), moments(mean, std)


def resonating(random):
    model, L, k, a = oscillator(random)
    omega, lags = np.array([0.1, 1, random.uniform(1, 5)]), random.uniform(0.1, 5, 2)
    psd = -4 * a[1, 1] * L**2 / k / ((1 - omega**2) ** 2 + (a[1, 1] * omega) ** 2)
    truth = {"psd": relative(psd), "autocorrelation": ([expm(a * lag)[0, 0] for lag in lags], 1)}
    return lambda: fp.spectrum(model, of="x", frequencies=k * omega / (2 * np.pi), lags=lags / k), truth


def chained(random):
    (L, k), lag = units(random), between(random, 0.05, 1)
    model = line("-k*x", "L*sqrt(2*k)", {"L": L, "k": k})
    return lambda: fp.chain(model, lag=lag / k, states=100), moments(0, L)


def threshold(random):
    (L, k), mu, sigma = units(random), random.uniform(-0.5, 2), between(random, 0.15, 1)
    model = line("k*(mu*L - x)", "s*L*sqrt(k)", {"L": L, "k": k, "mu": mu, "s": sigma})
    return lambda: fp.passage(model, start=0, until="x > L"), {"mean_time": relative(siegert_time(mu, sigma) / k)}


def choosing(random):
    (L, k), push, start = units(random), random.uniform(-4, 4), random.uniform(0.2, 0.8)
    sides = [fp.Boundary("upper", "x = L", "absorb"), fp.Boundary("lower", "x = 0", "absorb")]
    model = line("F*k*L", "L*sqrt(k)", {"L": L, "k": k, "F": push}, domain={"x": [0, "L"]}, boundaries=sides)
    times, n = np.linspace(0.01, 0.5, 50), np.arange(1, 200)[:, None]

    def flux(v, z):
        series = (n * np.exp(-((n * np.pi) ** 2) * times / 2) * np.sin(n * np.pi * z)).sum(axis=0)
        return k * np.pi * np.exp(-v * z - v**2 * times / 2) * series

    lower, upper, chance = flux(push, start), flux(-push, 1 - start), np.expm1(-2 * push * start) / np.expm1(-2 * push)
    peak = (lower + upper).max()
    truth = {"probability.upper": (chance, 1), "mean_time": relative((chance - start) / push / k)}
    truth |= {"flux.lower": (lower, peak), "flux.upper": (upper, peak)}
    return lambda: fp.passage(model, start=start * L, times=times / k), truth


def bang_bang(random):
    L, k = units(random)
    actions = [fp.Action(name, [f"{sign}*k*L"], ["L*sqrt(2*k)"], "x^2") for name, sign in (("left", -1), ("right", 1))]
    model = fp.Model(["x"], actions=actions, parameters={"L": L, "k": k})
    return lambda: fp.control(model), {"cost": relative(2 * L**2)}


FAMILIES = [relaxing, growing, resonating, chained, threshold, choosing, bang_bang]

"""Modes, jumps, periodic coordinates and Stratonovich noise."""

import numpy as np
from scipy.integrate import quad

import fpdolfinx as fp
from battery.drawing import between, line, moments, relative, units


def regimes(random):
    (L, k), count = units(random), random.integers(2, 5)
    pull, rest, noise = random.uniform(0.5, 3, count), random.uniform(-2, 2, count), random.uniform(0.4, 1.5, count)
    leave, names = np.exp(random.uniform(-2, 2, count)), [f"m{index}" for index in range(count)]
    regions = [
        fp.Region(m, [f"k*{a}*({c}*L - x)"], [f"{s}*L*sqrt(k)"], mode=m)
        for m, a, c, s in zip(names, pull, rest, noise, strict=True)
    ]
    jumps = [fp.Jump(f"j{i}", names[i], rate=f"k*{leave[i]}", to_mode=names[(i + 1) % count]) for i in range(count)]
    model = fp.Model(["x"], regions, modes=names, jumps=jumps, parameters={"L": L, "k": k})
    flow, share = np.roll(np.diag(leave), 1, axis=0) - np.diag(leave), 1 / leave / (1 / leave).sum()
    first = np.linalg.solve(np.diag(pull) - flow, pull * rest * share)
    second = np.linalg.solve(2 * np.diag(pull) - flow, 2 * pull * rest * first + noise**2 * share)
    truth = moments(L * first.sum(), L * (second.sum() - first.sum() ** 2) ** 0.5)
    return lambda: fp.stationary(model), truth | {
        "modes.m0": (share[0], 1),
        "rate.j0": relative(k * leave[0] * share[0]),
    }


def telegraph(random):
    (L, k), a, b = units(random), between(random, 0.4, 10), between(random, 0.4, 10)
    regions = [fp.Region("making", ["k*(L - x)"], [0], mode="on"), fp.Region("idle", ["-k*x"], [0], mode="off")]
    jumps = [fp.Jump("bind", "off", rate=f"{a}*k", to_mode="on"), fp.Jump("unbind", "on", rate=f"{b}*k", to_mode="off")]
    model = fp.Model(
        ["x"], regions, modes=["off", "on"], jumps=jumps, parameters={"L": L, "k": k}, domain={"x": [0, "L"]}
    )
    return lambda: fp.stationary(model), moments(L * a / (a + b), L * (a * b / (a + b + 1)) ** 0.5 / (a + b))


def relay(random):
    (L, k), up, down, noise = units(random), between(random, 0.3, 3), between(random, 0.3, 3), between(random, 0.2, 2)
    regions = [fp.Region(m, [f"{v}*k*L"], [f"{noise}*L*sqrt(k)"], mode=m) for m, v in (("on", up), ("off", -down))]
    jumps = [fp.Jump("stop", "on", when="x > L", to_mode="off"), fp.Jump("start", "off", when="x < 0", to_mode="on")]
    model = fp.Model(["x"], regions, modes=["on", "off"], jumps=jumps, parameters={"L": L, "k": k})
    return lambda: fp.stationary(model), {
        "modes.on": (down / (up + down), 1),
        "rate.stop": relative(k / (1 / up + 1 / down)),
    }


def searching(random):
    (L, k), target = units(random), between(random, 0.3, 5)
    model = line(0, "L*sqrt(2*k)", {"L": L, "k": k}, jumps=[fp.Jump("home", rate="k", to=[0])])
    return lambda: fp.passage(model, start=0, until=f"x > {target}*L"), {"mean_time": relative(np.expm1(target) / k)}


def shots(random):
    (L, k), rate, noise = units(random), between(random, 0.3, 10), between(random, 0.2, 1)
    model = line(
        "-k*x", f"{noise}*L*sqrt(k)", {"L": L, "k": k}, jumps=[fp.Jump("shot", rate=f"{rate}*k", to=["x + L"])]
    )
    return lambda: fp.stationary(model), moments(rate * L, L * ((rate + noise**2) / 2) ** 0.5)


def washboard(random):
    (L, k), push, heat = units(random), random.uniform(0.4, 2), between(random, 0.15, 2)
    parameters = {"L": L, "k": k, "F": push, "D": heat}
    model = line("k*L*(F - sin(x/L))", "L*sqrt(2*k*D)", parameters, domain={"x": [0, "2*pi*L"]}, periodic=["x"])
    passing = quad(lambda y: np.i0(2 * np.sin(y / 2) / heat) * np.exp(-push * y / heat), 0, 2 * np.pi, epsrel=1e-11)[0]
    return lambda: fp.stationary(model), {
        "current.x": relative(-k * L * heat * np.expm1(-2 * np.pi * push / heat) / passing)
    }


def stratonovich(random):
    (L, k), noise = units(random), between(random, 0.02, 3)
    more = {"domain": {"x": [0, np.inf]}, "calculus": "stratonovich"}
    model = line("k*x*(1 - x/L)", "x*sqrt(2*k*D)", {"L": L, "k": k, "D": noise}, **more)
    return lambda: fp.stationary(model), moments(L, L * noise**0.5)


FAMILIES = [regimes, telegraph, relay, searching, shots, washboard, stratonovich]

"""Data with known parameters, made without the package: for the tests and the benchmarks."""

import numpy as np
from scipy.linalg import expm, solve_continuous_lyapunov

import fpdolfinx as fp

BOUNDS = [fp.Boundary("upper", "x = B", "absorb"), fp.Boundary("lower", "x = -B", "absorb")]
CHOICE = fp.Model(
    ["x"],
    [fp.Region("all", ["k*coh"], [1])],
    parameters={"k": 5, "coh": 0.1, "B": 1, "t0": 0.2},
    domain={"x": ["-B", "B"]},
    boundaries=BOUNDS,
)
AS_CHOICES = {"durations": "rt", "exits": "correct", "codes": {1: "upper", 0: "lower"}, "start": 0, "offset": "t0"}
SPRING = fp.Model(
    ["x", "v"], [fp.Region("all", ["v", "-k*x - c*v"], [0, "sigma"])], parameters={"k": 2, "c": 1, "sigma": 1}
)
RELAXING = fp.Model(["x"], [fp.Region("all", ["k*(m - x)"], ["sigma"])], parameters={"k": 1, "m": 0, "sigma": 1})


def wiener_flux(time, drift, bound):
    """Through the upper of two bounds, from midway between them: the sum over images."""
    reach = bound * (1 + 4 * np.arange(-20, 21))[:, None]
    images = (reach * np.exp(-(reach**2) / (2 * time))).sum(axis=0) / np.sqrt(2 * np.pi * time**3)
    return np.maximum(images, 0) * np.exp(drift * bound - drift**2 * time / 2)


def choices(seed, count, coherences=(0, 0.1, 0.3), k=8.0, B=0.8, t0=0.3):
    """Trials of CHOICE. From midway, the time is independent of the exit."""
    random, time = np.random.default_rng(seed), np.linspace(1e-4, 12, 60_000)
    coh = np.resize(coherences, count).astype(float)
    rt = np.empty(count)
    for each in coherences:
        below = np.cumsum(wiener_flux(time, k * each, B))
        rt[coh == each] = t0 + np.interp(random.random((coh == each).sum()), below / below[-1], time + 1e-4)
    return {"rt": rt, "correct": 1 * (random.random(count) < 1 / (1 + np.exp(-2 * k * coh * B))), "coh": coh}


def collapsing_choices(seed, count, coherences, k=10.0, leak=2.0, B=1.5, r=1.9, t0=0.2, dt=1e-4):
    """Trials of the shipped `collapsing`, by Euler's steps with Brownian bridges."""
    random, coh = np.random.default_rng(seed), np.resize(coherences, count).astype(float)
    x, rt, correct, time = np.zeros(count), np.full(count, np.nan), np.zeros(count, int), 0.0
    while len(running := np.flatnonzero(np.isnan(rt))):
        time, old = time + dt, x[running]
        x[running] = new = old + (k * coh[running] - leak * old) * dt + dt**0.5 * random.standard_normal(len(old))
        gaps = np.maximum(B * np.exp(-r * time) - np.abs([old, new]), 0)
        ended = random.random(len(old)) <= np.exp(-2 * gaps.prod(axis=0) / dt)
        rt[running[ended]], correct[running[ended]] = t0 + time - dt / 2, new[ended] > 0
    return {"rt": rt, "correct": correct, "coh": coh}


def _linear(seed, matrix, noise, records, length, spacing):
    """Exact samples of a stationary linear system, by coordinate, record and time."""
    random, flow = np.random.default_rng(seed), expm(np.array(matrix, float) * spacing)
    steady = solve_continuous_lyapunov(matrix, -(np.diag(noise) ** 2))
    kicks = random.standard_normal((length, len(flow), records))
    x = [np.linalg.cholesky(steady) @ kicks[0]]
    for kick in np.linalg.cholesky(steady - flow @ steady @ flow.T) @ kicks[1:]:
        x.append(flow @ x[-1] + kick)
    return np.moveaxis(x, 0, -1)


def as_table(spacing, **series):
    records, length = next(iter(series.values())).shape
    clock = {"record": np.repeat(np.arange(records), length), "time": np.tile(np.arange(length) * spacing, records)}
    return clock | {name: values.ravel() for name, values in series.items()}


def spring(seed, records, length, spacing=0.2, k=3.0, c=0.7, sigma=0.5):
    x, v = _linear(seed, [[0, 1], [-k, -c]], [0, sigma], records, length, spacing)
    return as_table(spacing, x=x, v=v)


def relaxing(seed, records, length, spacing=0.1, k=2.0, m=3.0, sigma=0.6):
    return as_table(spacing, x=m + _linear(seed, [[-k]], [sigma], records, length, spacing)[0])


def delayed(seed, records, length, spacing=0.1, k=1.5, lag=0.5, sigma=0.6, stride=50):
    """dx = -k x(t - lag) dt + sigma dW, by the trapezoidal rule."""
    random, dt = np.random.default_rng(seed), spacing / stride
    back, burn_in = round(lag / dt), 200 * stride
    x = np.zeros((back + burn_in + length * stride, records))
    kicks = sigma * dt**0.5 * random.standard_normal(x.shape)
    for now in range(back, len(x) - 1):
        x[now + 1] = x[now] - k * dt * (x[now - back] + x[now - back + 1]) / 2 + kicks[now]
    return as_table(spacing, x=x[back + burn_in :: stride].T)


DELAYED = fp.Model(
    ["x"], [fp.Region("all", ["-k*past(x, lag)"], ["sigma"])], parameters={"k": 1, "lag": 0.3, "sigma": 1}
)


def sway(seed, records, length, *, is_delayed, sigma=0.25, a=-0.6, dt=1e-3):
    """θ at 10 Hz, by Euler's steps of `postural` or `postural-delayed`, with their other parameters as shipped."""
    random, back, stride = np.random.default_rng(seed), round(0.2 / dt) * is_delayed, round(0.1 / dt)
    x = np.zeros((back + (600 + length) * stride, 2, records))
    for now in range(back, len(x) - 1):
        (theta, omega), (seen, rate) = x[now], x[now - back]
        on, kick = seen * (rate - a * seen) > 0, sigma * random.standard_normal(records) / dt**0.5
        torque = 117.72 * theta - 4 * omega - on * (147.15 * seen + 10 * rate) + kick
        change = torque / 60 if is_delayed else (torque + on * 0.2 * 147.15 * omega) / (60 - on * 0.2 * 10)
        x[now + 1] = theta + dt * omega, omega + dt * change
    return as_table(0.1, theta=x[back + 600 * stride :: stride, 0].T)

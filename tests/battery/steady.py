"""Stationary densities: Pearson diffusions, Gibbs densities, linear systems, and Siegert's formula."""

import numpy as np
from scipy.integrate import quad
from scipy.linalg import solve_continuous_lyapunov
from scipy.special import erfcx, ndtr

import fpdolfinx as fp
from battery.drawing import between, line, moments, plane, relative, units, weighed


def gaussian_tail(random):
    (L, k), centre, out = units(random), random.uniform(-30, 30), random.uniform(3, 8.5)
    model, tail = line("k*(c*L - x)", "L*sqrt(2*k)", {"L": L, "k": k, "c": centre}), f"x > L*(c + {out})"
    return lambda: fp.stationary(model, tail=tail), moments(centre * L, L) | {f"tail.{tail}": relative(ndtr(-out))}


def gamma(random):
    (L, k), shape = units(random), between(random, 0.1, 20)
    model = line("k*(a*L - x)", "sqrt(2*k*L*x)", {"L": L, "k": k, "a": shape}, domain={"x": [0, np.inf]})
    return lambda: fp.stationary(model), moments(shape * L, L * shape**0.5)


def beta(random):
    (L, k), a, b = units(random), between(random, 0.15, 10), between(random, 0.15, 10)
    model = line("k*(a*L - (a + b)*x)", "sqrt(2*k*x*(L - x))", {"L": L, "k": k, "a": a, "b": b}, domain={"x": [0, "L"]})
    return lambda: fp.stationary(model), moments(L * a / (a + b), L * (a * b / (a + b + 1)) ** 0.5 / (a + b))


def student(random):
    (L, k), freedom = units(random), between(random, 2.8, 20)
    model = line("-k*(n - 1)*x", "sqrt(2*k*(L^2 + x^2))", {"L": L, "k": k, "n": freedom})
    return lambda: fp.stationary(model), moments(0, L / (freedom - 2) ** 0.5)


def inverse_gamma(random):
    (L, k), shape = units(random), between(random, 2.8, 20)
    model = line("k*(L - (a - 1)*x)", "x*sqrt(2*k)", {"L": L, "k": k, "a": shape}, domain={"x": [0, np.inf]})
    return lambda: fp.stationary(model), moments(L / (shape - 1), L / (shape - 1) / (shape - 2) ** 0.5)


def logistic(random):
    (L, k), noise = units(random), between(random, 0.02, 0.85)
    model = line("k*x*(1 - x/L)", "x*sqrt(2*k*D)", {"L": L, "k": k, "D": noise}, domain={"x": [0, np.inf]})
    return lambda: fp.stationary(model), moments(L * (1 - noise), L * (noise * (1 - noise)) ** 0.5)


def two_wells(random):
    (L, k), heat = units(random), between(random, 0.004, 1)
    tilt, x = random.uniform(-1, 1) * heat, np.linspace(-5, 5, 40_001)
    model = line("k*(x - x^3/L^2 + F*L)", "L*sqrt(2*k*D)", {"L": L, "k": k, "D": heat, "F": tilt})
    return lambda: fp.stationary(model), moments(*weighed((x**2 / 2 - x**4 / 4 + tilt * x) / heat, L * x))


def friction(random):
    (L, k), push = units(random), random.uniform(-0.8, 0.8)
    model = line("k*L*(F - sign(x))", "L*sqrt(2*k)", {"L": L, "k": k, "F": push})
    right, left = L / (1 - push), L / (1 + push)
    return lambda: fp.stationary(model), moments(right - left, np.hypot(right, left))


def linear(random):
    (L, k), V = units(random), between(random, 1e-3, 1e3)
    a, noise = random.normal(size=(2, 2)), random.normal(size=(2, random.integers(1, 3)))
    a -= (np.linalg.eigvals(a).real.max() + between(random, 0.05, 1)) * np.eye(2)
    std = np.sqrt(np.diag(solve_continuous_lyapunov(a, -noise @ noise.T))) * [L, V]
    a, noise = k * a * np.outer([L, V], [1 / L, 1 / V]), k**0.5 * noise * [[L], [V]]
    model = plane([f"{row[0]}*x + {row[1]}*v" for row in a], noise.tolist(), {})
    return lambda: fp.stationary(model), moments(0, std[0]) | moments(0, std[1], "v")


def duffing(random):
    (L, k), damping, heat, x = (
        units(random),
        between(random, 0.1, 3),
        between(random, 0.1, 2),
        np.linspace(-6, 6, 20_001),
    )
    spring, parameters = random.uniform(-1, 1), {"L": L, "k": k, "g": damping, "T": heat}
    model = plane(["v", f"-k^2*({spring}*x + x^3/L^2) - g*k*v"], [0, "L*sqrt(2*g*T*k^3)"], parameters)
    truth = moments(*weighed(-(spring * x**2 / 2 + x**4 / 4) / heat, L * x)) | moments(0, L * k * heat**0.5, "v")
    return lambda: fp.stationary(model), truth


def siegert_time(mu, sigma):
    """The mean time from 0 to 1 under dx = (mu - x) dt + sigma dW."""
    return np.pi**0.5 * quad(lambda u: erfcx(-u), -mu / sigma, (1 - mu) / sigma, epsabs=0, epsrel=1e-11)[0]


def firing_rate(random):
    (L, k), mu, sigma = units(random), random.uniform(-0.5, 2), between(random, 0.15, 1)
    reset = fp.Boundary("spike", "x = L", "reset", to=[0])
    parameters = {"L": L, "k": k, "mu": mu, "s": sigma}
    model = line("k*(mu*L - x)", "s*L*sqrt(k)", parameters, domain={"x": [-np.inf, "L"]}, boundaries=[reset])
    return lambda: fp.stationary(model), {"rate.spike": relative(k / siegert_time(mu, sigma))}


def swept(random):
    (L, k), values = units(random), np.sort(random.uniform(0.3, 5, 3))
    model = line("k*(a*L - x)", "sqrt(2*k*L*x)", {"L": L, "k": k, "a": 1}, domain={"x": [0, np.inf]})
    return lambda: fp.sweep(model, vary={"a": values}), moments(values * L, L * values**0.5)


def simulated(random):
    (L, k), shape = units(random), between(random, 0.5, 10)
    model = line("k*(a*L - x)", "sqrt(2*k*L*x)", {"L": L, "k": k, "a": shape}, domain={"x": [0, np.inf]})
    return lambda: fp.simulate(model, paths=128), moments(shape * L, L * shape**0.5)


FAMILIES = [
    gaussian_tail, gamma, beta, student, inverse_gamma, logistic, two_wells, friction, linear, duffing, firing_rate,
    swept, simulated,
]  # fmt: skip

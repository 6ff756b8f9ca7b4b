"""One peak on a background in the ways that people write it. Each takes (x, a, mu, s, c)."""

import math

import numba
import numpy as np
from scipy import ndimage, special, stats

X = np.linspace(-5, 5, 200)
TRUTH = {"a": 20, "mu": 0, "s": 1, "c": 0.5}
START = {"a": 16, "mu": 0.3, "s": 1.3, "c": 1}
PARAMS = START | {name: {"value": START[name], "min": 0} for name in "sc"}

NODES = np.linspace(-12, 12, 400)
BLUR = stats.norm.pdf(np.arange(-10, 11), scale=3)
RESPONSE = stats.norm.pdf(np.arange(200)[:, None], np.arange(200), 3)


def core(x, mu, s):
    return np.exp(-0.5 * ((x - mu) / s) ** 2)


HEIGHTS = core(NODES, 0, 1)


def formula(x, a, mu, s, c):
    return a * core(x, mu, s) + c


def normal_distribution(x, a, mu, s, c):
    return c + a * np.sqrt(2 * np.pi) * stats.norm.pdf(x, mu, s)


def crystal_ball(x, a, mu, s, c):
    return c + a * np.sqrt(2 * np.pi) * stats.crystalball(1.5, 3, mu, s).pdf(x)


def special_function(x, a, mu, s, c):
    z = (x - mu) / s
    return c + a * np.exp(-z * z / 2) * special.erfcx((s / 2 - z) / np.sqrt(2))


def conversion(x, a, mu, s, c):
    return np.asarray(formula(x, a, float(mu), s, c), dtype=float)


def branch(x, a, mu, s, c):
    return formula(x, a, mu, s, c) if s > 0 else np.zeros_like(x)


def assignment(x, a, mu, s, c):
    counts, below = np.empty_like(x), x < 0
    counts[below] = formula(x[below], a, mu, s, c)
    counts[~below] = formula(x[~below], a, mu, 1.2 * s, c)
    return counts


def interpolation(x, a, mu, s, c):
    return c + a * np.interp((x - mu) / s, NODES, HEIGHTS)


def normalised_by_its_sum(x, a, mu, s, c):
    shape = core(x, mu, s)
    return c + 50 * a * shape / shape.sum()


def convolution(x, a, mu, s, c):
    return c + np.convolve(a * core(x, mu, s), BLUR, "same")


def image_filter(x, a, mu, s, c):
    return c + ndimage.gaussian_filter1d(a * core(x, mu, s), 3)


def response_matrix(x, a, mu, s, c):
    return c + RESPONSE[: len(x), : len(x)].dot(a * core(x, mu, s))


def loop_over_bins(x, a, mu, s, c):
    return np.array([c + a * math.exp(-0.5 * ((at - mu) / s) ** 2) for at in x])


@numba.njit
def compiled(x, a, mu, s, c):
    counts = np.empty(len(x))
    for i in range(len(x)):
        counts[i] = c + a * math.exp(-0.5 * ((x[i] - mu) / s) ** 2)
    return counts


def untraced_special_function(x, a, mu, s, c):
    return c + a * special.hyp1f1(2, 2.5, -(((x - mu) / s) ** 2) / 2)


def black_box(x, a, mu, s, c):
    """Stands for a call into C, which takes single numbers only."""
    return formula(x, *(float(f"{number:.17g}") for number in (a, mu, s, c)))


TRACED = [
    formula,
    normal_distribution,
    crystal_ball,
    special_function,
    conversion,
    branch,
    assignment,
    normalised_by_its_sum,
    convolution,
    image_filter,
    response_matrix,
    loop_over_bins,
    compiled,
]
STYLES = [*TRACED, interpolation, untraced_special_function, black_box]

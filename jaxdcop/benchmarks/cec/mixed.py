"""The 11 problems of CEC2006 (Liang et al. 2006) that have equalities.

Each function returns f, the list of g and the list of h, for g ≤ 0 and h = 0, in pygmo's order.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

Terms = tuple[Array, list[Array], list[Array]]


def g03(x: Array) -> Terms:
    return -1e5 * jnp.prod(x), [], [jnp.sum(x**2) - 1]


def g05(x: Array) -> Terms:
    x1, x2, x3, x4 = x
    f = 3 * x1 + 1e-6 * x1**3 + 2 * x2 + 2e-6 / 3 * x2**3
    h = [
        1000 * (jnp.sin(-x3 - 0.25) + jnp.sin(-x4 - 0.25)) + 894.8 - x1,
        1000 * (jnp.sin(x3 - 0.25) + jnp.sin(x3 - x4 - 0.25)) + 894.8 - x2,
        1000 * (jnp.sin(x4 - 0.25) + jnp.sin(x4 - x3 - 0.25)) + 1294.8,
    ]
    return f, [x3 - x4 - 0.55, x4 - x3 - 0.55], h


def g11(x: Array) -> Terms:
    x1, x2 = x
    return x1**2 + (x2 - 1) ** 2, [], [x2 - x1**2]


def g13(x: Array) -> Terms:
    x1, x2, x3, x4, x5 = x
    return jnp.exp(jnp.prod(x)), [], [jnp.sum(x**2) - 10, x2 * x3 - 5 * x4 * x5, x1**3 + x2**3 + 1]


_G14_C = np.array([-6.089, -17.164, -34.054, -5.914, -24.721, -14.986, -24.1, -10.708, -26.662, -22.179])


def g14(x: Array) -> Terms:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    h = [x1 + 2 * x2 + 2 * x3 + x6 + x10 - 2, x4 + 2 * x5 + x6 + x7 - 1, x3 + x7 + x8 + 2 * x9 + x10 - 1]
    return jnp.sum(x * (jnp.asarray(_G14_C, float) + jnp.log(x / jnp.sum(x)))), [], h


def g15(x: Array) -> Terms:
    x1, x2, x3 = x
    f = 1000 - x1**2 - 2 * x2**2 - x3**2 - x1 * x2 - x1 * x3
    return f, [], [jnp.sum(x**2) - 25, 8 * x1 + 14 * x2 + 7 * x3 - 56]


def g17(x: Array) -> Terms:
    x1, x2, x3, x4, x5, x6 = x

    def flow(trig: Callable[..., Array], v: Array, angle: Array) -> Array:
        return (0.90798 * v**2 * trig(1.47588) - x3 * x4 * trig(1.48477 + angle)) / 131.078

    # As in the competition's code and pygmo, f uses the values that the equalities require of x1 and x2.
    first = 300 + flow(jnp.cos, x3, -x6)
    second = flow(jnp.cos, x4, x6)
    f = jnp.where(x1 < 300, 30, 31) * first + jnp.where(x2 < 100, 28, jnp.where(x2 < 200, 29, 30)) * second
    return f, [], [first - x1, second - x2, flow(jnp.sin, x4, x6) - x5, 200 + flow(jnp.sin, x3, -x6)]


_G20_A = np.tile([0.0693, 0.0577, 0.05, 0.2, 0.26, 0.55, 0.06, 0.1, 0.12, 0.18, 0.1, 0.09], 2)
_G20_B = np.array([44.094, 58.12, 58.12, 137.4, 120.9, 170.9, 62.501, 84.94, 133.425, 82.507, 46.07, 60.097])
_G20_C = np.array([123.7, 31.7, 45.7, 14.7, 84.7, 27.7, 49.7, 7.1, 2.1, 17.7, 0.85, 0.64])
_G20_D = np.array([31.244, 36.12, 34.784, 92.7, 82.7, 91.6, 56.708, 82.7, 80.8, 64.517, 49.4, 49.1])
_G20_E = np.array([0.1, 0.3, 0.4, 0.3, 0.6, 0.3])


def g20(x: Array) -> Terms:
    a, b, c, d, e = (jnp.asarray(table, float) for table in (_G20_A, _G20_B, _G20_C, _G20_D, _G20_E))
    liquid = x[:12] / b
    vapour = x[12:] / b
    total = jnp.sum(x)
    g = (x[:12] + x[12:])[np.array([0, 1, 2, 6, 7, 8])] / (total + e)
    balance = vapour / jnp.sum(vapour) - c * liquid / (40 * jnp.sum(liquid))
    volume = jnp.sum(x[:12] / d) + 0.7302 * 530 * 14.7 / 40 * jnp.sum(vapour)
    return jnp.sum(a * x), [g], [balance, total - 1, volume - 1.671]


def g21(x: Array) -> Terms:
    x1, x2, x3, x4, x5, x6, x7 = x
    h = [
        -300 * x3 + 7500 * x5 - 7500 * x6 - 25 * x4 * x5 + 25 * x4 * x6 + x3 * x4,
        100 * x2 + 155.365 * x4 + 2500 * x7 - x2 * x4 - 25 * x4 * x7 - 15536.5,
        jnp.log(900 - x4) - x5,
        jnp.log(x4 + 300) - x6,
        jnp.log(700 - 2 * x4) - x7,
    ]
    return x1, [35 * x2**0.6 + 35 * x3**0.6 - x1], h


def g22(x: Array) -> Terms:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, x13, x14, x15, x16, x17, x18, x19, x20, x21, x22 = x
    h = [
        x5 - 1e5 * x8 + 1e7,
        x6 + 1e5 * x8 - 1e5 * x9,
        x7 + 1e5 * x9 - 5e7,
        x5 + 1e5 * x10 - 3.3e7,
        x6 + 1e5 * x11 - 4.4e7,
        x7 + 1e5 * x12 - 6.6e7,
        x5 - 120 * x2 * x13,
        x6 - 80 * x3 * x14,
        x7 - 40 * x4 * x15,
        x8 - x11 + x16,
        x9 - x12 + x17,
        jnp.log(x10 - 100) - x18,
        jnp.log(300 - x8) - x19,
        jnp.log(x16) - x20,
        jnp.log(400 - x9) - x21,
        jnp.log(x17) - x22,
        -x8 - x10 + x13 * x18 - x13 * x19 + 400,
        x8 - x9 - x11 + x14 * x20 - x14 * x21 + 400,
        x9 - x12 - 4.60517 * x15 + x15 * x22 + 100,
    ]
    return x1, [x2**0.6 + x3**0.6 + x4**0.6 - x1], h


def g23(x: Array) -> Terms:
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    f = -9 * x5 - 15 * x8 + 6 * x1 + 16 * x2 + 10 * (x6 + x7)
    g = [x9 * x3 + 0.02 * x6 - 0.025 * x5, x9 * x4 + 0.02 * x7 - 0.015 * x8]
    return f, g, [x1 + x2 - x3 - x4, 0.03 * x1 + 0.01 * x2 - x9 * (x3 + x4), x3 + x6 - x5, x4 + x7 - x8]

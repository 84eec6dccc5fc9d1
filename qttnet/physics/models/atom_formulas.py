"""Closed forms for the half-filled Hubbard atom [Thunström 2018].

Frequencies are given by their integers: ν = (2n + 1)π/β, ν′ = (2n′ + 1)π/β and ω = 2mπ/β.
Sums and the deltas S = [n = n′], A = [n + n′ + m + 1 = 0], Z = [m = 0] are then exact.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import expit

SIGNS = {"density": 1, "magnetic": -1}


def fermionic(beta: float, n: np.ndarray) -> np.ndarray:
    return (n + 0.5) * (2 * math.pi / beta)


def _where(mask: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
    on = np.nonzero(mask)
    return [np.broadcast_to(array, mask.shape)[on] for array in arrays]


def green_imaginary_part(U: float, beta: float, n: np.ndarray) -> np.ndarray:
    """G(iν) = 1 / (iν − q/(iν)) with q = U²/4 is purely imaginary."""
    nu = fermionic(beta, n)
    return -nu / (nu * nu + U * U / 4)


def full_vertex(
    U: float, beta: float, sign: int, n: np.ndarray, n2: np.ndarray, m: np.ndarray
) -> np.ndarray:
    """F↑↑ + sign · F↑↓."""
    q, p, not_p = U * U / 4, expit(-beta * U / 2), expit(beta * U / 2)
    nu, nu_w, nu2, nu2_w = (fermionic(beta, k) for k in (n, n + m, n2, n2 + m))
    squares = nu * nu + nu_w * nu_w + nu2 * nu2 + nu2_w * nu2_w
    values = sign * (U - U**3 / 8 * (squares + 6 * q) / (nu * nu_w * nu2 * nu2_w))
    same, opposite, static = n == n2, n + n2 + m == -1, m == 0
    on = same | opposite | static
    S, A, Z, *frequencies = (1.0 * x for x in _where(on, same, opposite, static, nu, nu_w, nu2_w))
    z, z_w, z2_w = (1 + q / x**2 for x in frequencies)
    up_down = not_p * z * (2 * S + Z) - p * z_w * (2 * A + Z)
    values[on] += beta * q * z2_w * (z * (S - Z) + sign * up_down)
    return values


def _static_ratio(beta_u: float, P: float) -> float:
    """16 P² / (u T − 1) at ω = 0 and small P, where u T − 1 cancels down to order P²."""
    A, r = beta_u / 4, math.sqrt(1 - 4 * P)
    y = 4 * A * P / (1 + r)
    tangents = (
        (math.sinh(y) / y if y else 1.0)
        * 16
        * A
        / (1 + r)
        * math.exp(y)
        / (1 + math.exp(-2 * A * r))
    )
    return 16 * r / (4 / (1 - 2 * P + r) - tangents)


def _bosonic_factor(u: float, beta: float, P: float, m: np.ndarray) -> np.ndarray:
    """(16 q P² + ω²) / (u T − 1), with T = tan(β(ρ + ω)/4) / ρ and ρ² = 4b + ω²."""
    q, w = u * u / 4, abs(m) * (2 * math.pi / beta)
    b = q * (4 * P - 1)
    rho_squared = 4 * b + w * w
    rho = np.sqrt(abs(rho_squared)) + 1e-100
    # βω/2 is a multiple of π, so ρ + ω may be replaced by ρ − ω = 4b / (ρ + ω).
    T = np.tan(beta * b / (rho + w)) / rho
    low = np.nonzero(rho_squared < w * w / 4 + 1e-200)
    real = rho_squared[low] > 0
    tangent = np.where(real, np.tan(beta * rho[low] / 4), np.tanh(beta * rho[low] / 4))
    T[low] = np.where(m[low] % 2, np.where(real, -1, 1) / tangent, tangent) / rho[low]
    delicate = (m == 0) & (P < 0.1)
    factor = (16 * q * P * P + w * w) / np.where(delicate, 1, u * T - 1)
    return np.where(delicate, q * _static_ratio(beta * u, P), factor) if P < 0.1 else factor


def irreducible_vertex(
    U: float, beta: float, sign: int, n: np.ndarray, n2: np.ndarray, m: np.ndarray
) -> np.ndarray:
    """Γ. Both channels share one form in u = −sign · U and P = 1 / (1 + exp(βu/2))."""
    u, q = -sign * U, U * U / 4
    P = float(expit(-beta * u / 2))
    a, b = (3 * q if sign > 0 else -q), q * (4 * P - 1)
    nu, nu_w = fermionic(beta, n), fermionic(beta, n + m)
    x, y = nu * nu_w, fermionic(beta, n2) * fermionic(beta, n2 + m)
    values = -u - u * q * _bosonic_factor(u, beta, P, m) / ((x - b) * (y - b))
    same, opposite = n == n2, n + n2 + m == -1
    on = same | opposite
    S, A, x, nu, nu_w = (1.0 * array for array in _where(on, same, opposite, x, nu, nu_w))
    K = beta / 2 * (nu**2 + q) * (nu_w**2 + q) / x
    values[on] += K * (a * (S - A) / (x - a) + b * (S + A) / (x - b))
    return values

"""Dense DMFT for the Hubbard model on the Bethe lattice, in the non-crossing approximation.

The method is that of [Eckstein 2010], with hopping 1. Each
atomic state (empty, up, down, double) has a propagator. All integrals use the trapezoid rule, so
two runs with steps h and h/2 can be `extrapolated`.
"""

from dataclasses import dataclass

import numpy as np
from scipy.signal import fftconvolve

# The state without an electron, the state with it, and that electron's spin.
TRANSITIONS = (0, 1, 0), (2, 3, 0), (0, 2, 1), (1, 3, 1)


def extrapolated(coarse, fine):
    return (4 * fine - coarse) / 3


def pulse(t):
    """The paper's vector potential."""
    return 0.8 / 6 * np.exp(-((t - 12) ** 2) / 18) * np.sin(6 * (t - 12))


def electron(forward, backward):
    """By spin: the line of an added electron, from the propagators along it and around it."""
    line = np.zeros_like(forward[:2])
    for without, with_it, spin in TRANSITIONS:
        line[spin] += forward[with_it] * backward[without]
    return line


def self_energy(forward, backward):
    """A site's bath is its neighbours' G, which in an antiferromagnet has the other spin."""
    added, removed = electron(forward, backward), electron(backward, forward)
    sigma = np.zeros_like(forward)
    for without, with_it, spin in TRANSITIONS:
        sigma[with_it] += added[1 - spin] * forward[without]
        sigma[without] += removed[1 - spin] * forward[with_it]
    return sigma


def convolved(a, b, step):
    """∫ a(s) b(τ − s) ds from 0 to τ."""
    whole = fftconvolve(a, b, axes=-1)[:, : a.shape[1]]
    return step * (whole - (a[:, :1] * b + a * b[:, :1]) / 2)


@dataclass
class Equilibrium:
    energies: np.ndarray
    beta: float
    propagators: np.ndarray

    @property
    def step(self):
        return self.beta / (self.propagators.shape[1] - 1)

    @property
    def probabilities(self):
        return self.propagators[:, -1]


def equilibrium(U, temperature, points, ordered, doping=0.0):
    """At μ = U/2 + ``doping``, on points + 1 imaginary times."""
    tau, step = np.linspace(0, 1 / temperature, points + 1, retstep=True)
    energies = np.array([U / 2 + doping, 0, 0, U / 2 - doping])
    bare = np.exp(-np.outer(energies, tau))
    dressed = bare * np.exp(-0.3 * ordered * np.outer([1, 0, 2, 1], tau))
    for _ in range(20_000):
        # A common shift of the energies keeps the partition function at 1.
        shift = dressed[:, -1].sum() ** (-tau * temperature)
        bare, old = bare * shift, dressed * shift
        dressed = bare + convolved(bare, convolved(self_energy(old, old[:, ::-1]), old, step), step)
        if not ordered:
            dressed[1:3] = dressed[1:3].mean(0)
        if abs(dressed - old).max() < 1e-10:
            return Equilibrium(energies, 1 / temperature, dressed)
    raise RuntimeError("the DMFT loop did not converge")


def _weights(count, step):
    return step * np.convolve(np.ones(count - 1), [0.5, 0.5]) if count > 1 else np.zeros(1)


def _march(state, step, count, fields, slopes):
    """Solve dX/dt = −iE X + slope row by row, by prediction and three corrections."""
    turn = np.exp(-1j * step * state.energies)[:, None]
    known = slopes(0)
    for n in range(1, count + 1):
        guesses = [turn * slope for slope in known]
        for _ in range(4):
            for field, old, new in zip(fields, known, guesses):
                width = old.shape[1]
                field[:, n, :width] = turn * (field[:, n - 1, :width] + step / 2 * old)
                field[:, n, :width] += step / 2 * new[:, :width]
            guesses = slopes(n, known, guesses)
        known = guesses


def _mixed_slope(state, mixed, n, retarded_sigma, step, coupling=1.0):
    sigma = coupling * self_energy(mixed[:, n], mixed[:, n, ::-1].conj())
    memory = ((_weights(n + 1, step) * retarded_sigma(sigma))[:, None] @ mixed[:, : n + 1])[:, 0]
    return sigma, 1j * convolved(sigma, state.propagators, state.step) - memory


def retarded_at_rest(state, t_max, count):
    """G^R(t) by spin, at count + 1 times. At rest, the mixed propagators close on themselves."""
    mixed = np.zeros((4, count + 1, state.propagators.shape[1]), complex)
    mixed[:, 0], history = state.propagators, np.zeros((4, count + 1), complex)

    def slopes(n, *_):
        def remembered(sigma):
            history[:, n] = sigma[:, 0]
            return history[:, n::-1]

        return [_mixed_slope(state, mixed, n, remembered, t_max / count)[1]]

    _march(state, t_max / count, count, [mixed], slopes)
    ends = mixed[:, :, [0, -1]]
    return -1j * electron(ends, ends[:, :, ::-1].conj()).sum(2)


def evolve(state, t_max, count, potential):
    """The magnetization, and the minority spin's G^<, G^> and G^⌉, at count + 1 times."""
    t, step = np.linspace(0, t_max, count + 1, retstep=True)
    phase, over_tau = potential(t), _weights(state.propagators.shape[1], state.step)
    retarded, lesser = np.zeros((2, 4, count + 1, count + 1), complex)
    mixed = np.zeros((4, count + 1, len(over_tau)), complex)
    retarded[:, 0, 0], lesser[:, 0, 0], mixed[:, 0] = 1, state.probabilities, state.propagators

    def slopes(n, before=None, after=None):
        rows = slice(n + 1)
        if n:
            growth = (before[2][:, -1] + after[2][:, -1]).real
            retarded[:, n, n], lesser[:, n, n] = 1, lesser[:, n - 1, n - 1] + step * growth
            lesser[:, :n, n] = lesser[:, n, :n].conj()
        later, earlier = retarded[:, n, rows], lesser[:, n, rows]
        peierls, square = np.cos(phase[n] - phase[rows]), retarded[:, rows, rows]
        ahead = peierls * self_energy(later, earlier.conj())
        behind = peierls * self_energy(earlier, later.conj())
        sigma, of_mixed = _mixed_slope(state, mixed, n, lambda _: ahead, step, np.cos(phase[n]))
        of_retarded = step * ((ahead + ahead[:, n:] * later) / 2 - (ahead[:, None] @ square)[:, 0])
        conjugate = step * (square @ behind.conj()[:, :, None])
        conjugate -= 1j * mixed[:, rows] @ (over_tau * sigma[:, ::-1]).conj()[:, :, None]
        of_lesser = conjugate[:, :, 0].conj() - step / 2 * (
            behind + behind[:, :1] * square[:, :, 0].conj()
        )
        of_lesser -= ((_weights(n + 1, step) * ahead)[:, None] @ lesser[:, rows, rows])[:, 0]
        return [of_mixed, of_retarded, of_lesser]

    _march(state, step, count, [mixed, retarded, lesser], slopes)
    triangles = (
        1j * electron(lesser, retarded.conj())[1],
        -1j * electron(retarded, lesser.conj())[1],
    )
    squares = [x - np.tril(x, -1).conj().T for x in triangles]
    magnetization = (lesser[1] - lesser[2]).diagonal().real
    return magnetization, *squares, 1j * electron(mixed[:, :, ::-1], mixed.conj())[1]

"""Whether a Matsubara box, or a step in τ, is fine enough for a function's own energies.

Each check reads a few thousand values, estimates the error relative to the result's largest
value, and warns with the bits that would do. Values that are rough from one point to the next
have no energies, and pass.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from qttnet.grids.axis import Axis
from qttnet.grids.radices import MAX_BITS
from qttnet.support.errors import WARNINGS_ARE_OFF, warn_accuracy

# The relative error from which a transform or a diagram warns.
ALLOWED = 2e-3
# The plain sum over τ is defined as that very sum, and gets more room.
ALLOWED_IN_PLAIN_SUMS = 3e-2
_LINES = 32
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1])
# Energies are told apart up to this multiple of the box.
_FARTHEST = 1e4


def warn_if_coarse(
    axis: Axis,
    error: Callable[[float], float],
    allowed: float = ALLOWED,
    *,
    of: str = "the result",
    energy: float = 0.0,
    remedy: str = "",
) -> None:
    """``error`` gives the relative error on an axis with so many times the points."""
    if not (now := error(1.0)) > allowed:
        return
    more = next((n for n in range(1, MAX_BITS) if error(2.0**n) <= allowed / 2), MAX_BITS)
    bits = math.ceil(math.log2(axis.size - axis.endpoint) + more)
    fault = (
        f"the Matsubara box of {axis.name} ends at {axis.stop:.3g}, too early"
        if axis.kind == "matsubara"
        else f"the step {axis.step:.3g} of {axis.name} is too long"
    )
    energies = f"energies of about {energy:.2g}" if energy else "this function"
    warn_accuracy(
        f"{fault} for {energies}, so {of} may be off by {now:.1g} of its size; "
        f"give {axis.name} {bits} bits or more{remedy}",
        now,
    )


def _line_points(f: Any, axis: Axis) -> dict[str, np.ndarray]:
    """Points of the other axes: the origin, the centre, diagonal entries, and random ones."""
    rng, points = np.random.default_rng(0), {}
    for other in sorted(f.layout.axes, key=lambda x: x.name):
        if other.name != axis.name:
            indices = rng.integers(other.size, size=_LINES)
            if other.kind == "discrete":
                indices[::2] = np.arange(_LINES // 2) % other.size
            else:
                indices[:4] = [other._anchor[0]] * 3 + [other.size // 2]
            points[other.name] = indices[:, None]
    return points


def along(f: Any, axis: Axis, indices: Any, points: dict[str, Any] | None = None) -> np.ndarray:
    """Values as [line, index], on a few lines along the axis."""
    points = _line_points(f, axis) if points is None else points
    values = f.at(**points, **{axis.name: np.asarray(indices, np.int64)})
    return np.array(values.tolist()).reshape(-1, len(indices))


def _octaves(count: int, ratio: float = 2.0) -> np.ndarray:
    """0 … count − 1, ever more thinly."""
    steps = ratio ** np.arange(math.log(count, ratio))
    return np.unique(np.r_[0, steps.astype(np.int64), count - 1].clip(0, count - 1))


class Box:
    """How a function ends at the edge of a Matsubara axis, on a few lines along that axis.

    ``even`` is its even part, and ``weights`` its odd part times iν, at ``frequencies`` that end
    with half the edge and the edge. Each part is continued as if it had one ``energy``.
    """

    def __init__(self, f: Any, axis: Axis) -> None:
        self.axis, self.points = axis, _line_points(f, axis)
        centre, fermion = axis.size // 2, axis.statistics == "fermion"
        last = max(axis.size - 1 - centre, 0) if centre else 0
        steps = np.r_[_octaves(last // 2 + 1), last]
        self.frequencies = axis.coordinate(centre + steps)
        mirrored = (centre - steps - fermion).clip(0)
        stride = max(axis.size // 32, 1)
        # Five points before the edge, and the five beyond it if the function were periodic.
        around = (axis.size - 1 - stride // 2 + stride * np.arange(-4, 6)) % axis.size
        values = along(f, axis, np.r_[centre + steps, mirrored, around], self.points)
        above, below, self._around = np.split(values, [len(steps), 2 * len(steps)], axis=1)
        self.even, self.weights = (above + below) / 2, 0.5j * self.frequencies * (above - below)
        self.top = axis.size * axis.step / 2
        self.energy = self._energy()

    @property
    def is_cut_off(self) -> bool:
        """Whether the box cuts through a smooth function. A plain sum over τ is periodic."""
        if self.axis.size < 32:
            return True
        windows = np.lib.stride_tricks.sliding_window_view(self._around, 5, axis=1)
        bends = abs(windows @ _FOURTH_DIFFERENCE).max(0)
        return bool(bends[1:-1].max() > 5 * bends[[0, -1]].max() + 1e-13 * abs(self._around).max())

    def _energy(self) -> float:
        """E, if the leading part falls as 1/(ν² + E²) over the last octave."""
        inner, outer = self.frequencies[-2:]
        if not 0 < inner < outer:
            # So few frequencies cannot show that the energies lie within them.
            return self.top
        odd, even = abs(self.weights[:, -2:]).sum(0), abs(self.even[:, -2:]).sum(0)
        near, far = odd / self.frequencies[-2:] ** 2 if odd[1] > 1e-3 * outer * even[1] else even
        if not far:
            return 0.0
        square = (far * outer**2 - near * inner**2) / max(near - far, far / _FARTHEST**2)
        return math.sqrt(max(square, 0.0))

    def above_its_errors(self) -> Box:
        """Read where the tail has settled, if compression has left no digits at the edge."""
        nu, (odd, even) = self.frequencies, (abs(x).max(0) for x in (self.weights, self.even))
        sizes = even + odd / np.maximum(nu, self.axis.step / 2)
        if sizes[-1] < 1e-4 * sizes.max():
            is_odd = odd[: len(nu) // 2].max() > 1e-3 * (even * nu)[: len(nu) // 2].max()
            moments = odd if is_odd else even * nu**2
            ends = np.flatnonzero(abs(moments[3:-2] - moments[2:-3]) < 0.02 * moments[3:-2]) + 4
            if len(ends) and not 0.9 < self._raised(moments[-1]) / moments[ends[0] - 1] < 30:
                self.frequencies = nu[: ends[0]]
                self.even, self.weights = self.even[:, : ends[0]], self.weights[:, : ends[0]]
                self.energy = self._energy()
        return self

    def _raised(self, edge_value: float) -> float:
        return edge_value * (1 + (self.energy / (self.frequencies[-1] or self.top)) ** 2)

    @property
    def weight(self) -> float:
        """The largest c of c/(iν)."""
        return self._raised(float(abs(self.weights[:, -1]).max()))

    def beyond(self, top: float) -> float:
        """T Σ 1/(ν² + E²) over the frequencies beyond ±top."""
        ratio = self.energy / top
        return (math.atan(ratio) / ratio if ratio else 1.0) / (math.pi * top)

    def lost_sum(self, times: float = 1.0) -> float:
        """The largest T Σ of the function beyond a box of so many times the size."""
        moment = self._raised(float(abs(self.even[:, -1]).max())) * self.frequencies[-1] ** 2
        return moment * self.beyond(times * self.top)

    def limit(self, part: np.ndarray) -> np.ndarray:
        """The constant a of a + b/ν² on each line, through the last two frequencies."""
        inner, outer = self.frequencies[-2:] ** 2
        return (outer * part[:, -1] - inner * part[:, -2]) / (outer - inner)


def check_sum_over_frequencies(f: Any, axis: Axis, tail: Any, allowed: float) -> None:
    """For the transform to τ, in which ``tail``/(iν) is summed beyond the box."""
    has_tail = hasattr(tail, "layout") or tail != 0
    if WARNINGS_ARE_OFF.get() or axis.size < (4 if has_tail else 32):
        return
    box = Box(f, axis)
    if hasattr(tail, "layout"):
        tail = tail.at(**{name: box.points[name] for name in tail.layout.names})
    given = np.reshape(tail.tolist() if hasattr(tail, "tolist") else tail, (-1, 1))
    constants = box.limit(box.even)
    constant = constants[abs(constants).argmax()]
    is_flat = abs(constant) > 5 * abs(box.even[:, -1] - constants).max()
    even = box.even - constants[:, None] * is_flat
    size = max(
        0.7 * np.hypot(abs(box.weights), abs(even) * (box.frequencies + axis.step / 6)).max(),
        abs(given).max() / 2,
        1e-300,
    )
    # A function whose energies lie far beyond the box is flat too, but its odd part still rises.
    rises = abs(box.weights[:, -1]).max() > max(
        1.15 * abs(box.weights[:, -2]).max(), 1e-12 * abs(constant) * box.top
    )
    if is_flat and not rises:
        spike = abs(constant) * box.top / math.pi
        if spike > (allowed if box.is_cut_off else 3) * size:
            shown = constant.real if abs(constant.imag) < 1e-4 * abs(constant) else constant
            warn_accuracy(
                f"the function tends to the constant {shown:.4g} at the end of {axis.name}, which "
                f"becomes a spike of {spike:.2g} at τ = 0; subtract the constant first, or if "
                f"there is none, give {axis.name} more bits",
                spike / size,
            )
            return
    if not box.is_cut_off:
        return
    limits = box.limit(box.weights)
    wrong, doubt = abs(limits - given[:, 0]), abs(limits - box.weights[:, -1]).max()
    if has_tail and not rises and wrong.max() > max(2 * allowed * size, 10 * doubt):
        line = int(wrong.argmax())
        found, said = (np.real_if_close(x[line % len(x)], 1e12) for x in (limits, given[:, 0]))
        warn_accuracy(
            f"tail is {said:.4g} where the function falls as {found:.4g}/(iν), so the jump at "
            "τ = 0 is wrong; give that weight as tail",
            wrong.max() / 2 / size,
        )
        return
    size = max(size, 0.7 * box.weight)

    def error(times: float) -> float:
        odd = 0.1 * box.weight * box.energy**2 / (box.energy**2 + (times * box.top) ** 2)
        return (box.lost_sum(times) + odd) / size

    warn_if_coarse(axis, error, allowed, energy=box.energy)


def check_diagram(
    green: Any, axis: Axis, result: Any, factor: float, lines: int, allowed: float
) -> None:
    """For a product of so many Green's functions in τ, whose kinks the grid resolves to Δτ².

    The error is ``factor`` E Δτ² for lines of weight 1, until Δτ outgrows 1/E.
    """
    if WARNINGS_ARE_OFF.get():
        return
    box = Box(green, axis).above_its_errors()
    if not (strength := factor * box.weight**lines) or not box.energy or not box.is_cut_off:
        return
    (own,) = (x for x in result.layout.axes if x.kind == "matsubara")
    peak = abs(along(result, own, own.size // 2 + _octaves(own.size // 2))).max()
    # The diagrams of a full or an empty band vanish, and are judged at a share of their usual size.
    peak = max(peak, 0.01 * strength / max(box.energy, axis.step))

    def error(times: float) -> float:
        step = math.pi / (times * box.top)
        return strength * step * min(box.energy * step, 3.0) / peak

    warn_if_coarse(axis, error, allowed, energy=box.energy)


def check_ladder(bubble: Any, factor: float, of: str, allowed: float) -> None:
    """For a result whose relative error is ``factor`` times what T Σ bubble(nu, w = 0) lacks."""
    axis = bubble.layout["nu"]
    if WARNINGS_ARE_OFF.get() or axis.size < 4:
        return
    box = Box(bubble.slice(w=bubble.layout["w"].size // 2), axis).above_its_errors()
    if box.is_cut_off:
        warn_if_coarse(axis, lambda x: factor * box.lost_sum(x), allowed, of=of)


def check_step(f: Any, axis: Axis, rule: str, allowed: float) -> None:
    """For the integral over τ, by the plain "sum" or of the "linear" interpolant."""
    if WARNINGS_ARE_OFF.get() or axis.size < 8:
        return
    size, step = axis.size, axis.step
    near = _octaves(size // 2, 1.5)
    starts = np.unique(np.r_[near, size - 3 - near, np.arange(16) * (size // 16)].clip(0, size - 3))
    values = along(f, axis, (starts[:, None] + np.arange(3)).ravel()).reshape(-1, len(starts), 3)
    bends, middle = abs(np.diff(values, 2)[..., 0]), abs(starts / size - 0.45) < 0.25
    if bends[:, middle].max() >= 0.5 * abs(values).max():
        return
    heights = abs(np.c_[values[:, :, 0], values[:, -1, 1:]])
    widths = np.diff(np.r_[starts, size - 2, size - 1])
    peak = 0.6 * step * ((heights[:, 1:] + heights[:, :-1]) / 2 @ widths).max()
    slopes = np.c_[values[:, :, 1] - values[:, :, 0], values[:, -1, 2] - values[:, -1, 1]]
    curved = step / 12 * abs(np.diff(slopes)).sum(1).max()
    # Without the end point, the last segment continues the one before it.
    growth = (bends[:, -1] / (bends[:, -2] + 1e-300)).clip(1, 20)
    end = 0.0 if axis.endpoint else step / 2 * (bends[:, -1] * growth).max()
    sign = -1 if axis.statistics == "fermion" else 1
    at_beta = values[:, -1, 2] + (0 if axis.endpoint else slopes[:, -1])
    jump = step / 2 * abs(sign * at_beta - values[:, 0, 0]).max() * (rule == "sum")
    if rule == "sum" and jump + curved + end <= ALLOWED_IN_PLAIN_SUMS * peak:
        return
    warn_if_coarse(
        axis,
        lambda times: (jump / times + (curved + end / times) / times**2) / peak,
        allowed,
        remedy=', or use rule="linear"' * bool(jump > 2 * (curved + end)),
    )


def noise_along(f: Any, axis: Axis) -> float:
    """The size of what changes at random from point to point, or 0 if that is rounding."""
    if axis.size < 64:
        return 0.0
    starts = np.linspace(0, axis.size - 6, 32).astype(np.int64).clip(0, axis.size - 5)
    values = along(f, axis, (starts[:, None] + np.arange(5)).ravel()).reshape(-1, 5)
    second, fourth = (np.median(abs(np.diff(values, n))) for n in (2, 4))
    # The fourth difference of white noise has √70 times its width, and its median is 2/3 of that.
    noise = float(fourth) / 5.6
    return noise if fourth > second / 2 and noise > 1e-10 * abs(values).max() else 0.0

"""Matching the axes of several trains by name."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qttnet.functions.equations import joint_axes
from qttnet.functions.options import Options
from qttnet.grids.axis import Axis, Digit
from qttnet.grids.layout import Layout
from qttnet.kernels.chain import Chain
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Cores
from qttnet.kernels.linalg.truncation import (
    FOR_A_GUESS,
    Truncation,
    TwoNorm,
)
from qttnet.kernels.products.contraction import Places, Settings, contract
from qttnet.kernels.rounding.rearrange import rearrange
from qttnet.trains.qtt import QTT


def places_of(axes: Sequence[Axis]) -> Places:
    return {
        digit: (digit.level if axis.bits else 0, position)
        for position, axis in enumerate(axes)
        for digit in axis._digits
    }


def joint_layout(layouts: Sequence[Layout]) -> Layout:
    """The first layout that has every axis, or else their bits merged scale by scale."""
    axes = joint_axes(layouts)
    for layout in layouts:
        if len(layout.axes) == len(axes):
            noted = {a.name: a for other in layouts for a in other.axes if a._notes}
            new = {
                a.name: a._following(noted[a.name])
                for a in axes
                if a.name in noted and not a._notes
            }
            return layout.replace(new) if new else layout
    ones = [
        Chain([np.ones((1, dim, 1)) for dim in layout.dims], layout.sites, layout._radices)
        for layout in layouts
    ]
    merged = ones[0]
    for chain in ones[1:]:
        merged = contract(merged, chain, places_of(axes), Settings(TwoNorm()))
    return Layout(axes, merged.sites)


def broadcast(f: QTT, layout: Layout, truncation: Truncation) -> Cores:
    """The cores of ``f`` on a layout that may have further axes, along which it is constant."""
    if f.layout.sites == layout.sites:
        return f._cores()
    own: list[tuple[Digit, ...]] = [
        tuple(d for d in site if d.name in f.layout) for site in layout.sites
    ]
    source = iter(rearrange(f._chain(), list(filter(None, own)), truncation).cores)
    like, cores, bond = f._arrays()[0], [], 1
    for site, held in zip(layout.sites, own):
        core = next(source) if held else backend.eye(bond, backend.floating(like))
        left, bond = core.shape[0], core.shape[-1]
        core = core.reshape(left, *(layout._radices[d] if d in held else 1 for d in site), bond)
        ones = backend.convert(np.ones([*(layout._radices[d] for d in site), 1]), core)
        cores.append((core * ones).reshape(left, -1, bond))
    return backend.common_type(cores)


def guesses_on(layout: Layout, options: Options) -> list[Cores]:
    """The cores of the guess, if it is a train."""
    if not isinstance(options.guess, QTT):
        return []
    return [backend.on_host(broadcast(options.guess, layout, FOR_A_GUESS))]


def settings_of(options: Options, label: Callable[[Digit], Any] = lambda digit: digit) -> Settings:
    """For a product whose result has the digits of the guess and the addend, under this label."""
    guesses, addends = (
        [f._chain().relabelled(label)] if isinstance(f, QTT) else []
        for f in (options.guess, options.plus)
    )
    return replace(options.settings, guesses=guesses, addends=addends)

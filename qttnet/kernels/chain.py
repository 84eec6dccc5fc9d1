"""Trains whose sites carry labelled digits, and the exact operations on those digits."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from qttnet.kernels import cores as exact
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores

# Anything hashable: a digit, or a digit marked as a row or a column.
Label = Any
Site = tuple[Label, ...]


@dataclass
class Chain:
    """Cores, the digits of each (most significant first), and how many values a digit takes.

    A chain without digits is a number: one core of shape (1, 1, 1) on an empty site.
    """

    cores: Cores
    sites: Sequence[Site]
    radices: Mapping[Label, int]

    @property
    def labels(self) -> list[Label]:
        return [label for site in self.sites for label in site]

    def with_cores(self, cores: Cores) -> Chain:
        return Chain(cores, self.sites, self.radices)

    def mirrored(self) -> Chain:
        return Chain(exact.mirror(self.cores), self.sites[::-1], self.radices)

    def relabelled(self, rename: Callable[[Label], Label]) -> Chain:
        names = {label: rename(label) for label in self.labels}
        sites = [tuple(map(names.__getitem__, site)) for site in self.sites]
        return Chain(self.cores, sites, {new: self.radices[old] for old, new in names.items()})

    def unfolded(self, n: int) -> Array:
        """Core ``n`` with one dimension per digit."""
        core = self.cores[n]
        radices = [self.radices[label] for label in self.sites[n]]
        return core.reshape(core.shape[0], *radices, core.shape[2])

    def ordered(self, n: int, order: Sequence[Label]) -> Array:
        """Core ``n`` with its digits in another order."""
        site, core = self.sites[n], self.cores[n]
        if tuple(order) == site:
            return core
        positions = [0, *(1 + site.index(label) for label in order), len(site) + 1]
        return backend.permute(self.unfolded(n), positions).reshape(core.shape)

    def reduced(self, weights: Mapping[Label, Array | int | None]) -> Chain:
        """Remove digits: fix one to a value, sum it (None), or sum it with weights."""
        if not weights:
            return self
        cores, sites = [], []
        for n, site in enumerate(self.sites):
            core = self.cores[n]
            if any(label in weights for label in site):
                core = self.unfolded(n)
                for position, label in reversed(list(enumerate(site, 1))):
                    if label in weights:
                        core = _reduce_dimension(core, position, weights[label])
                core = core.reshape(core.shape[0], -1, core.shape[-1])
            cores.append(core)
            sites.append(tuple(label for label in site if label not in weights))
        return Chain(cores, sites, self.radices).without_empty_sites()

    def without_empty_sites(self) -> Chain:
        cores: Cores = []
        carried, total = None, 0
        for core, site in zip(self.cores, self.sites):
            core = core if carried is None else exact.times_left(carried, core)
            if site:
                cores.append(core)
                carried = None
            else:
                carried, exponent = backend.balance(core[:, 0])
                total += exponent
        if carried is not None:
            cores[-1:] = [exact.times_right(cores[-1], carried) if cores else carried[None]]
        sites = [site for site in self.sites if site] or [()]
        return Chain(exact.with_exponent(cores, total), sites, self.radices)


def _reduce_dimension(core: Array, position: int, weights: Array | int | None) -> Array:
    if weights is None:
        return core.sum(position)
    if isinstance(weights, int):
        return core[(slice(None),) * position + (weights,)]
    shape = [-1 if n == position else 1 for n in range(core.ndim)]
    return (core * backend.convert(weights, core).reshape(shape)).sum(position)

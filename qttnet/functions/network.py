"""Between bare cores and quimb's tensors."""

from __future__ import annotations

import math
import re
import threading
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import quimb.tensor as qtn

from qttnet.grids.grid import Grid
from qttnet.kernels import cores as exact
from qttnet.kernels.linalg import backend
from qttnet.kernels.linalg.backend import Array, Cores
from qttnet.support.errors import QTTError

_QUIMB_STATE = frozenset(vars(qtn.TensorNetwork([])))
_BUILDING = threading.Lock()


@lru_cache(maxsize=256)
def site_tags(*layouts: Grid) -> list[tuple[str, ...]]:
    """quimb's site tag, a tag per bit, and the bare name of a discrete axis."""
    tags = [[f"I{n}"] for n in range(len(layouts[0].sites))]
    for layout in layouts:
        for held, site in zip(tags, layout.sites):
            held += map(str, site)
            held += [
                d.name
                for d in site
                if not layout[d.name].bits and not re.fullmatch(r"I\d+", d.name)
            ]
    return [tuple(dict.fromkeys(held)) for held in tags]


@lru_cache(maxsize=256)
def _site_indices(ids: tuple[str, ...], count: int) -> list[tuple[str, ...]]:
    return [tuple(id_.format(n) for id_ in ids) for n in range(count)]


def _as_quimb_holds_them(cores: Cores) -> list[Array]:
    """quimb's order is (left, right, sites), and a bond of 1 at an end would make it cyclic."""
    order = (0, cores[0].ndim - 1, *range(1, cores[0].ndim - 1))
    arrays = [backend.permute(core, order) for core in cores]
    arrays[-1] = arrays[-1][:, 0]
    arrays[0] = arrays[0][0]
    return arrays


class BareChain:
    """A quimb chain that builds its tensors when quimb first asks for them.

    Most trains are steps of a loop that only ever reads their cores, and building the tensors
    costs more than the arithmetic on small ones.
    """

    _layouts: Callable[..., list[Any]]
    exponent: float

    def _hold(self, cores: Cores, ids: tuple[str, ...]) -> None:
        """Become the chain of these cores, which have one dimension per index in ``ids``."""
        vars(self).update(
            _bare=(list(cores), ids), _site_tag_id="I{}", _L=len(cores), cyclic=False, exponent=0.0
        )
        if {getattr(core.dtype, "char", "") for core in cores} not in ({"d"}, {"D"}):
            self._build()

    def _bare_cores(self) -> Cores | None:
        """None once quimb has seen the tensors, and may have changed them."""
        bare = vars(self).get("_bare")
        if bare is None or "tensor_map" in vars(self) or vars(self)["exponent"]:
            return None
        return list(bare[0])

    def _build(self) -> None:
        with _BUILDING:
            if (bare := vars(self).get("_bare")) is not None and "tensor_map" not in vars(self):
                (cores, ids), stem, built = bare, qtn.rand_uuid(), qtn.TensorNetwork([])
                links = [(), *((f"{stem}_{n}",) for n in range(len(cores) - 1)), ()]
                parts = _site_indices(ids, len(cores)), site_tags(*self._layouts())
                for n, (data, names, tags) in enumerate(zip(_as_quimb_holds_them(cores), *parts)):
                    tensor = qtn.Tensor(data, links[n] + links[n + 1] + names, tags)
                    built.add_tensor(tensor, n, virtual=True)
                    tensor.remove_owner(built)
                    tensor.add_owner(self, n)
                vars(self).update(vars(built) | vars(self))
            vars(self).pop("_bare", None)

    def __getattr__(self, name: str) -> Any:
        if name in _QUIMB_STATE and "_bare" in vars(self):
            self._build()
        return object.__getattribute__(self, name)

    def __getstate__(self) -> dict[str, Any]:
        self._build()
        return qtn.TensorNetwork.__getstate__(self)

    def _arrays(self) -> list[Array]:
        cores = self._bare_cores()
        return _as_quimb_holds_them(cores) if cores else [tensor.data for tensor in self.tensors]

    def max_bond(self) -> int:
        """The largest bond; 1 on a single site."""
        if cores := self._bare_cores():
            return max(core.shape[-1] for core in cores)
        return qtn.TensorNetwork.max_bond(self) or 1


def site_tensor(network: Any, tag: str) -> Any:
    """The tensor of a site. Gates that quimb left unapplied are contracted into it."""
    tensors = [network.tensor_map[tid] for tid in network.tag_map.get(tag, ())]
    if not tensors:
        raise QTTError(f"the network has no tensor tagged {tag}, so it no longer fits its layout")
    return tensors[0] if len(tensors) == 1 else qtn.tensor_contract(*tensors, preserve_tensor=True)


def grouped(tensor: Any, groups: Sequence[Sequence[str]]) -> Array:
    """The tensor's data with one dimension per group of indices."""
    indices, data = tensor.inds, tensor.data
    wanted = [index for group in groups for index in group]
    if len(wanted) != len(indices) or set(wanted) != set(indices):
        raise QTTError(
            f"a tensor has the indices {indices} where {tuple(wanted)} were expected: the network "
            "must have open ends, one site index per tensor, and bonds between neighbours only"
        )
    shape = [math.prod(data.shape[indices.index(index)] for index in group) for group in groups]
    return backend.permute(backend.floating(data), [indices.index(i) for i in wanted]).reshape(
        shape
    )


def with_quimb_exponent(network: Any, arrays: Cores) -> Cores:
    arrays = backend.common_type(arrays)
    if not (power := backend.to_float(network.exponent) * math.log2(10)):
        return arrays
    if power == -math.inf:
        return [0 * array for array in arrays]
    return exact.with_exponent([arrays[0] * 2 ** (power % 1), *arrays[1:]], math.floor(power))


def chain_cores(network: Any, ids: Sequence[str]) -> Cores:
    """The cores of a quimb chain, whatever has been done to its gauge, order and exponent."""
    tags = [tag for (tag,) in _site_indices((network.site_tag_id,), network.L)]
    if sum(len(network.tag_map.get(tag, ())) for tag in tags) != network.num_tensors:
        raise QTTError("the network holds tensors that do not belong to exactly one site")
    tensors = [site_tensor(network, tag) for tag in tags]
    links = [[], *([i for i in a.inds if i in b.inds] for a, b in zip(tensors, tensors[1:])), []]
    cores = [
        backend.floating(tensor.data).swapaxes(1, 2)
        if len(names) == 1 and left and right and tensor.inds == (left[0], right[0], *names)
        else grouped(tensor, [left, *([name] for name in names), right])
        for tensor, left, right, names in zip(
            tensors, links, links[1:], _site_indices(tuple(ids), len(tags))
        )
    ]
    return with_quimb_exponent(network, cores)


def fits(network: Any, ids: Sequence[str], layouts: Sequence[Grid]) -> bool:
    """Whether each site still has its tags, and open indices of the layout's sizes."""
    tags = site_tags(*layouts)
    if network.nsites != len(tags) or len(network.outer_inds()) != len(ids) * len(tags):
        return False
    for id_, layout in zip(ids, layouts):
        for n, dim in enumerate(layout.dims):
            holders = network.ind_map.get(id_.format(n), ())
            if len(holders) != 1 or network.ind_size(id_.format(n)) != dim:
                return False
            tids = network.tag_map.get(network.site_tag_id.format(n), ())
            held = {tag for tid in tids for tag in network.tensor_map[tid].tags}
            if next(iter(holders)) not in tids or not held.issuperset(tags[n][1:]):
                return False
    return (
        sum(len(network.tag_map[network.site_tag(n)]) for n in range(len(tags)))
        == network.num_tensors
    )

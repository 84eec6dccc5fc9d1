"""The changes of argument that many-body physics has names for."""

from __future__ import annotations

from qttnet.grids.axis import Axis
from qttnet.grids.grid import require_same_grid
from qttnet.physics.frequencies import check_vertex_box
from qttnet.support.errors import QTTError, check_choice
from qttnet.trains.qtt import QTT, require_train
from qttnet.transforms.substitute import substitute

# The source channel's (ν′, ω) in the target channel's frequencies {0}, {1}, {2} = ν, ν′, ω.
_CHANNELS = {
    ("ph", "pp"): ("{1}", "{2} - {0} - {1}"),
    ("pp", "ph"): ("{1}", "{2} + {0} + {1}"),
    ("ph", "ph_bar"): ("{0} + {2}", "{1} - {0}"),
    ("ph_bar", "ph"): ("{0} + {2}", "{1} - {0}"),
    ("pp", "ph_bar"): ("{0} + {2}", "{0} + {1} + {2}"),
    ("ph_bar", "pp"): ("{2} - {1}", "{1} - {0}"),
}


def change_channel(
    vertex: QTT,
    source: str,
    target: str,
    *,
    cutoff: float | None = None,
    tol: float | None = None,
    max_bond: int | None = None,
) -> QTT:
    """A vertex in the frequencies of another channel: "ph", "ph_bar" or "pp".

    F_pp(ν, ν′, ω) = F_ph(ν, ν′, ω − ν − ν′) and F_ph_bar(ν, ν′, ω) = F_ph(ν, ν + ω, ν′ − ν).
    Only the frequencies change, not the spins. Points that come from outside the box are 0.
    """
    check_vertex_box("vertex", require_train("vertex", vertex).layout)
    for name, channel in (("source", source), ("target", target)):
        check_choice(name, channel, ("ph", "ph_bar", "pp"))
    names = vertex.layout.names
    formulas = [formula.format(*names) for formula in _CHANNELS.get((source, target), ())]
    return substitute(
        vertex, dict(zip(names[1:], formulas)), cutoff=cutoff, tol=tol, max_bond=max_bond
    )


def to_relative_time(
    g: QTT, *, cutoff: float | None = None, tol: float | None = None, max_bond: int | None = None
) -> QTT:
    """G(t, t′) on the axes ``average`` = (t + t′)/2 and ``relative`` = t − t′, and 0 outside.

    The relative time takes double steps, so that both times always lie on the grid.
    """
    if len(require_train("g", g).layout.axes) != 2:
        raise QTTError(f"g has the axes {g.layout.names}, but must have just two times")
    t, other = g.layout.axes
    require_same_grid(t, other)
    span = t.stop - t.start
    layout = g.layout.replace(
        {t.name: t.renamed("average"), other.name: Axis.interval("relative", t.bits, -span, span)}
    )
    formulas = {t.name: "average + relative / 2", other.name: "average - relative / 2"}
    return substitute(g, formulas, layout=layout, cutoff=cutoff, tol=tol, max_bond=max_bond)

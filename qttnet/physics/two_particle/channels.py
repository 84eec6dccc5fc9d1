"""The frequencies of a vertex in its three channels."""

from __future__ import annotations

import qttnet as qt
from qttnet import QTT
from qttnet.physics.frequencies import check_vertex_box, fermions_first
from qttnet.toolkit import check_choice

# The source channel's (ν′, ω) in the target channel's frequencies {0}, {1}, {2} = ν, ν′, ω.
FORMULAS = {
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

    Parameters
    ----------
    vertex
        A function of (ν, ν′, ω), whatever their names.
    source, target
        The channel that it is in, and the one that is wanted.
    cutoff, tol, max_bond
        As in `compress`.

    Returns
    -------
    QTT
        On the layout of ``vertex``.

    Examples
    --------
    >>> atom = qt.physics.HubbardAtom(U=1.0, beta=np.pi)
    >>> full = atom.full_vertex("density", atom.layout(bits=3))
    >>> crossed = qt.physics.change_channel(full, "ph", "pp")
    >>> bool(np.isclose(crossed(nu=1, nup=3, w=2), full(nu=1, nup=3, w=-2)))
    True
    """
    check_vertex_box("vertex", box := fermions_first("vertex", vertex).layout)
    for name, channel in (("source", source), ("target", target)):
        check_choice(name, channel, ("ph", "ph_bar", "pp"))
    names = box.names
    formulas = [formula.format(*names) for formula in FORMULAS.get((source, target), ())]
    return qt.substitute(
        vertex, dict(zip(names[1:], formulas)), cutoff=cutoff, tol=tol, max_bond=max_bond
    )

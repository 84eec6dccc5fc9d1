"""From the solver's one site of frequencies to a Matsubara box, without moving any other site."""

from __future__ import annotations

import numpy as np

import qttnet as qt
from qttnet import QTT, Axis, Layout
from qttnet.physics.one_particle.flex_trains import split
from qttnet.toolkit import without_accuracy_warnings


def _centred(cores: list[np.ndarray]) -> list[np.ndarray]:
    """The same chain, with all cores but the last orthonormal."""
    cores = list(cores)
    for n in range(len(cores) - 1):
        q, r = np.linalg.qr(cores[n].reshape(-1, cores[n].shape[2]))
        cores[n], cores[n + 1] = (
            q.reshape(*cores[n].shape[:2], -1),
            np.tensordot(r, cores[n + 1], 1),
        )
    return cores


def on_box(f: QTT, box: Axis, accuracy: float) -> QTT:
    """The digits of ``box`` take the place of the DLR axis of its name.

    Only the few functions of frequency that the site holds are resampled, as a small train.
    """
    layout, nu = f.layout, f.layout[box.name]
    site, cores = [x[0].name for x in layout.sites].index(box.name), f.cores()
    *head, centre = _centred(cores[: site + 1])
    *tail, centre = _centred([x.T for x in [centre, *cores[site + 1 :]][::-1]])
    left, right = centre.shape[::-2]
    weights, functions = split(centre.transpose(2, 0, 1).reshape(left * right, -1), accuracy / 10)
    term = Axis.discrete(f"{box.name}_term", len(functions))
    terms = qt.from_array(functions.T, Layout([nu, term], [nu.name, term.name]), cutoff=0)
    digits = Layout.serial(box).sites
    # The solver has judged the basis already.
    with without_accuracy_warnings():
        terms = qt.resample(terms, {box.name: box}, cutoff=1e-26)
    terms = terms.relayout(Layout([box, term], [*digits, term.name]), cutoff=1e-26)
    *factors, last = _centred(terms.cores())
    rest, middle = last[:, :, 0] @ weights.reshape(left, right, -1).swapaxes(1, 2), []
    for factor in factors[::-1]:
        block = factor.reshape(-1, factor.shape[2]) @ rest
        rest, rows = split(block.reshape(left * len(factor), -1), accuracy)
        middle.append(rows.reshape(len(rows), factor.shape[1], -1))
        rest = rest.reshape(left, len(factor), -1)
    middle[-1] = np.tensordot(rest[:, 0], middle[-1], 1)
    axes = [box if axis == nu else axis for axis in layout.axes]
    sites = [*layout.sites[:site], *digits, *layout.sites[site + 1 :]]
    return qt.from_cores([*head, *middle[::-1], *(x.T for x in tail[::-1])], Layout(axes, sites))

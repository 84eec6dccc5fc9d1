"""Every public name that quimb gives our classes, so that no release of it adds an unchecked one.

Each method is called with neutral arguments: identity gates, no truncation, and as a second
operand the same function with its sites reversed. What comes back must be the same function, a
plain quimb object, the number that an operand in the same order gives, or a refusal.
"""

import contextlib
import inspect
import io
import pkgutil
import warnings

import numpy as np
import pytest
import quimb.tensor as qtn
from matplotlib import pyplot
from references import noise

import qttnet as qt
from qttnet.functions.inherited import _PAIRING

X, Y = qt.Axis.lattice("x", 2), qt.Axis.lattice("y", 2)
CHAIN = qt.Layout.interleaved(X, Y)
OURS = (qt.QTT, qt.QTTOperator, qt.QTTree)

# These are meant to change the values, at the same grid points.
CHANGES_VALUES = """add_MPO add_MPS apply dot conj convert_to_zero isometrize unitize measure
    multiply multiply_each negate normalize normalize_simple randomize partial_transpose
    strip_exponent insert_projectors_between_regions insert_compressor_between_regions
    gauge_simple_insert gauge_simple_remove replace_with_identity""".split()
# These open windows, or are for rings, and return no network.
NOT_CALLED = (
    "draw_3d draw_3d_interactive draw_interactive visualize_tensors canonize_cyclic".split()
)


def build(kind):
    rng = np.random.default_rng(0)
    if kind is qt.QTTOperator:
        return qt.operators.from_matrix(noise(rng, (16, 16)), CHAIN)
    return qt.from_array(noise(rng, (4, 4)), CHAIN if kind is qt.QTT else qt.TreeLayout.comb(X, Y))


def reordered(f):
    if isinstance(f, qt.QTTOperator):
        return qt.operators.from_matrix(f.to_matrix(), qt.Layout([X, Y], CHAIN.sites[::-1]))
    return f.flip() if isinstance(f, qt.QTT) else f.relayout(qt.TreeLayout.path(X, Y))


def values(f):
    return f.to_matrix() if isinstance(f, qt.QTTOperator) else f.to_array()


def neutral_arguments(f, other):
    """By the names that quimb gives its parameters."""
    bond, one, two = f.inner_inds()[0], np.eye(2), np.eye(4)
    tids, size = list(f.tensor_map), f.ind_size(f.inner_inds()[0])
    table = {
        "other tn tnB tn_target target like x_other": other,
        "i site sitea site_a f coo coo1 sysa start current": 1,
        "j siteb site_b coo2 sysb stop new L bond_dim max_group_size max_length max_size": 2,
        "where keep sites coos": (1,),
        "tag tags tags1 tag1 taga left_tags where1 ltags tagsa tid_or_tags": "I0",
        "tags2 tag2 tagb right_tags where2 rtags tagsb": "I1",
        "tid tida tid_or_tensor": tids[0],
        "tidb": tids[1],
        "tids": tids[:2],
        "ind bond": bond,
        "inds left_inds inds_upper": ["k0"],
        "right_inds inds_lower": ["k1"],
        "G A direction_op": one,
        "U": np.eye(size),
        "mpo submpo": qtn.MPO_identity(4),
        "terms": {(1, 2): two},
        "x": 1.0,
        "max_bond new_bond_dim": 16,
        "cutoff eps": 0.0,
        "optimize": "greedy",
        "gauges selectors index_map tag_map": {},
        "params": f.get_params(),
        "fn": lambda array: array,
        "dtype": "float64",
        "new_id": "k{}",
        "b": "0101",
        "C sz_a max_distance": 1,
        "t tensor gate": qtn.Tensor(one, ["in", "out"]),
        "gate_inds_inner": ["in"],
        "gate_inds_outer": ["out"],
        "left_ind inda": "k0",
        "right_ind indb": "k1",
        "blocks wheres": [(1, 2)],
        "side": "left",
        "tags_seq": ["I0", "I1"],
        "tags_target": "I2",
        "tag_slice": slice(0, 2),
        "psi": np.ones(16),
        "fill_fn": np.ones,
        "arrays": [np.ones(2)] * 4,
        "Pl Pr": np.eye(size),
        "loop": tids[:2],
        "v": np.ones(size),
        "cls": type(f),
    }
    return {name: value for names, value in table.items() for name in names.split()}


def signature(f, name):
    """A method whose name ends in an underscore works in place, and is otherwise its twin."""
    for candidate in (name, name.rstrip("_"), "isometrize"):
        with contextlib.suppress(ValueError, AttributeError):
            return inspect.signature(getattr(f, candidate)).parameters
    raise AssertionError(name)


def call(f, name, other):
    """The result, or None where quimb or we refuse these arguments."""
    method, known = getattr(f, name), neutral_arguments(f, other)
    parameters = signature(f, name).values()
    needed = [
        x
        for x in parameters
        if x.default is x.empty and x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)
    ]
    assert all(x.name in known for x in needed), f"{name} needs arguments that are not listed"
    arguments = {x.name: known[x.name] for x in needed}
    if any(x.name == "cutoff" for x in parameters):
        arguments["cutoff"] = 0.0
    with contextlib.suppress(Exception), contextlib.redirect_stdout(io.StringIO()):
        return method(**arguments)
    return None


def check(result, expected, name):
    for item in result if isinstance(result, tuple | list) else [result]:
        if isinstance(item, OURS) and name.rstrip("_") not in CHANGES_VALUES:
            with contextlib.suppress(qt.QTTError):
                assert values(item) == pytest.approx(expected, abs=1e-6), name


@pytest.mark.parametrize("kind", OURS, ids=lambda kind: kind.__name__)
def test_every_method(kind):
    names = [name for name in dir(kind._plain_class) if not name.startswith("_")]
    original, answered = build(kind), 0
    expected, other = values(original), reordered(original)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name in sorted(set(names) - set(NOT_CALLED)):
            f = original.copy(deep=True)
            if not inspect.isroutine(getattr(f, name, None)) and not hasattr(
                getattr(f, name, None), "func"
            ):
                check(getattr(f, name, None), expected, name)
                continue
            result = call(f, name, other.copy())
            check(result, expected, name)
            check(f, expected, name)
            answered += result is not None
            if (
                np.isscalar(result)
                and not isinstance(result, str)
                and "other" in signature(f, name)
            ):
                assert result == pytest.approx(
                    call(original.copy(), name, original.copy()), abs=1e-6
                ), name
    pyplot.close("all")
    assert answered > len(names) / 2


@pytest.mark.parametrize("kind", OURS, ids=lambda kind: kind.__name__)
def test_no_method_is_left_unguarded(kind):
    for name in dir(kind._plain_class):
        inherited = inspect.getattr_static(kind._plain_class, name)
        if not name.startswith("_") and inspect.getattr_static(kind, name) is inherited:
            assert isinstance(inherited, property | classmethod | staticmethod) or not callable(
                inherited
            ), name


def test_free_functions_on_two_orders_of_one_function():
    f = build(qt.QTT)
    same, refused = f.to_array(), []
    for name in dir(qtn):
        function = inspect.getattr_static(qtn, name, None)
        if not inspect.isfunction(function) or not name.startswith(
            ("tensor_network", "expec", "align")
        ):
            continue
        try:
            result = function(f.copy(), f.flip())
        except qt.QTTError:
            refused.append(name)
        except Exception:
            continue
        else:
            check(result, same, name)
    assert {"tensor_network_distance", "tensor_network_ag_sum", "expec_TN_1D"} <= set(refused)


def test_free_functions_with_an_operator_that_moves_bits():
    x = qt.Axis.lattice("x", 4)
    f, op = qt.from_array(np.arange(16.0), x), qt.operators.fourier(x)
    assert not isinstance(qtn.tensor_network_apply_op_vec(op, f, contract=True), qt.QTT)
    assert qtn.expec_TN_1D((op @ f).H, op, f) == pytest.approx(16 * qt.norm(f) ** 2)
    with pytest.raises(qt.QTTError, match="site by site"):
        qtn.expec_TN_1D(f.H, op, f)
    assert not isinstance(f.gate_with_auto_swap(np.eye(4), (0, 3), swap_back=False), qt.QTT)
    assert f.H @ f.flip() == pytest.approx(qt.norm(f) ** 2)


def test_every_listed_function_of_quimb_refuses_a_clash():
    f = build(qt.QTT)
    for module, names in _PAIRING.items():
        for name in names.split():
            function = pkgutil.resolve_name(f"quimb.tensor.{module}:{name}")
            assert "_checked" not in inspect.signature(function).parameters
            with pytest.raises(qt.QTTError, match=f"{name} pairs"):
                function(f, f.flip())


def test_keywords_and_solvers_are_checked_and_plain_networks_are_not():
    f = build(qt.QTT)
    with pytest.raises(qt.QTTError, match="site by site"):
        qtn.tensor_network_distance(tnB=f, tnA=f.flip())
    with pytest.raises(qt.QTTError, match="site by site"):
        qtn.DMRG2(qt.operators.identity(CHAIN), p0=f.flip())
    a, b = (qtn.MPS_rand_state(4, 2, seed=n) for n in (0, 1))
    expected = np.linalg.norm(a.to_dense() - b.to_dense())
    assert qtn.tensor_network_distance(a, b) == pytest.approx(expected)

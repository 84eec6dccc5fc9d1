"""Counting the arithmetic in the kernels' matrix products. Factorizations are left out."""

import ast
import inspect
import sys
import textwrap

import numpy as np

from benchmarks.measure import timed


def machine_rate():
    matrix = np.random.default_rng(0).random((2000, 2000))
    return 2 * len(matrix) ** 3 / min(timed(lambda: matrix @ matrix)[1] for _ in range(5))


class _CountProducts(ast.NodeTransformer):
    def visit_BinOp(self, node):
        self.generic_visit(node)
        if not isinstance(node.op, ast.MatMult):
            return node
        return ast.Call(ast.Name("_counted", ast.Load()), [node.left, node.right], [])


def _kernel_functions():
    for name, module in list(sys.modules.items()):
        if name.startswith("qttnet.kernels."):
            classes = [x for x in vars(module).values() if inspect.isclass(x)]
            for holder in (module, *classes):
                for f in vars(holder).values():
                    if inspect.isfunction(f) and f.__code__.co_filename == module.__file__:
                        yield f


def count(call):
    """Run ``call`` with every ``@`` in the kernels recompiled to add up its operations."""
    total = 0

    def counted(a, b):
        nonlocal total
        product = a @ b
        total += (8 if np.iscomplexobj(product) else 2) * product.size * a.shape[-1]
        return product

    originals = {f: f.__code__ for f in _kernel_functions() if " @ " in inspect.getsource(f)}
    for f in originals:
        tree = _CountProducts().visit(ast.parse(textwrap.dedent(inspect.getsource(f))))
        constants = compile(ast.fix_missing_locations(tree), "counted", "exec").co_consts
        f.__code__ = next(x for x in constants if inspect.iscode(x))
        f.__globals__["_counted"] = counted
    try:
        call()
    finally:
        for f, code in originals.items():
            f.__code__ = code
    return total

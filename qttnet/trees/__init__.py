"""Functions that are stored as tree tensor networks."""

from qttnet.functions.algebra import register_network
from qttnet.trees import algebra
from qttnet.trees.layout import TreeLayout
from qttnet.trees.qttree import QTTree

register_network(algebra, QTTree, TreeLayout)

"""To be removed with its last users."""

from typing import TypeVar

Tree = TypeVar("Tree")


def together(tree: Tree) -> Tree:
    return tree

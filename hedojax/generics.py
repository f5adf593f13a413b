"""Type variables for the package's generic functions."""

from typing import ParamSpec, TypeVar

P = ParamSpec("P")
Item = TypeVar("Item")
Result = TypeVar("Result")
Rows = TypeVar("Rows")  # a tree of arrays that share an axis of rows
Tree = TypeVar("Tree")

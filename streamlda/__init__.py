"""Streaming linear discriminant analysis: mergeable, and exact for any set of missing features."""

import importlib as _importlib
import typing as _typing

if _typing.TYPE_CHECKING:
    from streamlda._api.accumulator import Accumulator
    from streamlda._api.config import show_config
    from streamlda._api.least_squares import LeastSquares
    from streamlda._api.selection import leave_one_out, select_shrinkage
    from streamlda._common import NotEnoughDataError
    from streamlda._queries.shrinkage import Diagonal, PeckVanNess, Ridge
    from streamlda._queries.walker import operation_counts

__all__ = [
    "Accumulator",
    "Diagonal",
    "LeastSquares",
    "NotEnoughDataError",
    "PeckVanNess",
    "Ridge",
    "leave_one_out",
    "operation_counts",
    "select_shrinkage",
    "show_config",
]

# Names load on first use, so that the command line starts without NumPy and SciPy.
_HOMES = {
    "Accumulator": "_api.accumulator",
    "Diagonal": "_queries.shrinkage",
    "LeastSquares": "_api.least_squares",
    "leave_one_out": "_api.selection",
    "select_shrinkage": "_api.selection",
    "NotEnoughDataError": "_common",
    "PeckVanNess": "_queries.shrinkage",
    "Ridge": "_queries.shrinkage",
    "operation_counts": "_queries.walker",
    "show_config": "_api.config",
}
_ADAPTERS = ("dask", "plot", "river", "sklearn", "spark")


def __getattr__(name: str) -> _typing.Any:
    if name in _ADAPTERS:
        return _importlib.import_module(f"streamlda.{name}")
    if name == "__version__":
        return _importlib.import_module("importlib.metadata").version("streamlda")
    if name not in _HOMES:
        raise AttributeError(f"module 'streamlda' has no attribute {name!r}")
    globals()[name] = getattr(_importlib.import_module(f"streamlda.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

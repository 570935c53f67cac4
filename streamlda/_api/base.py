"""What `Accumulator` and `LeastSquares` share: a replaceable state, merging and files."""

import os
import threading
import weakref
from collections.abc import Iterable
from typing import Any, ClassVar, Self

from streamlda._common import brief, number_between
from streamlda._inputs.layout import Layout
from streamlda._inputs.tables import Name, plain_names
from streamlda._queries.view import View
from streamlda._state import files, shard
from streamlda._state.growth import with_features
from streamlda._state.state import Settings, State

_alive: "weakref.WeakSet[Stateful]" = weakref.WeakSet()


def _renew_locks() -> None:
    """A thread that held a lock does not exist in the child of a fork."""
    for instance in _alive:
        instance._lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_locks)


def read_names(names: Any, argument: str) -> tuple[Name, ...]:
    if isinstance(names, str | int):
        names = [names]
    if not isinstance(names, Iterable):
        raise ValueError(f"{argument} must be a list of names, not {brief(names)}")
    return plain_names(names)


def empty_state(features: Iterable[Name] | None, categorical: Any, **settings: Any) -> State:
    categorical = read_names(categorical, "categorical")
    state = State(Settings(features is not None, categorical, **settings), Layout())
    if features is None:
        return state
    if isinstance(features, int) or not (names := read_names(features, "features")):
        raise ValueError(f"features must be None or a list of names, not {brief(features)}")
    layout = with_features(state.layout, names, state.settings.categorical)
    for item in state.settings.categorical:
        if item not in layout.index and item not in range(len(names)):
            raise ValueError(f"`categorical` lists {brief(item)}, which is not in `features`")
    return state._replace(layout=layout)


class Stateful:
    """Writers take a lock and swap in a whole new state. Readers take whichever is there."""

    _kind: ClassVar[str]
    metadata: dict[str, str]
    """Your own notes, saved with the state. A merge keeps the first shard's value of each key."""

    def _with_state(self, state: State) -> Self:
        """A copy that holds another state."""
        return self._from_shard(self._shard()._replace(state=state))

    def _restore(self, contents: shard.Shard) -> None:
        if contents.kind != self._kind:
            raise ValueError(
                f"the shard file holds a {brief(contents.kind)} state, not a {self._kind!r} one"
            )
        self._state, self.metadata = contents.state, dict(contents.metadata)
        self._last_view: View | None = None
        self._lock = threading.Lock()
        _alive.add(self)

    @property
    def _view(self) -> View:
        state, view = self._state, self._last_view
        if view is None or view.state is not state:
            view = self._last_view = View(state, view)
        return view

    @property
    def n_rows(self) -> int:
        """How many rows with a positive weight the state holds."""
        return self._state.n_rows

    @property
    def dropped_rows(self) -> int:
        """How many incomplete rows `incomplete="drop"` has left out."""
        return self._state.dropped_rows

    @property
    def folded_rows(self) -> int:
        """How many incomplete rows went past the budget of patterns, and were folded."""
        return self._state.folded_rows

    def decay(self, factor: float) -> Self:
        """Multiply the weight of every row so far by a factor in (0, 1]."""
        factor = number_between("factor", factor, 0, 1, ends="(]")
        with self._lock:
            self._state = self._state.decay(factor)
        return self

    def _shard(self) -> shard.Shard:
        return shard.Shard(self._kind, self._state, self.metadata)

    @classmethod
    def _from_shard(cls, contents: shard.Shard) -> Self:
        instance = cls.__new__(cls)
        instance._restore(contents)
        return instance

    def _merged(self, shards: list[shard.Shard]) -> shard.Shard:
        raise NotImplementedError

    def merge(self, *others: Self) -> Self:
        """A new state, as if one had seen all their rows. None of them changes. O(p³) for each."""
        for other in others:
            if getattr(other, "_kind", None) != self._kind:
                raise TypeError(
                    f"cannot merge a {type(other).__name__} into a {type(self).__name__}"
                )
        shards = [instance._shard() for instance in (self, *others)]
        metadata = {key: value for part in reversed(shards) for key, value in part.metadata.items()}
        return self._from_shard(self._merged(shards)._replace(metadata=metadata))

    def __add__(self, other: Self) -> Self:
        return self.merge(other) if isinstance(other, Stateful) else NotImplemented

    def __radd__(self, other: int) -> Self:
        """Lets `sum` start from 0."""
        return self.copy() if type(other) is int and other == 0 else NotImplemented

    def copy(self) -> Self:
        """An independent copy. It is cheap: the arrays are shared until one side changes."""
        return self._with_state(self._state)

    def to_bytes(self) -> bytes:
        """The contents of a shard file."""
        return shard.encode(self._shard())

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """Read what `to_bytes` gave. Runs no code from the data, and checks all of it."""
        return cls._from_shard(shard.decode(data))

    def save(self, path: files.PathLike) -> None:
        """Write a shard file, atomically and durably."""
        files.write_atomically(path, self.to_bytes())

    @classmethod
    def load(cls, path: files.PathLike) -> Self:
        """Read a shard file. A truncated, altered, foreign or newer one is a `ValueError`."""
        try:
            return cls.from_bytes(files.read_shard(path))
        except ValueError as error:
            raise ValueError(f"{os.fspath(path)}: {error}") from None

    def __copy__(self) -> Self:
        return self.copy()

    def __deepcopy__(self, memo: Any) -> Self:
        return self.copy()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_bytes, (self.to_bytes(),)

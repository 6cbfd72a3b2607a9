"""Named things of one sort. Asking for one that is not registered is an error."""

from collections.abc import Iterator, Mapping
from typing import Generic, TypeVar

from pymim.errors import InputError, suggest

Item = TypeVar("Item")


class Registry(Generic[Item]):
    def __init__(self, sort: str, items: Mapping[str, Item]) -> None:
        self.sort, self._items = sort, dict(items)

    def register(self, name: str, item: Item) -> None:
        if name in self._items:
            raise ValueError(f"The {self.sort} {name!r} is registered already.")
        self._items[name] = item

    def unregister(self, name: str) -> None:
        del self._items[name]

    def __getitem__(self, name: str) -> Item:
        if name not in self._items:
            raise InputError(f"There is no {self.sort} {name!r}. {suggest(str(name), self)}")
        return self._items[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def values(self) -> list[Item]:
        return list(self._items.values())

"""A progress bar on standard error."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

T = TypeVar("T")


def tracked(items: Sequence[T], label: str, shown: bool) -> Iterable[T]:
    if not shown or len(items) < 2:
        return items
    from rich.console import Console
    from rich.progress import track

    return track(items, label, console=Console(stderr=True), transient=True, refresh_per_second=4)

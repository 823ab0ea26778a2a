"""Connected components. networkx takes longer to import than a whole search."""

from collections.abc import Iterable
from itertools import pairwise
from typing import TypeVar

T = TypeVar("T")


def connected(members: Iterable[T], ties: Iterable[Iterable[T]]) -> list[list[T]]:
    """The members in groups, such that each tie lies within one."""
    group = {member: [member] for member in members}
    for tie in ties:
        for one, other in pairwise(tie):
            small, large = sorted((group[one], group[other]), key=len)
            if small is not large:
                large += small
                group.update(dict.fromkeys(small, large))
    return list({id(each): each for each in group.values()}.values())

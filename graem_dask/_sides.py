"""The two sides of the matrix."""

from typing import Literal

Side = Literal["user", "item"]
SIDES: tuple[Side, Side] = ("user", "item")


def other_side(side: Side) -> Side:
    return "item" if side == "user" else "user"

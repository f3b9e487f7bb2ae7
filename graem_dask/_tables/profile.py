"""What each column holds, judged from a file's first rows. Roles and hints are chosen from this."""

import math
import re
import shlex
from collections import Counter
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from statistics import median

from graem_dask._tables.kinds import normalise_name
from graem_dask._tables.numbers import is_empty, is_fraction, is_number
from graem_dask._tables.times import is_plausible_time, looks_like_time

SEPARATORS = "|", ",", ";", " "  # of a list in one field
WRAPPING = " \t[](){}'\""
MOST_WORDS = 20
_LEAST_ROW_NUMBERS = 8
_HIGHEST_STARS, _LEAST_USUAL_CODE = 10, 10_000
_BY_CHANCE = 0.01


class Holds(StrEnum):
    NOTHING = "nothing"
    ROW_NUMBERS = "row numbers"
    TIMES = "times"
    COUNTS = "whole numbers"
    NUMBERS = "numbers"
    LISTS = "lists"
    WORDS = "a few words"
    IDS = "ids or text"


@dataclass(frozen=True, eq=False)
class Profile:
    """One column of a table, and a sample of its values as text."""

    at: int
    header: str | None
    values: list[str]

    @property
    def name(self) -> str:
        return f"column {self.at + 1}" if self.header is None else self.header

    def __str__(self) -> str:
        return repr(self.header[:40]) if self.header else f"column {self.at + 1}"

    @property
    def for_flag(self) -> str:
        """How to name it on a command line."""
        is_plain = (
            self.header and re.fullmatch(r"\w[^,]{0,40}", self.header) and self.header != "none"
        )
        return shlex.quote(self.name) if is_plain else str(self.at + 1)

    @cached_property
    def counts(self) -> Counter[str]:
        """How often each value occurs, but for the empty ones."""
        return Counter(value for value in self.values if not is_empty(value))

    @cached_property
    def holds(self) -> Holds:
        if not (distinct := [*self.counts]):
            return Holds.NOTHING
        if is_plausible_time(distinct):
            return Holds.TIMES
        if all(map(is_number, distinct)):
            rows = [[*map(str, range(n, n + len(self.values)))] for n in (0, 1)]
            if len(distinct) >= _LEAST_ROW_NUMBERS and self.values in rows:
                return Holds.ROW_NUMBERS
            return Holds.NUMBERS if any(map(is_fraction, distinct)) else Holds.COUNTS
        if self.separator:
            return Holds.LISTS
        is_few = len(distinct) <= min(MOST_WORDS, self.counts.total() / 2)
        return Holds.WORDS if is_few and max(map(len, distinct)) <= 40 else Holds.IDS

    @cached_property
    def separator(self) -> str | None:
        """The character between ids, if many values are lists of them. Titles have spaces too, so
        the members must all have digits, or else recur in lists of several lengths."""
        for mark in SEPARATORS:
            lists = [value.strip(WRAPPING).split(mark) for value in self.counts]
            members = [member.strip(WRAPPING) for ids in lists for member in ids]
            is_common = sum(len(ids) > 1 for ids in lists) >= 0.3 * len(lists) > 0
            are_codes = all(re.fullmatch(r"\S*[0-9]\S*", member) for member in members)
            is_uneven = len({*map(len, lists)}) > 1
            do_recur = len({*members}) < 0.6 * len(members) and is_uneven
            if is_common and (
                do_recur or (are_codes and (is_uneven or len(members) > 2 * len(lists)))
            ):
                return mark
        return None

    @property
    def is_bracketed(self) -> bool:
        return {value[0] + value[-1] for value in self.counts} == {"[]"}

    @property
    def is_distinct(self) -> bool:
        return len(self.counts) == len(self.values)

    @property
    def is_numeric(self) -> bool:
        return self.holds in (Holds.COUNTS, Holds.NUMBERS)

    @cached_property
    def sizes(self) -> list[float]:
        """The magnitudes of its numbers; [0] if it has none."""
        return [abs(float(v.replace(",", "."))) for v in self.values if is_number(v)] or [0]

    @property
    def may_be_times(self) -> bool:
        """Long ids pass for this too."""
        return looks_like_time(self.values)

    @property
    def may_be_amounts(self) -> bool:
        """Whether it could hold ratings, counts or weights. A column with no sample could."""
        has_numbers = not self.counts or any(map(is_number, self.counts))
        return has_numbers and not (normalise_name(self.name).endswith("id") or self.may_be_times)

    @property
    def exceeds_stars(self) -> bool:
        return max(self.sizes) > _HIGHEST_STARS

    @property
    def may_be_ids(self) -> bool:
        is_code = self.holds == Holds.COUNTS and self.exceeds_stars
        return is_code or self.holds in (Holds.IDS, Holds.WORDS, Holds.LISTS)

    @property
    def has_long_codes(self) -> bool:
        return self.holds == Holds.COUNTS and median(self.sizes) >= _LEAST_USUAL_CODE

    def is_fixed_by(self, key: "Profile", other: "Profile") -> bool:
        """Whether each id in `key` always has the same value here, more often than chance explains.
        A row that also repeats its id in `other` is no evidence."""
        first, evidence = dict[str, str](), 0.0
        for id_, _, value in dict.fromkeys(
            zip(key.values, other.values, self.values, strict=False)
        ):
            if id_ in first and value in self.counts:
                evidence += math.log(self.counts[value] / len(self.values))
            if first.setdefault(id_, value) != value:
                return False
        return evidence < math.log(_BY_CHANCE)


def fixed_by(column: Profile, ids: dict[str, Profile]) -> str | None:
    """Return the role, of the two in `ids`, whose id decides the column's value; or None."""
    pairs = zip(ids.items(), reversed(ids.values()), strict=True)
    return next((role for (role, key), other in pairs if column.is_fixed_by(key, other)), None)

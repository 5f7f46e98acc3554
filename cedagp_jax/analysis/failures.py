"""A run's failures, grouped by their cause."""

import dataclasses
import re

from cedagp_jax.evaluation.retries import retried
from cedagp_jax.records.history import History

# A number that names something is part of the cause. Any other changes from point to point.
_NUMBER = re.compile(
    r"(?P<name>\b(?:code|signal|constraint|errno|error|status|line)[ :=#]*-?\d+\b(?!\.\d))"
    r"|0x[0-9a-f]+|(?<![a-z\d])[-+]?(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?",
    re.IGNORECASE,
)
_LIST = re.compile(r"\s*#(?:[\s,]+#)*\s*")  # NumPy pads the numbers of an array unevenly


@dataclasses.dataclass
class Cause:
    """The first `message` of its kind and its `folder`, and whether the others' numbers `vary`.

    `failed` has the numbers of the evaluations that ended so, and `retried` one for each attempt
    that another followed.
    """

    message: str
    folder: str | None
    vary: bool = False
    failed: list[int] = dataclasses.field(default_factory=list)
    retried: list[int] = dataclasses.field(default_factory=list)


def causes_of(history: History) -> list[Cause]:
    """The commonest first. A warm start's failures are not this run's, and are left out."""
    causes: dict[str, Cause] = {}

    def cause(message: str, folder: str | None) -> Cause:
        kind = _LIST.sub("#", _NUMBER.sub(lambda match: match["name"] or "#", message))
        known = causes.setdefault(kind, Cause(message, folder))
        known.vary |= message != known.message
        return known

    for old in history:
        if old.failure and not old.given:
            cause(old.failure, old.extra.get("folder")).failed.append(old.number)
    for number, attempt in retried(history):
        cause(attempt["failure"], attempt.get("folder")).retried.append(number)
    return sorted(causes.values(), key=lambda each: (-len(each.failed), -len(each.retried)))

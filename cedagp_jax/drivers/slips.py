"""Tickets as rows of numbers, one a point, which are cheap to pass, keep and save."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from cedagp_jax.algorithms.plus.tickets import Pending, Phase, Ticket

SHOWN = 64  # pending points that the method sees; the latest ones are those in its way
# A row is the point, then the origin, then these.
_NOTES = ("phase", "era", "first", "promise", "base", "stride", "failures")
_PHASE, _STRIDE, _FAILURES = -len(_NOTES), -2, -1


class Slip(NamedTuple):
    """A point `x` (d,) in the user's units, the method's `unit` (k,), and its `row` and `notes`."""

    x: np.ndarray
    unit: np.ndarray
    row: int
    notes: np.ndarray

    def moved(self, x: np.ndarray, unit: np.ndarray) -> "Slip":
        """As if the method had asked for that point."""
        return Slip(x, unit, self.row, shifted(self.notes, unit - self.unit))

    def flat(self) -> np.ndarray:
        return np.concatenate([self.x, self.unit, [self.row], self.notes])


def shifted(notes: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """`notes` (..., n), with their points moved by `shifts` (..., k)."""
    notes = np.array(notes)
    notes[..., : shifts.shape[-1]] += shifts
    return notes


def from_flat(numbers: np.ndarray, d: int, k: int) -> Slip:
    x, unit, row, notes = np.split(numbers, [d, d + k, d + k + 1])
    return Slip(x, unit, int(row[0]), notes)


def guest(x: np.ndarray, unit: np.ndarray) -> Slip:
    notes = np.concatenate([unit, unit, np.zeros(len(_NOTES))])
    notes[_PHASE] = Phase.GUEST
    return Slip(x, unit, 0, notes)


def shown(slips: Sequence[Slip], k: int) -> np.ndarray:
    """The first of the `slips`, as `pending_of` takes them."""
    rows = np.zeros((SHOWN, k + 2))
    rows[:, k] = Phase.BLANK
    for row, slip in zip(rows, slips, strict=False):
        row[:k], row[k], row[k + 1] = slip.unit, slip.notes[_PHASE], slip.notes[_STRIDE]
    return rows


def pending_of(rows: Array) -> Pending:
    return Pending(rows[:, :-2], rows[:, -2].astype(jnp.int32), rows[:, -1] > 0)


def notes_of(ticket: Ticket) -> Array:
    b = len(ticket.x)
    ticket = ticket._replace(stride=jnp.where(jnp.arange(b) == 0, ticket.stride, 0))
    columns = [jnp.broadcast_to(getattr(ticket, name), b) for name in _NOTES]
    return jnp.column_stack([ticket.x, jnp.tile(ticket.origin, (b, 1)), *columns])


def ticket_of(notes: Array, like: Ticket) -> Ticket:
    """The inverse of `notes_of`."""
    x, origins = jnp.split(notes[:, :_PHASE], 2, axis=1)
    fields = dict(zip(_NOTES, notes[0, _PHASE:], strict=True))
    fields.update(x=x, origin=origins[0], failures=notes[:, _FAILURES])
    return Ticket(**{name: fields[name].astype(getattr(like, name).dtype) for name in fields})

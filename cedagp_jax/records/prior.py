"""`Prior`: a learned GP with the bounds that it belongs to, and its file."""

import dataclasses
import json
import os
import reprlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from cedagp_jax.numerics.pytrees import is_array, named_leaves, with_leaves
from cedagp_jax.records.sweep_format import Format, read_archive, write_archive
from cedagp_jax.space.problem import Problem
from cedagp_jax.surrogates.prior_gp import KernelWeights, Perceptron, PriorGP

_FORMAT = Format("cedagp-prior", 1, "a saved prior")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Prior:
    """What `learn_prior` gives, for the argument `prior` of a search. It is a pytree.

    `gp` holds the weights, for the unit box. `curve` has the training loss of every hundred steps.
    `held_out_loss` is that on runs which a trial training did not see, and `plain_loss` that of a
    GP without a prior on the same runs; both are None if no run was held out.
    """

    __module__ = "cedagp_jax"

    gp: PriorGP
    curve: Any
    held_out_loss: Any
    plain_loss: Any
    variables: str = dataclasses.field(metadata={"static": True})  # as JSON

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to the .npz file `path`, for `load_prior`."""
        arrays = {name: np.asarray(leaf) for name, leaf in _stored(self).items()}
        own = not isinstance(self.gp.network, Perceptron)
        header = {"variables": json.loads(self.variables), "own_network": own}
        write_archive(Path(path).expanduser(), _FORMAT, header, arrays)

    def __repr__(self) -> str:
        losses = self.held_out_loss, self.plain_loss
        known = all(isinstance(loss, float | np.ndarray) and not np.ndim(loss) for loss in losses)
        note = ", held-out loss {:.2f}, {:.2f} without it".format(*losses) if known else ""
        return f"Prior({len(json.loads(self.variables))} variables{note})"


def load_prior(path: str | os.PathLike[str], network: Callable[..., Any] | None = None) -> Prior:
    """The prior that `Prior.save` wrote to `path`.

    Args:
        network: If you gave `learn_prior` one: any like it, which gets the saved weights.

    Example:
        >>> import numpy as np
        >>> from cedagp_jax import learn_prior, load_prior
        >>> xs = np.linspace(0, 1, 20)[:, None]
        >>> learn_prior([(xs, xs[:, 0] ** 2)], [(0, 1)], steps=10).save("prior.npz")
        >>> load_prior("prior.npz")
        Prior(1 variables)
    """
    path = Path(path).expanduser()
    header, arrays = read_archive(path, _FORMAT)
    if header.get("own_network") and network is None:
        raise ValueError(f"{path} has a network of your own: pass one like it as network")
    try:
        return _rebuilt(path, header, arrays, network)
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it lacks {error}") from None


def variables_of(problem: Problem) -> str:
    """All that decides where a point of the `problem` lies in the unit box, as JSON."""
    region = problem.region
    if region.guess is not None:
        raise ValueError("a prior needs finite bounds near the size of the answer, not huge ones")
    described = []
    for i, (name, owner) in enumerate(zip(problem.names, problem.space.owners, strict=True)):
        facts = {
            "name": name,
            "bounds": [owner.number(side[i]) for side in problem.box[:2]],
            "log_scale": bool(problem.box.log[i]),
            "integrality": bool(region.integers[i]),
            "searched": i in region.searched,
        }
        coding = {key: owner.as_json().get(key) for key in ("steps", "choices")}
        described.append(facts | coding)
    return json.dumps(described, default=lambda number: number.item())


def with_prior(options: Mapping[str, Any], prior: Any, problem: Problem) -> dict[str, Any]:
    """A method's `options`, with the GP of any `prior`, which must be for that `problem`."""
    options = dict(options)
    if prior is not None and options.get("prior") is not None:
        raise ValueError("prior is given twice: leave it out of options")
    if (prior := options.pop("prior", None) if prior is None else prior) is None:
        return options
    if not isinstance(prior, Prior):
        raise ValueError(f"prior must come from learn_prior or load_prior: {reprlib.repr(prior)}")
    learned = json.loads(prior.variables)
    given = json.loads(variables_of(problem))
    if len(learned) != len(given):
        raise ValueError(f"the prior was learned for {len(learned)} variables, not {len(given)}")
    for old, new in zip(learned, given, strict=True):
        for fact in (fact for fact in new if old.get(fact) != new[fact]):
            raise ValueError(
                f"the prior was learned with {fact} = {old.get(fact)!r} for {old['name']}, "
                f"but this problem has {new[fact]!r}: learn it again, with these bounds"
            )
    return options | {"prior": prior.gp}


def _rebuilt(path: Path, header: Any, arrays: Mapping[str, Any], network: Any) -> Prior:
    prefix = "gp.network."
    weights = {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}
    if network is None:
        layers = range(len(weights) // 2)
        network = Perceptron(
            tuple((weights[f"layers.{i}.0"], weights[f"layers.{i}.1"]) for i in layers)
        )
    _check_alike(path, network, weights)
    kernel = KernelWeights(*(arrays[f"gp.kernel.{name}"] for name in KernelWeights._fields))
    facts = (arrays[f"gp.{name}"] for name in PriorGP._fields[2:])
    gp = PriorGP(with_leaves(network, weights), kernel, *facts)
    held_out, plain = map(arrays.get, ("held_out_loss", "plain_loss"))
    return Prior(gp, arrays["curve"], held_out, plain, json.dumps(header["variables"]))


def _stored(tree: Any) -> dict[str, Any]:
    """Its arrays and floats, by name. A network's other leaves are part of its structure."""
    leaves = named_leaves(tree).items()
    return {name: leaf for name, leaf in leaves if is_array(leaf) or isinstance(leaf, float)}


def _check_alike(path: Path, network: Any, saved: Mapping[str, np.ndarray]) -> None:
    shapes = [{k: np.shape(v) for k, v in each.items()} for each in (saved, _stored(network))]
    for name in sorted(shapes[0].keys() | shapes[1].keys()):
        old, new = (each.get(name, "no array") for each in shapes)
        if old != new:
            raise ValueError(f"network is not like that in {path}: {name} has {new}, not {old}")

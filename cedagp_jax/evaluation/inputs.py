"""The files that each working folder starts with: templates filled in, and copies."""

import dataclasses
import hashlib
import json
import shutil
import threading
from collections.abc import Mapping
from pathlib import Path

from cedagp_jax.evaluation.fields import Field
from cedagp_jax.evaluation.template import Template

_copying = threading.Semaphore(8)  # or each of hundreds of workers would hold two files open


@dataclasses.dataclass
class Inputs:
    """`templates`, `copies` and `folders`, each by its place in the working folder."""

    templates: Mapping[str, Template]
    copies: Mapping[str, Path]
    folders: list[str]

    def __post_init__(self) -> None:
        self.digests = {place: _digest(path) for place, path in self.copies.items()}
        self.digests |= {place: template.digest() for place, template in self.templates.items()}
        sources = {**self.copies, **{place: each.path for place, each in self.templates.items()}}
        # A program may write to its own copy, even of a file that is read-only.
        self._modes = {
            place: path.stat().st_mode & 0o777 | 0o600 for place, path in sources.items()
        }

    @property
    def fields(self) -> list[Field]:
        return [field for template in self.templates.values() for field in template.fields]

    def keep(self, output: Path) -> None:
        """Work from copies under `output` from now on, so that later edits miss this run.

        Their folder is named by its content, so it is never one of the user's.
        """
        listing = json.dumps(self.digests, sort_keys=True).encode()
        kept = output / f"inputs-{hashlib.sha256(listing).hexdigest()[:8]}"
        if self.digests:
            self.lay_out(kept, {place: each.source for place, each in self.templates.items()})
        for place, path in self.copies.items():
            if _digest(kept / place) != self.digests[place]:
                raise ValueError(f"{path} changed while it was being read")
        self.copies = {place: kept / place for place in self.copies}

    def filled(self, values: Mapping[str, float]) -> dict[str, bytes]:
        return {place: template.filled(values) for place, template in self.templates.items()}

    def lay_out(self, folder: Path, filled: Mapping[str, bytes]) -> None:
        """Make the inputs in `folder`, with the `filled` templates."""
        with _copying:
            for place in self.folders:
                (folder / place).mkdir(parents=True, exist_ok=True)
            for place, mode in self._modes.items():
                (path := folder / place).parent.mkdir(parents=True, exist_ok=True)
                if place in filled:
                    path.write_bytes(filled[place])
                else:
                    shutil.copyfile(self.copies[place], path)
                path.chmod(mode)


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()

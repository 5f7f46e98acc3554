"""The files that each working folder starts with: a problem file's `templates` and `copy`."""

import dataclasses
import glob
import hashlib
import itertools
import json
import os
import shutil
import threading
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from cedagp_jax import limits
from cedagp_jax.checks import check_name
from cedagp_jax.programs.command import Field, Variables
from cedagp_jax.programs.template import USUAL_FORM, Template
from cedagp_jax.records.checkpoint_format import USUAL_NAME

_copying = threading.Semaphore(8)  # or each of hundreds of workers would hold two files open
_MOST_FILES = 10_000
_NEVER_INPUTS = (".git", "__pycache__", ".DS_Store")  # they change by themselves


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


class _Entry(NamedTuple):
    source: str
    to: str | None
    form: str


class InputReader:
    """Finds the files that the `problem` file names. `notes` are for the user.

    No file may take the place of one of the `results`, which the program is to write.
    """

    def __init__(self, problem: Path, output: Path, results: Collection[str]) -> None:
        self._here = problem.parent
        self._own = {problem.resolve(), output.resolve()}
        self._results = {os.path.normpath(name) for name in ("stdout.txt", "stderr.txt", *results)}
        self.notes: list[str] = []

    def read(self, table: Mapping[str, Any], variables: Variables) -> Inputs:
        templates: dict[str, Template] = {}
        for entry in _entries(table, "templates"):
            found = self._templates(entry, variables)
            for place in found.keys() & templates.keys():
                raise _clash(place, templates[place].path, found[place].path)
            templates |= found
        copies: dict[str, Path] = {}
        folders: dict[str, Path] = {}
        for entry in _entries(table, "copy"):
            for place, path in self._files(entry, "copy"):
                if path.is_dir():
                    folders[place] = path
                elif place in templates:
                    # In a folder, the template takes the place of the file that it was made from.
                    if path == self._here / entry.source and not path.samefile(
                        templates[place].path
                    ):
                        raise _clash(place, templates[place].path, path)
                elif not copies.setdefault(place, path).samefile(path):
                    raise _clash(place, copies[place], path)
                limits.check_limit("files to copy", len(copies) + len(folders), _MOST_FILES)
        files = {**copies, **{place: template.path for place, template in templates.items()}}
        _check_folders(files, folders)
        return Inputs(templates, copies, list(folders))

    def _templates(self, entry: _Entry, variables: Variables) -> dict[str, Template]:
        found: dict[str, Template] = {}
        for place, path in self._files(entry, "templates"):
            label = str(path.relative_to(self._here) if path.is_relative_to(self._here) else path)
            found[place] = Template(path, label, variables, self._here, entry.form)
        if not any(template.fields for template in found.values()):
            raise ValueError(
                f"the template {entry.source} has no field such as {entry.form}; "
                f"a file without any belongs in copy{near_misses(found.values())}"
            )
        for template in found.values():
            if template.lookalikes:
                self.notes.append(
                    f"kept as text, and not filled in: {'; '.join(template.lookalikes)}"
                )
        return found

    def _files(self, entry: _Entry, key: str) -> Iterator[tuple[str, Path]]:
        """Each file and folder of `entry`, after its place in the working folder."""
        named = os.path.lexists(self._here / entry.source)
        matches = [self._named(entry)] if named else self._matches(entry)
        if key == "templates":
            matches = [(place, path) for place, path in matches if not path.is_dir()]
        if not matches:
            folder = "; name the files in a folder, and copy the folder" * named
            raise ValueError(f"{key}: there is no file {self._here / entry.source}{folder}")
        for top, root in matches:
            for place, path in self._walk(top, root, ()):
                if str(place) not in self._results:
                    yield str(place), path
                elif key == "templates" or (named and path == root):
                    raise ValueError(
                        f"{key}: {place} is where the program's output is read, so an input "
                        "of that name could be taken for a result"
                    )
                else:
                    self.notes.append(f"{path} is not copied: it could be taken for a result")

    def _named(self, entry: _Entry) -> tuple[PurePath, Path]:
        path = self._here / entry.source
        name = os.path.basename(os.path.abspath(path))
        if entry.to is None:
            return _within(entry.source) or PurePath(name), path
        place = PurePath(os.path.normpath(entry.to))
        into = entry.to.endswith("/") or not (place.parts or path.is_dir())
        return place / name if into else place, path

    def _matches(self, entry: _Entry) -> list[tuple[PurePath, Path]]:
        """Those of a pattern keep the part of their path that begins at its first wildcard."""
        parts = PurePath(entry.source).parts
        fixed = list(itertools.takewhile(lambda part: glob.escape(part) == part, parts))
        if len(fixed) == len(parts):
            return []
        base = self._here.joinpath(*fixed)
        pattern = os.path.join(*parts[len(fixed) :])
        top = _within(str(PurePath(*fixed)) if entry.to is None else entry.to) or PurePath()
        found = map(PurePath, sorted(glob.glob(pattern, root_dir=base, recursive=True)))
        return [
            (_checked(str(top / match)), base / match)
            for match in found
            if not any(self._left_out(base / part) for part in [match, *match.parents[:-1]])
        ]

    def _walk(
        self, place: PurePath, path: Path, above: tuple[Path, ...]
    ) -> Iterator[tuple[PurePath, Path]]:
        """Links are followed, so that a program never writes through one to the original."""
        if not (path.is_file() or path.is_dir()):
            raise ValueError(f"{path} is a broken link, or something other than a file or folder")
        yield place, path
        if path.is_dir():
            if (real := path.resolve()) in above:
                raise ValueError(f"{path} is a link to a folder that holds it")
            for child in sorted(path.iterdir()):
                if not self._left_out(child):
                    yield from self._walk(place / child.name, child, (*above, real))

    def _left_out(self, path: Path) -> bool:
        """Of folders and patterns: the problem file, and what this or another run has kept."""
        a_run = os.path.isfile(path / USUAL_NAME) and os.path.isdir(path / "evaluations")
        return a_run or path.name in _NEVER_INPUTS or Path(os.path.realpath(path)) in self._own


def near_misses(templates: Collection[Template]) -> str:
    """To end a complaint about a missing field."""
    places = [text for each in templates for text in (*each.lookalikes, *each.escapes)]
    return f". Kept as text: {'; '.join(places[:5])}" if places else ""


def _entries(table: Mapping[str, Any], key: str) -> Iterator[_Entry]:
    given = table.get(key, [])
    for entry in given if isinstance(given, list) else [given]:
        keys = {"from": entry} if isinstance(entry, str) else entry
        texts = isinstance(keys, dict) and all(isinstance(v, str) and v for v in keys.values())
        if not (texts and "from" in keys):
            raise ValueError(
                f'{key} must be a list such as ["mesh.dat", {{ from = "a.in", to = "b.in" }}], '
                f"not {given!r}"
            )
        for name in keys:
            check_name(f"key in {key},", name, ["from", "to", *["field"] * (key == "templates")])
        if "to" in keys:
            _checked(keys["to"])
        source = os.path.expanduser(keys["from"].removeprefix("{here}/"))
        yield _Entry(source, keys.get("to"), keys.get("field", USUAL_FORM))


def _within(place: str) -> PurePath | None:
    """`place` in its plainest form, unless it leads out of the folder where it starts."""
    path = PurePath(os.path.normpath(place))
    return None if path.is_absolute() or ".." in path.parts else path


def _checked(place: str) -> PurePath:
    if (path := _within(place)) is None or place.startswith(("~/", "{here}")):
        raise ValueError(f"{place} is outside the working folder, where no input may be put")
    return path


def _check_folders(files: Mapping[str, Path], folders: Mapping[str, Path]) -> None:
    for place, path in itertools.chain(files.items(), folders.items()):
        for folder in map(str, [*PurePath(place).parents, *[place] * (place in folders)]):
            if folder in files:
                raise _clash(folder, files[folder], folders.get(folder, path))


def _clash(place: str, first: Path, second: Path) -> ValueError:
    return ValueError(f"both {first} and {second} need the name {place} in the working folder")

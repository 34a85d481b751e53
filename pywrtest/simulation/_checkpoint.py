"""The checkpoint file: a line of settings, then a line of JSON for each finished chunk.

The file only grows. A line cut short is not valid JSON, so it is skipped and its chunk runs again;
a chunk says which replications it holds, so one that is written twice is counted once.
"""

import json
import os
import sys
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from pywrtest._checks import warn
from pywrtest._version import __version__
from pywrtest.simulation._fingerprint import fingerprint, reaches
from pywrtest.simulation._replicate import Chunk

FORMAT = "pywrtest-study"
VERSION = 1
_MAGIC = json.dumps({"format": FORMAT}).encode()[:-1]
_PYTHON = "{}.{}".format(*sys.version_info)
_REMEDY = "Give another path, or delete the file to start again."
# These versions digested these functions together with state that changed as they ran. The text
# is for the warning.
_UNSTEADY = {
    "0.1.0": (
        [f"{test}_test" for test in ("spec", "cvm", "tcvm", "zheng", "pcvm", "dcov")],
        " Built-in tests, and functions that name them, were matched by label alone.",
    ),
    "0.2.0": (["lasso_model"], " Any function that names lasso_model was matched by label alone."),
}


def read_settings(path: Path) -> dict[str, Any] | None:
    """The settings that the checkpoint was made with; None if there is no checkpoint yet."""
    if not path.exists():
        return None
    if not path.is_file():
        raise ValueError(f"checkpoint must name a file, and {path} is not one.")
    with path.open("rb") as file:
        opening = file.read(len(_MAGIC))
        if not opening:
            return None
        header = _parse(opening + file.readline()) if opening == _MAGIC else None
    if header is None:
        raise ValueError(f"{path} is not a pywrtest checkpoint, and was left alone. {_REMEDY}")
    if header.get("version") != VERSION:
        raise ValueError(
            f"{path} has checkpoint format {header.get('version')}, and this version of pywrtest "
            f"reads format {VERSION}. {_REMEDY}"
        )
    if not isinstance(header.get("settings"), dict):
        raise ValueError(f"The first line of {path} is damaged. {_REMEDY}")
    return header["settings"]


def start_or_verify(path: Path, settings: dict[str, Any]) -> None:
    """Create the checkpoint, or make sure that the existing one belongs to this study.

    `settings` holds the study's callables themselves; the file holds their digests.
    """
    saved = read_settings(path)
    if saved is None:
        _create(path, {"pywrtest": __version__, "python": _PYTHON, **settings})
        return
    version, python = saved.pop("pywrtest", None), saved.pop("python", _PYTHON)
    unsteady, by_label = _UNSTEADY.get(str(version), ([], ""))

    def comparable(function: Any) -> bool:
        return python == _PYTHON and not reaches(function, unsteady)

    if changes := list(_changes(saved, settings, comparable)):
        more = f"; and {len(changes) - 3} more" if len(changes) > 3 else ""
        raise ValueError(
            f"{path} is from a study with different settings: {'; '.join(changes[:3])}{more}. "
            f"{_REMEDY}"
        )
    if version != __version__:
        warn(
            f"{path} was started by pywrtest {version}, and this is {__version__}. Its p-values "
            f"are kept, but this version may compute others.{by_label}"
        )
    if python != _PYTHON:
        warn(
            f"{path} was started under Python {python}, and this is {_PYTHON}. Their bytecode "
            "differs, so designs and tests were matched by label alone."
        )


def _create(path: Path, settings: dict[str, Any]) -> None:
    # Renaming is atomic, so no checkpoint ever has half a first line.
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{path.name}.{uuid.uuid4().hex}.tmp")
    with draft.open("xb") as file:
        header = {"format": FORMAT, "version": VERSION, "settings": settings}
        file.write(json.dumps(header, default=fingerprint).encode())
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


def _changes(
    saved: dict[str, Any],
    current: dict[str, Any],
    comparable: Callable[[Any], bool],
    prefix: str = "",
) -> Iterator[str]:
    for key in {**saved, **current}:
        name, old, new = prefix + key, saved.get(key), current.get(key)
        if key not in saved or key not in current:
            yield f"{name} was {'added' if key in current else 'removed'}"
        elif callable(new):
            if old != fingerprint(new) and comparable(new):
                yield f"{name} has changed"
        elif isinstance(old, dict) and isinstance(new, dict):
            yield from _changes(old, new, comparable, f"{name}: ")
        elif old != new:
            yield f"{name} has changed" if key == "rng" else f"{name} was {old} and is now {new}"


def read_chunks(path: Path) -> Iterator[Any]:
    """Every whole line after the first."""
    with path.open("rb") as file:
        file.readline()
        yield from filter(None, map(_parse, file))


def append_chunk(path: Path, chunk: Chunk) -> None:
    """Add a line. The newline comes first, to part it from a line that was cut short."""
    with path.open("ab") as file:
        file.write(b"\n" + json.dumps(chunk).encode())


def _parse(line: bytes) -> Any:
    try:
        return json.loads(line)
    except ValueError:
        return None

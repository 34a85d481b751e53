"""The checkpoint file: a line of settings, then a line of JSON for each finished chunk.

The file only grows. A line cut short is not valid JSON, so it is skipped and its chunk runs again;
a chunk says which replications it holds, so one that is written twice is counted once.
"""

import json
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pywrtest.simulation._replicate import Chunk

FORMAT = "pywrtest-study"
VERSION = 1
_MAGIC = json.dumps({"format": FORMAT}).encode()[:-1]
_REMEDY = "Give another path, or delete the file to start again."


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
    """Create the checkpoint, or make sure that the existing one belongs to this study."""
    saved = read_settings(path)
    if saved is None:
        _create(path, settings)
    elif changes := list(_changes(saved, settings)):
        more = f"; and {len(changes) - 3} more" if len(changes) > 3 else ""
        raise ValueError(
            f"{path} is from a study with different settings: {'; '.join(changes[:3])}{more}. "
            f"{_REMEDY}"
        )


def _create(path: Path, settings: dict[str, Any]) -> None:
    # Renaming is atomic, so no checkpoint ever has half a first line.
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{path.name}.{uuid.uuid4().hex}.tmp")
    with draft.open("xb") as file:
        header = {"format": FORMAT, "version": VERSION, "settings": settings}
        file.write(json.dumps(header).encode())
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


def _changes(saved: dict[str, Any], current: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for key in {**saved, **current}:
        name, old, new = prefix + key, saved.get(key), current.get(key)
        if key not in saved or key not in current:
            yield f"{name} was {'added' if key in current else 'removed'}"
        elif isinstance(old, dict) and isinstance(new, dict):
            yield from _changes(old, new, f"{name}: ")
        elif old != new:
            is_digest = isinstance(new, str) and key != "pywrtest"
            yield f"{name} has changed" if is_digest else f"{name} was {old} and is now {new}"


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

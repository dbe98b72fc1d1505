"""A folder of files that changes all at once, or not at all.

One JSON file, the index, lists the others with their digests, and replacing it is the moment of change. The others
are written beside their places first and moved in afterwards, and a reader looks in both places. So a kill or a full
disk at any point leaves the old contents or the new, whole.
A file in the way that is not as the index lists it is kept, under another name.
"""

import contextlib
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from termjax import disk
from termjax.disk import digest
from termjax.errors import InputError, listing, warn
from termjax.modelling.files import read_json

_ENTRY = re.compile(r"\w[\w.-]{,200}/[0-9a-f]{16}")
_UNFINISHED = ".termjax.unfinished"
REMEDY = "Restore it, or fit again into this folder, which keeps the damaged files under other names."


def _digest_of(index: Mapping[str, object]) -> str:
    content = {key: value for key, value in index.items() if key != "checksum"}
    return digest(json.dumps(content, sort_keys=True).encode())


def _is_entry(name: str, content_digest: object) -> bool:
    """A plain name and a digest, so that an index can point to nothing outside its folder."""
    return bool(_ENTRY.fullmatch(f"{name}/{content_digest}"))


def is_whole(index: Mapping[str, object]) -> bool:
    return index.get("checksum") == _digest_of(index) and isinstance(index.get("files"), dict)


def _present(index_path: Path) -> dict[str, Any] | None:
    """The index that is there, which is empty if it cannot be read. None if there is none, or it is somebody else's."""
    try:
        index = read_json(index_path)
    except InputError:
        return {} if index_path.is_file() else None
    return index if isinstance(index, dict) and isinstance(index.get("files"), dict) and "checksum" in index else None


def require_room(index_path: Path, names: Iterable[str]) -> None:
    """Refuse a folder where writing these files would fail, or that is not ours and has files of these names."""
    folder = index_path.parent
    nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"Cannot write to {folder}: {nearest} is not a folder that you may write to. Choose another.")
    there = [name for name in (index_path.name, *names) if (folder / name).exists()]
    ours = _present(index_path) is not None  # asked second, since another writer's index arrives before its files
    if taken := [name for name in there if not ours or (folder / name).is_dir()]:
        raise InputError(
            f"{folder} holds {listing(taken)}, but no saved fit of ours. Move them, or choose another folder."
        )


def _completed(index_path: Path, files: Mapping[str, str]) -> dict[str, str]:
    """The files that the index lists, once any that a killed writer left waiting are in their places."""
    listed = {name: expected for name, expected in files.items() if _is_entry(name, expected)}
    for name, expected in listed.items():
        path = index_path.parent / name
        waiting = disk.staged_path(path, expected)
        untouched = not path.exists() or path.stat().st_mtime_ns <= index_path.stat().st_mtime_ns
        if waiting.is_file() and untouched and digest(waiting.read_bytes()) == expected:
            waiting.replace(path)
    return listed


def complete(index_path: Path) -> None:
    """Finish a killed writer's work, and leave the index as it is."""
    with disk.locked(index_path.parent):
        present = _present(index_path)
        if present:
            listed = _completed(index_path, present["files"])
            needed = {disk.staged_path(index_path.parent / name, expected) for name, expected in listed.items()}
            for path in disk.leftovers(index_path.parent) - needed:
                path.unlink(missing_ok=True)


def is_unfinished(folder: Path) -> bool:
    return (folder / _UNFINISHED).exists() or bool(disk.leftovers(folder))


def finished(folder: Path) -> None:
    (folder / _UNFINISHED).unlink(missing_ok=True)


@contextlib.contextmanager
def changing(folder: Path) -> Iterator[None]:
    """Around a change of the index and of files that are made from its contents, which cannot be one step.

    A hidden mark stays if it is cut short, and the next command then makes those files again.
    """
    was_unfinished = (folder / _UNFINISHED).exists()
    with contextlib.ExitStack() as held:
        with contextlib.suppress(OSError):  # the writing itself will say what is wrong
            folder.mkdir(parents=True, exist_ok=True)
            held.enter_context(disk.locked(folder))
            (folder / _UNFINISHED).touch()
            disk.settle(folder)
        try:
            yield
        except InputError:  # a refusal, which comes before any change
            if not was_unfinished:
                finished(folder)
            raise
        finished(folder)


def write(
    index_path: Path, index: Mapping[str, object], files: Mapping[str, bytes], stale: Iterable[Path] = ()
) -> None:
    """`stale` are files that describe the present contents. They go just before those do."""
    folder = index_path.parent
    require_room(index_path, files)
    folder.mkdir(parents=True, exist_ok=True)
    digests = {name: digest(content) for name, content in files.items()}
    index = {**index, "files": digests}
    text = _as_json({**index, "checksum": _digest_of(index)})
    with disk.locked(folder):
        present = _present(index_path)
        listed = _completed(index_path, present["files"] if present else {})
        on_disk = {name: digest(path.read_bytes()) for name in listed | digests if (path := folder / name).is_file()}
        changed = [name for name in on_disk if on_disk[name] not in (listed.get(name), digests.get(name))]
        changed += [] if present is None or is_whole(present) else [index_path.name]
        with disk.undone_on_failure(folder):
            staged = {name: disk.stage(folder / name, content) for name, content in files.items()}
            ready = disk.stage(index_path, text.encode())
            remarks = [disk.keep(folder / name) for name in changed]
            remarks += [] if present is None else [remark for path in stale for remark in disk.withdraw(path)]
            disk.settle(folder)
            ready.replace(index_path)
        disk.settle(folder)
        for name, path in staged.items():
            path.replace(folder / name)
        for path in [*(folder / name for name in on_disk if name not in files), *disk.leftovers(folder)]:
            path.unlink(missing_ok=True)
    for remark in remarks:
        warn(remark)


def _as_json(value: object, indent: str = "") -> str:
    """JSON with one key a line, and each array on one."""
    if not isinstance(value, Mapping) or not value:
        return json.dumps(value, allow_nan=False)
    lines = (f"{indent}  {json.dumps(key)}: {_as_json(item, indent + '  ')}" for key, item in value.items())
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}" + ("" if indent else "\n")


def _content(path: Path, expected: str) -> bytes | None:
    # The staged file comes first: it may be moved into place between the two looks, but never back.
    for place in (disk.staged_path(path, expected), path):
        with contextlib.suppress(FileNotFoundError):
            if place.is_file() and digest(content := place.read_bytes()) == expected:
                return content
    return None


def read(index_path: Path, index: Mapping[str, Any], remedy: str = REMEDY) -> dict[str, bytes] | None:
    """The files that the index lists, each checked against its digest, as is the index against its own.

    None if a writer has replaced the index since it was read. Readers take no lock, so a folder may be read-only.
    """
    if not is_whole(index):
        of_a_fit = " To start a fit from edited values, pass fit.json as the model." * ("model" in index)
        raise InputError(f"{index_path} has been edited or damaged since it was saved. {remedy}{of_a_fit}")
    files = {}
    for name, expected in index["files"].items():
        path = index_path.parent / name
        if not _is_entry(name, expected) or (content := _content(path, expected)) is None:
            if (_present(index_path) or index)["checksum"] != index["checksum"]:
                return None
            raise InputError(f"{path} is missing, truncated or edited. {remedy}")
        files[name] = content
    return files

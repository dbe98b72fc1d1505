"""A folder of files that changes all at once, or not at all.

One JSON file, the index, lists the others with their digests, and replacing it is the moment of change. The others
are written beside their places first and moved in afterwards, and a reader looks in both places. So a kill or a full
disk at any point leaves the old contents or the new, whole. Only files that an index lists are replaced or removed.
"""

import hashlib
import json
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from termjax.errors import InputError, listing
from termjax.modelling.files import read_json

_STAGED = re.compile(r"\..+\.[0-9a-f]{16}\.termjax")
_PLAIN_NAME = re.compile(r"\w[\w.-]*")


def digest(content: bytes) -> str:
    """Line endings do not count, since git and editors change them."""
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()[:16]


def _digest_of(index: Mapping[str, Any]) -> str:
    content = {key: value for key, value in index.items() if key != "checksum"}
    return digest(json.dumps(content, sort_keys=True).encode())


def _staged(path: Path, content_digest: str) -> Path:
    return path.with_name(f".{path.name}.{content_digest}.termjax")


def _stage(path: Path, content: bytes) -> Path:
    staged = _staged(path, digest(content))
    if not staged.is_file() or staged.read_bytes() != content:  # if it is there, the present index may rely on it
        with staged.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
    return staged


def _listed(index_path: Path) -> set[str]:
    """The files in the folder that are ours, the index among them."""
    try:
        index = read_json(index_path)
    except InputError:
        return set()
    if not isinstance(index, dict) or not isinstance(index.get("files"), dict) or "checksum" not in index:
        return set()
    return {index_path.name, *(name for name in index["files"] if _PLAIN_NAME.fullmatch(name))}


def require_room(index_path: Path, names: Iterable[str]) -> None:
    """Refuse a folder where writing these files would fail, or would replace somebody else's."""
    folder = index_path.parent
    nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"Cannot write to {folder}: {nearest} is not a folder that you may write to. Choose another.")
    ours = _listed(index_path)
    if taken := [name for name in (index_path.name, *names) if (folder / name).exists() and name not in ours]:
        raise InputError(
            f"{folder} holds {listing(taken)}, but no saved fit of ours. Move them, or choose another folder."
        )


def write(index_path: Path, index: Mapping[str, Any], files: Mapping[str, bytes]) -> None:
    folder = index_path.parent
    require_room(index_path, files)
    folder.mkdir(parents=True, exist_ok=True)
    outdated = _listed(index_path) - {index_path.name, *files}
    complete = {**index, "files": {name: digest(content) for name, content in files.items()}}
    text = _as_json(complete | {"checksum": _digest_of(complete)})
    earlier = set(folder.glob(".*.termjax"))
    try:
        staged = {name: _stage(folder / name, content) for name, content in files.items()}
        _stage(index_path, text.encode()).replace(index_path)
    except OSError:
        for path in set(folder.glob(".*.termjax")) - earlier:
            path.unlink(missing_ok=True)
        raise
    for name, path in staged.items():
        path.replace(folder / name)
    for path in [*(folder / name for name in outdated), *(p for p in earlier if _STAGED.fullmatch(p.name))]:
        path.unlink(missing_ok=True)


def _as_json(value: Any, indent: str = "") -> str:
    """JSON with one key a line, and each array on one."""
    if not isinstance(value, Mapping) or not value:
        return json.dumps(value, allow_nan=False)
    lines = (f"{indent}  {json.dumps(key)}: {_as_json(item, indent + '  ')}" for key, item in value.items())
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}" + ("" if indent else "\n")


def read(index_path: Path, index: Mapping[str, Any]) -> dict[str, bytes]:
    """The files that the index lists, each checked against its digest, as is the index against its own."""
    remedy = "Restore it, or fit again. To start a fit from edited values, pass fit.json as the model."
    if index.get("checksum") != _digest_of(index):
        raise InputError(f"{index_path} has been edited or damaged since it was saved. {remedy}")
    files = {}
    for name, expected in index["files"].items():
        path = index_path.parent / name
        places = [path, _staged(path, expected)] if _PLAIN_NAME.fullmatch(name) else []
        found = [content for p in places if p.is_file() and digest(content := p.read_bytes()) == expected]
        if not found:
            raise InputError(f"{path} is missing, truncated or edited. {remedy}")
        files[name] = found[0]
    return files

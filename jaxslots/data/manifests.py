"""Says which settings gave which prepared data, so that it can be found where its sources are not.

A data set's folder is named after its sources' content. Its manifest is a small file under `data.dir/manifests`.
"""

import collections
import contextlib
import hashlib
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from etils import epath

from jaxslots.data.path_keys import SOURCE_KEYS
from jaxslots.errors import JaxslotsError, parsing, warn_once
from jaxslots.io import files
from jaxslots.music.synthesis.single_notes import installed_soundfonts

FORMAT_VERSION = 1


class Request(NamedTuple):
    """What a task asks for, in JSON's types."""

    name: str
    split: str  # Empty for chords, whose splits are built together.
    sources: dict[str, Any]
    settings: dict[str, Any]


class Manifest(NamedTuple):
    """A request, and the prepared data that answered it."""

    request: Request
    fingerprint: str  # The name of the folder.
    attributes: dict[str, Any]  # Of the builder, which it would otherwise take from its sources.


def make_request(name: str, arguments: Sequence[Any], keywords: Mapping[str, Any]) -> Request:
    """Of a builder's arguments: a split and a sample rate where it takes them, and its keys of `config.data`."""
    settings = json.loads(json.dumps({**keywords, **dict(zip(("split", "rate"), arguments, strict=False))}))
    settings.pop("download", None)
    sources = {key: settings.pop(key) for key in SOURCE_KEYS if key in settings}
    return Request(name, settings.pop("split", ""), sources, settings)


def to_json(manifest: Manifest) -> dict[str, Any]:
    """With the names of its fields."""
    return {**manifest._asdict(), "request": manifest.request._asdict()}


def from_json(content: Mapping[str, Any]) -> Manifest:
    """The inverse of `to_json`."""
    request, fingerprint = content["request"], content["fingerprint"]
    int(fingerprint, 16)  # It becomes part of a path.
    name, split, sources, settings = (request[field] for field in Request._fields)
    request = Request(str(name), str(split), dict(sources), dict(settings))
    return Manifest(request, fingerprint, dict(content["attributes"]))


def write(root: epath.Path, manifest: Manifest) -> None:
    """Replaces that of the same request, whose sources have then changed."""
    request = manifest.request
    digest = hashlib.sha256(json.dumps(request, sort_keys=True).encode()).hexdigest()[:16]
    file = root / "manifests" / f"{request.name}-{digest}.json"
    content = {"format_version": FORMAT_VERSION, **to_json(manifest)}
    with contextlib.suppress(ValueError):  # A damaged one is replaced too.
        if json.loads(files.read_if_exists(file) or b"") == json.loads(json.dumps(content)):
            return
    try:
        files.write_json(file, content)
    except OSError:  # Prepared data may be read-only, and is of use all the same.
        warn_once(f"cannot write to {file.parent}, so this {request.name} opens only beside its sources")


def lacks_sources(request: Request) -> bool:
    """Whether a source is not named, or not on this machine. An empty folder may be a disk that is not mounted."""
    sources = request.sources
    if sources.get("path") == "" or (sources.get("soundfonts") == [] and not installed_soundfonts()):
        return True
    named = [*sources.values(), request.settings.get("canonical")]
    paths = [Path(path) for its in named if its for path in ([its] if isinstance(its, str) else its)]
    return any(not path.exists() or (path.is_dir() and not any(path.iterdir())) for path in paths)


def find(root: epath.Path, request: Request, place: object) -> Manifest | None:
    """None if nothing was prepared from those sources. A source that the request leaves out may have been any.

    Errors name `place`: the root, or the data file that was unpacked to it.
    """
    named = {key: value for key, value in request.sources.items() if value}
    if named.get("soundfonts") == list(map(str, installed_soundfonts())):
        del named["soundfonts"]  # It is a config's default, which differs from machine to machine.
    found = [its for its in _read_all(root, request.name) if not _differences(named, its.request.sources)]
    if not found:
        return None
    alike = [its for its in found if not _differences(request.settings, its.request.settings)]
    if not alike:
        nearest = min((_differences(request.settings, its.request.settings) for its in found), key=len)
        raise JaxslotsError(
            f"{place} holds {request.name} prepared with other settings: {'; '.join(nearest)}"
        )
    exact = [its for its in alike if not _differences(request.sources, its.request.sources)]
    splits = _of_one_collection(place, exact or alike)
    if request.split not in splits:
        raise JaxslotsError(
            f"{place} holds no {request.split!r} split of this {request.name}, only {', '.join(sorted(splits))}; "
            "`jaxslots data` prepares every split, where the sources are"
        )
    return splits[request.split]


def _differences(wanted: Mapping[str, Any], stored: Mapping[str, Any]) -> list[str]:
    """A key that is newer than the manifest is missing from it, and was off."""
    return [
        f"{'the sample rate' if key == 'rate' else f'data.{key}'} was {stored.get(key)!r} and is now {value!r}"
        for key, value in wanted.items()
        if stored.get(key) != value and (value or key in stored)
    ]


def _of_one_collection(place: object, manifests: Sequence[Manifest]) -> dict[str, Manifest]:
    """By split. Sources that were only moved gave the same data, and count as one."""
    groups: dict[str, dict[str, Manifest]] = collections.defaultdict(dict)
    for its in manifests:
        named = {f"data.{key}": value for key, value in its.request.sources.items() if value}
        groups[json.dumps(named, sort_keys=True)][its.request.split] = its
    fullest = max(groups.values(), key=len)
    if {its.fingerprint for its in manifests} - {its.fingerprint for its in fullest.values()}:
        raise JaxslotsError(
            f"{place} holds {manifests[0].request.name} from several sources; "
            f"name one, which need not be on this machine: {' or '.join(sorted(groups))}"
        )
    return fullest


def _read_all(root: epath.Path, name: str) -> list[Manifest]:
    try:
        found = sorted(file for file in (root / "manifests").iterdir() if file.name.startswith(f"{name}-"))
    except FileNotFoundError:
        return []
    return [*map(_read, found)]


def _read(file: epath.Path) -> Manifest:
    with parsing(f"{file}: not a manifest", "delete it, and `jaxslots data` writes it again"):
        content = json.loads(file.read_bytes())
        if content["format_version"] > FORMAT_VERSION:
            raise JaxslotsError(f"{file}: a newer jaxslots prepared this data; upgrade this one")
        return from_json(content)

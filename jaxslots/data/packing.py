"""Packs prepared data sets into one file, and unpacks that to an ordinary folder of prepared data with its manifests.

Records travel as plain arrays, and the builders write them anew. A stranger's TFDS files could name code to import.
"""

import collections
import functools
import hashlib
import io
import json
import re
import shutil
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import soundfile

from jaxslots.data import data_file, manifests
from jaxslots.data.builder import Metadata, PreparedDataset
from jaxslots.data.data_file import Reader, Sound
from jaxslots.data.manifests import Manifest, Request
from jaxslots.data.path_keys import PATH_KEYS
from jaxslots.data.pipeline import Example
from jaxslots.errors import JaxslotsError, write_failure
from jaxslots.io import files, progress
from jaxslots.music import sample_bank

BuilderOf = Callable[[str], type[PreparedDataset]]

_PART_BYTES = 32 << 20  # Of records that are compressed together. Each Vorbis stream has a header of 3 kB.
_GAP = 2048  # Samples of silence after a track, so that a loud one does not leak into the next.
_RECORD_BYTES, _DATASET_BYTES = 256, 1 << 20  # What each counts for at least, since it takes time to write.
_BANK_FILES = [f"bank/{name}" for name in sample_bank.FILES]
_PLAIN_NAME = re.compile(r"\w[\w.-]*(/\w[\w.-]*)*", re.ASCII)


def pack(
    path: Path,
    header: Mapping[str, Any],
    opened: Sequence[tuple[Request, PreparedDataset]],
    bank: Sequence[bytes],
    lossless: bool,
    overwrite: bool,
) -> None:
    """Writes the file, atomically. One that already holds the same is left alone.

    `bank` is empty, or the files of a sampler's bank that belongs to none of the data sets.
    """
    places: dict[str, int] = {}
    index = {"format_version": data_file.FORMAT_VERSION, **header, "lossless": lossless}
    index["settings"] = _anonymous(header["settings"], places)
    index["datasets"] = entries = [_entry(request, builder, lossless, places) for request, builder in opened]
    index["bank"] = [hashlib.sha256(content).hexdigest() for content in bank]
    if _holds(path, index):
        return
    _refuse_to_replace(path, overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    with files.replacing(path) as scratch:
        with zipfile.ZipFile(scratch, "w") as archive:
            data_file.write(archive, data_file.INDEX, json.dumps(index).encode())
            for entry, (request, builder) in zip(entries, opened, strict=True):
                _pack(archive, request, builder, manifests.from_json(entry), lossless)
            for name, content in zip(_BANK_FILES, bank, strict=False):
                data_file.write(archive, name, content)
        _refuse_to_replace(path, overwrite)


def _refuse_to_replace(path: Path, overwrite: bool) -> None:
    if path.exists() and not (overwrite and path.is_file()):
        raise JaxslotsError(
            f"{path} exists and holds something else; choose another name, or give --overwrite"
        )


def _holds(path: Path, index: Mapping[str, Any]) -> bool:
    """The index names the content. The bytes differ at each writing, since Ogg streams have random numbers."""
    try:
        with data_file.reading(path) as reader:
            return reader.index == json.loads(json.dumps(index)) and not reader.archive.testzip()
    except JaxslotsError:
        return False


def _anonymous(settings: Mapping[str, Any], places: dict[str, int]) -> dict[str, Any]:
    """With a number from `places` for the folders above each path, which would tell of the maker's machine."""

    def hidden(path: str) -> str:
        if not path or path.startswith(("/usr/share/", "/sources/")):
            return path
        return f"/sources/{places.setdefault(path, len(places))}/{Path(path).name}"

    paths = {key: its for key, its in settings.items() if key in PATH_KEYS}
    hid = {key: hidden(its) if isinstance(its, str) else [*map(hidden, its)] for key, its in paths.items()}
    return {**settings, **hid}


def _entry(
    request: Request, builder: PreparedDataset, lossless: bool, places: dict[str, int]
) -> dict[str, Any]:
    """A manifest and the sizes of its splits. Sound that has lost something gets a fingerprint of its own."""
    folder = builder.folder_name
    has_sound = builder.sound or any(name.endswith(".flac") for name in builder.companions(request))
    if has_sound and not lossless:
        folder = hashlib.sha256(f"{folder} in Vorbis".encode()).hexdigest()[: len(builder.fingerprint)]
    splits = {
        name: {"records": split.num_examples, "bytes": int(split.num_bytes)}
        for name, split in builder.info.splits.items()
    }
    request = Request(request.name, request.split, *(_anonymous(its, places) for its in request[2:]))
    return {**manifests.to_json(Manifest(request, folder, builder.attributes)), "splits": splits}


def _pack(
    archive: zipfile.ZipFile, request: Request, builder: PreparedDataset, packed: Manifest, lossless: bool
) -> None:
    """Requests may share their companions, and even their records."""
    folder = packed.fingerprint
    for name, renamed in zip(builder.companions(request), builder.companions(packed.request), strict=True):
        if (member := renamed.replace(builder.folder_name, folder)) not in archive.namelist():
            content = (builder.root / name).read_bytes()
            if name.endswith(".flac"):
                sound, rate = soundfile.read(io.BytesIO(content), dtype="float32", always_2d=True)
                content = data_file.encode([sound], rate, sound.shape[1], lossless)
            data_file.write(archive, member, content)
    if (metadata := f"{builder.name}/{folder}/metadata.json") in archive.namelist():
        return
    data_file.write(archive, metadata, json.dumps({**builder.metadata, "notices": []}).encode())
    for split, info in builder.info.splits.items():
        records, first = builder.split(split) if info.num_examples else (), 0
        for part in _parts(progress.bar(records, f"packing {builder.name}, {split}")):
            for name, content in _packed(builder, part, first, lossless).items():
                data_file.write(archive, f"{builder.name}/{folder}/{split}/{first}/{name}", content)
            first += len(part)


def _parts(records: Iterable[Example]) -> Iterator[list[Example]]:
    """Runs of records, of about _PART_BYTES."""
    part, size = [], 0
    for record in records:
        part.append(record)
        size += _RECORD_BYTES + sum(array.nbytes for array in record.values())
        if size >= _PART_BYTES:
            yield part
            part, size = [], 0
    if part:
        yield part


def _packed(
    builder: PreparedDataset, records: Sequence[Example], first: int, lossless: bool
) -> dict[str, bytes]:
    """Each array of the records end to end. Each track is coded at full scale, where it loses least."""
    tracks = builder.tracks(records, first)
    peaks = [
        2**15 if lossless else max(int(np.abs(pcm, dtype=int).max()) for pcm in its) or 1 for its in tracks
    ]
    lengths = {name: [len(record[name]) for record in records] for name in builder.arrays}
    members = {"part.json": json.dumps({"lengths": lengths, "peaks": peaks}).encode()}
    for name in builder.arrays:
        if name != builder.sound:
            members[f"{name}.bin"] = np.concatenate([record[name] for record in records]).tobytes()

    def pieces(channels: int) -> Iterator[Sound]:
        for track, peak in zip(tracks, peaks, strict=True):
            yield from (pcm.T / np.float32(peak) for pcm in track)
            yield np.zeros((_GAP, channels), np.float32)

    if tracks:
        channels = len(tracks[0][0])
        members["sound"] = data_file.encode(pieces(channels), builder.rate, channels, lossless)
    return members


def unpacked(path: Path, data_dir: files.PathLike, builder_of: BuilderOf) -> Path:
    """The folder that holds a file's data sets. It is made at the first call, and appears only once it is whole."""
    with data_file.reading(path) as reader:
        parent = files.local(files.data_dir("" if files.is_remote(data_dir) else data_dir)) / "unpacked"
        root = parent / _digest(path, path.stat().st_size, path.stat().st_ctime_ns)
        if root.exists():
            return root
        parent.mkdir(parents=True, exist_ok=True)
        scratch = root.with_suffix(".tmp")
        with filelock.FileLock(root.with_suffix(".lock")):
            if root.exists():
                return root
            try:
                shutil.rmtree(scratch, ignore_errors=True)  # A killed process left it.
                scratch.mkdir()
                for entry in reader.index["datasets"]:
                    _unpack(reader, entry, scratch, builder_of)
                _unpack_files(reader, _BANK_FILES if reader.index.get("bank") else (), scratch)
                return scratch.rename(root)
            except (soundfile.SoundFileError, RecursionError):
                raise
            except (OSError, RuntimeError) as error:
                raise JaxslotsError(
                    f"{path}: cannot unpack it in {parent}: {write_failure(error)}"
                ) from error
            finally:
                shutil.rmtree(scratch, ignore_errors=True)


@functools.cache
def _digest(path: Path, *stamp: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]


def _unpack(reader: Reader, entry: Mapping[str, Any], root: Path, builder_of: BuilderOf) -> None:
    reader.count(_DATASET_BYTES)
    request, folder, _ = manifest = manifests.from_json(entry)
    builder = builder_of(request.name).described(files.resolve(root), manifest)
    manifests.write(builder.root, manifest)
    _unpack_files(reader, builder.companions(request), root)
    if builder.info.initialized:
        return
    place = f"{builder.name}/{folder}"
    builder.metadata = collections.defaultdict(list, reader.json(f"{place}/metadata.json"))
    counts = {split: its["records"] for split, its in entry["splits"].items()}
    builder.check_restored(request, counts)

    def shard(split: str, metadata: Metadata) -> Iterator[Example]:
        metadata |= builder.metadata if split == next(iter(counts)) else {}
        first = 0
        while first < counts[split]:
            yield from (records := _records(reader, builder, f"{place}/{split}/{first}", first))
            first += len(records)

    builder.write({split: [functools.partial(shard, split)] for split in counts}, [])


def _unpack_files(reader: Reader, names: Iterable[str], root: Path) -> None:
    """Our code chooses the names, and never the file's listing."""
    for name in names:
        if not _PLAIN_NAME.fullmatch(name):
            raise ValueError(f"{name!r} is not a path inside it")
        if not (root / name).exists():
            files.write_bytes(root / name, _companion(reader, name))


def _companion(reader: Reader, name: str) -> bytes:
    """FLAC is FLAC again. Whoever reads these files later does not know the limit, so they are counted here."""
    if name.endswith(".flac"):
        sound, rate = reader.sound(name)
        return data_file.encode([sound], rate, sound.shape[1], lossless=True)
    if name.endswith(".ogg"):
        with reader.opened_sound(name):
            return reader.read(name)
    content = reader.read(name, files.MOST_TEXT_BYTES)
    if name.endswith(".npz"):
        with zipfile.ZipFile(io.BytesIO(content)) as arrays:
            if any(member.compress_type != zipfile.ZIP_STORED for member in arrays.infolist()):
                raise ValueError(f"{name} is compressed twice")
    return content


def _records(reader: Reader, builder: PreparedDataset, place: str, first: int) -> list[Example]:
    """The inverse of `_packed`."""
    part, columns = reader.json(f"{place}/part.json"), {}
    for name, (_, dtype) in builder.arrays.items():
        lengths = np.array(part["lengths"][name], np.uint32)
        reader.count(len(lengths) * _RECORD_BYTES // len(builder.arrays), 2 * _PART_BYTES)
        if name == builder.sound:
            reader.count(2 * int(lengths.sum()))
            values = np.zeros(lengths.sum(), dtype)
        else:
            values = np.frombuffer(reader.read(f"{place}/{name}.bin"), dtype)
        if not len(lengths) or len(values) != lengths.sum():
            raise ValueError(f"{place} has too few or too many {name}")
        columns[name] = np.split(values, lengths.cumsum()[:-1])
    records: list[Example] = [
        dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
    ]
    for record in records:
        builder.check_record(record)
    if tracks := builder.tracks(records, first):
        sound, _ = reader.sound(f"{place}/sound")
        for track, peak in zip(tracks, part["peaks"], strict=True):
            for pcm in track:
                pcm[:] = data_file.to_pcm(sound[: pcm.shape[1]] * np.float32(peak / 2**15)).T
                sound = sound[pcm.shape[1] :]
            sound = sound[_GAP:]
    return records

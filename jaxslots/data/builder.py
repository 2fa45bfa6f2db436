"""TFDS without TensorFlow and without the network: the base of every data set."""

import collections
import contextlib
import functools
import hashlib
import importlib
import json
import logging
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any, ClassVar, Self

import numpy as np
import tensorflow_datasets as tfds
from etils import epath
from tensorflow_datasets.proto import tf_example_pb2

from jaxslots.data import record_cache, report, shards
from jaxslots.data.manifests import Manifest, Request
from jaxslots.data.pipeline import Example
from jaxslots.data.shards import Receipt
from jaxslots.data.splits import SPLITS
from jaxslots.data.tape import Pcm
from jaxslots.errors import JaxslotsError, check_choice, first_line, parsing, write_failure
from jaxslots.io import files
from jaxslots.io.audio import RATE

Settings = SimpleNamespace  # A data set's keys of `config.data`.
Identity = dict[str, Any]
Metadata = dict[str, list[Any]]
# Gives a shard's examples. It may add to the lists in its argument, which are joined in the order of the shards.
Shard = Callable[[Metadata], Iterator[Example]]

INDEX, _METADATA = "dataset_info.json", "metadata.json"
_FINGERPRINT_LENGTH = 16


class _OfflineInfo(tfds.core.DatasetInfo):
    def initialize_from_bucket(self) -> None:
        """TFDS would look the data set up in its public bucket whenever a new builder is made."""


class _Parsed(Sequence):
    """Records as arrays. TFDS's own parser takes as long again as reading and decompressing them."""

    def __init__(self, records: Sequence[bytes], dtypes: Mapping[str, type]) -> None:
        self._records, self._dtypes = records, dtypes

    def __len__(self) -> int:
        return len(self._records)

    def __getitem__(self, index: int) -> Example:  # type: ignore[override]
        fields = tf_example_pb2.Example.FromString(self._records[range(len(self))[index]]).features.feature
        return {
            name: np.frombuffer(fields[name].bytes_list.value[0], dtype)
            for name, dtype in self._dtypes.items()
        }


class PreparedDataset(tfds.core.dataset_builder.FileReaderBuilder):
    """A data set in ArrayRecord files, in a folder named after everything that decides its content."""

    VERSION = tfds.core.Version("1.0.0")
    settings: ClassVar[tuple[str, ...]] = ()  # The keys of `config.data` that it takes.
    # What `find` sets and a reader needs, in JSON's types. A manifest keeps these for `reopen`.
    kept: ClassVar[tuple[str, ...]] = ()
    # Of a record: each one's length, if fixed, and type.
    arrays: ClassVar[dict[str, tuple[int | None, type]]]
    sound: ClassVar[str] = ""  # The array that holds 16-bit samples, if one does. `tracks` finds them.
    copied_whole = False  # From a bucket, since its records are too small to fetch one by one.

    def __init_subclass__(cls) -> None:
        # The catalogue finds builders. TFDS's registry would refuse a user's file that is run twice.
        super().__init_subclass__(skip_registration=True)

    def __init__(
        self, data_dir: files.PathLike, split: str | None = None, rate: int = RATE, **data: Any
    ) -> None:
        """A `split` is given to the data sets that build theirs apart."""
        self.root, self._split, self.rate = files.resolve(data_dir), split or "", rate
        if split is not None:
            check_choice("split", split, SPLITS)
        identity = self.find(self._split, Settings(**data)) | ({"split": split} if split else {})
        digest = hashlib.sha256(json.dumps([self.name, str(self.VERSION), identity], sort_keys=True).encode())
        self._open(self._choose_folder(digest.hexdigest()[:_FINGERPRINT_LENGTH]))

    def find(self, split: str, data: Settings) -> Identity:
        """Finds the sources. It returns every setting, and a digest of every source, that changes the content."""
        return vars(data)

    def shards(self) -> Mapping[str, Sequence[Shard]]:
        """By split. What is entered into `self.held` stays open until the build ends."""
        raise NotImplementedError

    def _choose_folder(self, fingerprint: str) -> str:
        """The name of the data set's folder. It starts with the fingerprint, and is hexadecimal."""
        return fingerprint

    def _folder(self, name: str) -> epath.Path:
        return self.root / self.name / name / str(self.VERSION)

    def _open(self, folder_name: str) -> None:
        self.folder_name, self.fingerprint = folder_name, folder_name[:_FINGERPRINT_LENGTH]
        self.folder, self.BUILDER_CONFIGS = self._folder(folder_name), [tfds.core.BuilderConfig(folder_name)]
        with _reading(self.folder):
            super().__init__(data_dir=self.root, config=self.BUILDER_CONFIGS[0], file_format="array_record")

    @classmethod
    def described(cls, root: epath.Path, manifest: Manifest) -> Self:
        """As a manifest describes it, with no look at its sources. It need not be prepared."""
        stored = cls.__new__(cls)
        with parsing(f"{root}: the manifest of {cls.name} is not whole", "run `jaxslots data` again"):
            for name in cls.kept:
                setattr(stored, name, manifest.attributes[name.lstrip("_")])
        stored.root = root
        stored._open(manifest.fingerprint)
        return stored

    @classmethod
    def reopen(cls, root: epath.Path, manifest: Manifest) -> Self:
        """What was prepared before."""
        if not (stored := cls.described(root, manifest)).info.initialized:
            raise JaxslotsError(f"{stored.folder} is gone; run `jaxslots data` again, where the sources are")
        return stored

    @property
    def attributes(self) -> dict[str, Any]:
        """The values of `kept`, as a manifest stores them."""
        return {name.lstrip("_"): getattr(self, name) for name in self.kept}

    @functools.cached_property
    def metadata(self) -> Metadata:
        """What the shards of the prepared data entered."""
        return read_metadata(self.folder)

    def companions(self, request: Request) -> list[str]:
        """The files besides its records that a run needs, such as a bank, by their paths from `root`."""
        return []

    def tracks(self, records: Sequence[Example], first: int) -> list[list[Pcm]]:
        """Each unbroken sound in the records from number `first` on, as views of their arrays `sound`."""
        return []

    def check_restored(self, request: Request, counts: Mapping[str, int]) -> None:
        """Raises ValueError unless `metadata` and `kept`, from a data file, suit splits of so many records."""
        if not {*counts} <= {*SPLITS}:
            raise ValueError("it has an unknown split")

    def check_record(self, record: Example) -> None:
        """Raises ValueError for a record, from a data file, whose labels cannot be."""

    def notices(self) -> list[report.Notice]:
        """What was reported when the data set was built."""
        return [report.Notice(*notice) for notice in self.metadata["notices"]]

    def split(self, name: str) -> Sequence[Example]:
        """A split's examples, with random access."""
        check_choice("split", name, self.info.splits)
        with _reading(self.folder):
            records, split = self.as_data_source(name).data_source, self.info.splits[name]
            if files.is_remote(self.folder):
                # The size tells it from an earlier build that skipped other files.
                cache = (
                    files.cache_dir() / f"records/{self.name}/{self.folder_name}/{name}-{split.num_bytes:d}"
                )
                on_demand = record_cache.CachedRecords(records, self.folder, cache)
                records = record_cache.copied(split.filepaths, cache) if self.copied_whole else on_demand
            examples = _Parsed(records, {name: its.np_dtype for name, its in self.info.features.items()})
            examples[len(examples) - 1]
        return examples

    def prepare(self) -> None:
        """Builds the data set unless it is there."""
        if self.info.initialized:  # TFDS has found its index.
            return
        importlib.import_module("array_record")  # Where it is absent, nothing is begun.
        print(f"Building {self.name} in {self.folder}", file=sys.stderr)
        try:
            with contextlib.ExitStack() as self.held:
                self._download_and_prepare()
        except (OSError, RuntimeError) as error:
            raise JaxslotsError(
                f"{self.folder}: cannot build the data set: {write_failure(error)}"
            ) from error
        with _reading(self.folder):
            self.info.read_from_directory(self.folder)

    def _info(self) -> tfds.core.DatasetInfo:
        features = {
            name: tfds.features.Tensor(shape=(length,), dtype=dtype, encoding="bytes")
            for name, (length, dtype) in self.arrays.items()
        }
        return _OfflineInfo(
            builder=self, description=self.__doc__, features=tfds.features.FeaturesDict(features)
        )

    def _download_and_prepare(self) -> None:
        with report.collected(show_after=True) as notices:
            splits = self.shards()
        self.write(splits, notices)

    def write(self, splits: Mapping[str, Sequence[Shard]], notices: list[report.Notice]) -> None:
        """Writes these shards, and then the index."""
        writers = {
            file.name: functools.partial(self._write_shard, shard)
            for split, its in splits.items()
            for file, shard in zip(
                self._get_filename_template(split).sharded_filepaths(len(its)), its, strict=True
            )
        }
        shards.build(self.folder / INDEX, writers, functools.partial(self._write_index, splits, notices))

    def _write_shard(self, shard: Shard, file: Path) -> Receipt:
        from array_record.python.array_record_module import ArrayRecordWriter  # It has no Windows build.

        metadata: Metadata = collections.defaultdict(list)
        count = 0
        with (
            report.collected(show_after=True) as metadata["notices"],
            contextlib.closing(ArrayRecordWriter(str(file), "group_size:1")) as writer,
        ):
            for example in shard(metadata):
                writer.write(self.info.features.serialize_example(example))
                count += 1
        return {"records": count, "bytes": file.stat().st_size, "metadata": metadata}

    def _write_index(
        self,
        splits: Mapping[str, Sequence[Shard]],
        notices: list[report.Notice],
        receipts: list[Receipt],
    ) -> None:
        """The index goes last, and marks the data set as whole."""
        metadata: Metadata = collections.defaultdict(list, notices=notices)
        for receipt in receipts:
            for name, items in receipt["metadata"].items():
                metadata[name] += items
        # A song's takes repeat its notices.
        metadata["notices"] = list(dict.fromkeys(map(tuple, metadata["notices"])))
        infos = []
        for split, its in splits.items():
            own, receipts = receipts[: len(its)], receipts[len(its) :]
            lengths, size = [shard["records"] for shard in own], sum(shard["bytes"] for shard in own)
            infos.append(tfds.core.SplitInfo(split, lengths, size, self._get_filename_template(split)))
        self.info.set_splits(tfds.core.SplitDict(infos))
        files.write_bytes(self.folder / _METADATA, json.dumps(metadata).encode())
        with tempfile.TemporaryDirectory() as folder:
            self.info.write_to_directory(folder)
            for file in sorted(Path(folder).iterdir(), key=lambda file: file.name == INDEX):
                files.write_bytes(self.folder / file.name, file.read_bytes())


def in_shards(shard: Callable[..., Iterator[Example]], items: Sequence[Any], size: int) -> list[Shard]:
    """`shard` for each `size` of the items. Even a split with none has one."""
    return [functools.partial(shard, items[at : at + size]) for at in range(0, max(len(items), 1), size)]


def read_metadata(folder: epath.Path) -> Metadata:
    """Of a data set's folder. A list that nothing was entered into is empty."""
    with _reading(folder):
        return collections.defaultdict(list, json.loads(files.read_if_exists(folder / _METADATA) or b"{}"))


@contextlib.contextmanager
def _reading(folder: files.PathLike) -> Iterator[None]:
    """Also quietens TFDS, which warns of builder configs that are made at run time, and of folders not yet built."""
    logger = logging.getLogger("absl")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    except (JaxslotsError, ImportError):
        raise
    except Exception as error:
        advice = "" if files.is_bucket_failure(error) else "; delete the folder to rebuild it"
        raise JaxslotsError(
            f"{folder}: cannot read the prepared data ({first_line(error)}){advice}"
        ) from error
    finally:
        logger.setLevel(level)

"""TFDS without TensorFlow and without the network: the base of every data set."""

import contextlib
import functools
import hashlib
import importlib
import json
import logging
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Self

import filelock
import tensorflow_datasets as tfds

from jaxslots.data import report, shards
from jaxslots.data.pipeline import Example
from jaxslots.data.record_cache import CachedRecords
from jaxslots.errors import JaxslotsError, check_choice, first_line, write_failure
from jaxslots.io import files

_INDEX, _NOTICES = "dataset_info.json", "notices.json"
_FINGERPRINT_LENGTH = 16


class _OfflineInfo(tfds.core.DatasetInfo):
    def initialize_from_bucket(self) -> None:
        """TFDS would look the data set up in its public bucket whenever a new builder is made."""


class PreparedDataset(tfds.core.dataset_builder.FileReaderBuilder):
    """A data set in ArrayRecord files, in a folder named after everything that decides its content."""

    VERSION = tfds.core.Version("1.0.0")
    # What the constructor sets and a reader needs, in JSON's types. A manifest keeps these for `reopen`.
    kept: ClassVar[tuple[str, ...]] = ()
    # Whether a host that reads it from a bucket first copies all of it to its cache.
    copied_whole: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        # The catalogue finds builders. TFDS's registry would refuse a user's file that is run twice.
        super().__init_subclass__(skip_registration=True)

    def __init__(self, data_dir: files.PathLike, identity: Mapping[str, Any]) -> None:
        """`identity` holds every setting, and a digest of every source, that changes the content."""
        described = json.dumps([self.name, str(self.VERSION), identity], sort_keys=True)
        fingerprint = hashlib.sha256(described.encode()).hexdigest()[:_FINGERPRINT_LENGTH]
        self._open(data_dir, self._choose_folder(data_dir, fingerprint))

    def _choose_folder(self, data_dir: files.PathLike, fingerprint: str) -> str:
        """The name of the data set's folder. It starts with the fingerprint, and is hexadecimal."""
        return fingerprint

    @classmethod
    def is_prepared(cls, data_dir: files.PathLike, folder_name: str) -> bool:
        """Whether that folder holds a whole data set."""
        return (files.resolve(data_dir) / cls.name / folder_name / str(cls.VERSION) / _INDEX).exists()

    @classmethod
    def reopen(cls, data_dir: files.PathLike, folder_name: str, attributes: Mapping[str, Any]) -> Self:
        """What was prepared before, with no look at its sources."""
        stored = cls.__new__(cls)
        for name in cls.kept:
            if (key := name.lstrip("_")) not in attributes:
                raise JaxslotsError(
                    f"{data_dir}: the manifest of {cls.name} lacks {key}; run `jaxslots data` again"
                )
            setattr(stored, name, attributes[key])
        stored._open(data_dir, folder_name)
        if not (stored._home / _INDEX).exists():
            raise JaxslotsError(f"{stored._home} is gone; run `jaxslots data` again, where the sources are")
        stored._load()
        return stored

    @property
    def attributes(self) -> dict[str, Any]:
        """The values of `kept`, as a manifest stores them."""
        return {name.lstrip("_"): getattr(self, name) for name in self.kept}

    def notices(self) -> list[report.Notice]:
        """What was reported when the data set was built."""
        return []

    def _open(self, data_dir: files.PathLike, folder_name: str) -> None:
        self.folder_name, self.fingerprint = folder_name, folder_name[:_FINGERPRINT_LENGTH]
        self.root = read_from = files.resolve(data_dir)
        folder = f"{self.name}/{folder_name}/{self.VERSION}"
        self._home = self.root / folder
        if files.is_remote(self.root):
            cache = files.data_dir("")
            read_from = cache if self.copied_whole or (cache / folder / _INDEX).exists() else self.root
        config = tfds.core.BuilderConfig(name=folder_name)
        self.BUILDER_CONFIGS = [config]
        with _quiet_absl(), _reading(read_from / folder):
            super().__init__(data_dir=read_from, config=config, file_format="array_record")

    def features(self) -> dict[str, tfds.features.FeatureConnector]:
        """The arrays of a record."""
        raise NotImplementedError

    def _info(self) -> tfds.core.DatasetInfo:
        features = tfds.features.FeaturesDict(self.features())
        return _OfflineInfo(
            builder=self, description=self.__doc__, features=features, metadata=self._metadata()
        )

    def _metadata(self) -> tfds.core.MetadataDict | None:
        return None

    def prepare(self) -> None:
        """Builds the data set unless it is there."""
        self._load()
        if not (self._home / _INDEX).exists():  # It is in this host's cache, and not yet in the bucket.
            self._publish(Path(self.data_dir))

    def _publish(self, folder: Path) -> None:
        """Copies a folder's files to the data set's own. The index goes last, and marks it as whole."""
        for file in sorted(folder.iterdir(), key=lambda file: file.name == _INDEX):
            if file.is_file():
                files.write_bytes(self._home / file.name, file.read_bytes())

    def _load(self) -> None:
        if self.info.initialized:  # TFDS has found its index.
            return
        with _quiet_absl():
            self._build()
        with _reading(self.data_dir):
            self.info.read_from_directory(self.data_dir)

    def _build(self) -> None:
        raise NotImplementedError

    @contextlib.contextmanager
    def _building(self) -> Iterator[None]:
        importlib.import_module("array_record")  # If it is absent, TFDS prints a banner on standard output.
        print(f"Building {self.name} in {self.data_dir}", file=sys.stderr)
        try:
            yield
        except (OSError, RuntimeError) as error:
            raise JaxslotsError(
                f"{self.data_dir}: cannot build the data set: {write_failure(error)}"
            ) from error

    def split(self, name: str) -> Sequence[Example]:
        """A split's examples, with random access."""
        check_choice("split", name, self.info.splits)
        with _reading(self.data_dir):
            source = self.as_data_source(name)
            if files.is_remote(self.data_dir):
                # The size tells it from an earlier build that skipped other files.
                folder = f"records/{self.name}/{self.folder_name}/{name}-{self.info.splits[name].num_bytes:d}"
                source.data_source = CachedRecords(
                    source.data_source, self.data_dir, files.cache_dir() / folder
                )
            source[len(source) - 1]
        return source


class Builder(PreparedDataset, tfds.core.GeneratorBasedBuilder):
    """A small data set, built in one go. TFDS shuffles its examples once and for all."""

    def _generate_examples(self, examples: Iterator[Example]) -> Iterator[tuple[int, Example]]:
        return enumerate(examples)

    def _build(self) -> None:
        """The folder gets its name only once it is whole."""
        folder = Path(self.data_dir)
        folder.parent.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(folder.parent / ".lock"):
            if folder.exists():  # Another process has just built it.
                return
            for other in folder.parent.iterdir():
                if "incomplete" in other.name or files.is_scratch(other.name):  # Left by a kill.
                    shutil.rmtree(other, ignore_errors=True)
            if (self._home / _INDEX).exists():
                with files.staged_folder(folder) as staging:
                    for file in self._home.iterdir():
                        file.copy(staging / file.name)
                return
            tfds.disable_progress_bar()
            offline = tfds.download.DownloadConfig(try_download_gcs=False)
            # TFDS reports on standard output.
            with (
                self._building(),
                contextlib.redirect_stdout(None),
                report.collected(show_after=True) as notices,
            ):
                self.download_and_prepare(download_config=offline)
                if notices:
                    files.write_json(folder / _NOTICES, notices)

    def notices(self) -> list[report.Notice]:
        with _reading(self.data_dir):
            stored = json.loads(files.read_if_exists(Path(self.data_dir) / _NOTICES) or b"[]")
            return [report.Notice(*notice) for notice in stored]


class OrderedBuilder(PreparedDataset, tfds.core.dataset_builder.ShardBasedBuilder):
    """Its examples keep their order, so that `info.metadata` can index them. It is built shard by shard.

    A shard's iterator may add to lists in `info.metadata`, which are joined in the order of the shards.
    What is entered into `self.held` stays open until the build ends.
    """

    copied_whole = False

    def _metadata(self) -> tfds.core.MetadataDict:
        return tfds.core.MetadataDict()

    def _build(self) -> None:
        with self._building(), contextlib.ExitStack() as self.held:
            ((split, iterators),) = self._shard_iterators_per_split(None).items()
            template = self._get_filename_template(split_name=split)
            writers = {
                template.sharded_filepath(
                    shard_index=number, num_shards=len(iterators)
                ).name: functools.partial(self._write_shard, iterator)
                for number, iterator in enumerate(iterators)
            }
            build = shards.Build(self._home / _INDEX, writers)
            build.run(functools.partial(self._write_index, split))
        self.info.metadata.clear()

    def _write_shard(
        self, iterator: Callable[[], Iterator[tuple[int, Example]]], file: Path
    ) -> shards.Receipt:
        self.info.metadata.clear()
        count = 0

        def records() -> Iterator[tuple[int, bytes]]:
            nonlocal count
            for key, example in iterator():
                count += 1
                yield key, self.info.features.serialize_example(example)

        self._example_writer().write(file, records())
        return {"records": count, "bytes": file.stat().st_size, "metadata": dict(self.info.metadata)}

    def _write_index(self, split: str, receipts: Mapping[str, shards.Receipt]) -> None:
        self.info.metadata.clear()
        for receipt in receipts.values():
            for name, items in receipt["metadata"].items():
                self.info.metadata.setdefault(name, []).extend(items)
        split_info = tfds.core.SplitInfo(
            name=split,
            shard_lengths=[receipt["records"] for receipt in receipts.values()],
            num_bytes=sum(receipt["bytes"] for receipt in receipts.values()),
            filename_template=self._get_filename_template(split_name=split),
        )
        self.info.set_splits(tfds.core.SplitDict([split_info]))
        with tempfile.TemporaryDirectory() as folder:
            self.info.write_to_directory(folder)
            self._publish(Path(folder))


@contextlib.contextmanager
def _reading(folder: files.PathLike) -> Iterator[None]:
    try:
        yield
    except (JaxslotsError, ImportError):
        raise
    except Exception as error:
        advice = "" if files.is_bucket_failure(error) else "; delete the folder to rebuild it"
        raise JaxslotsError(
            f"{folder}: cannot read the prepared data ({first_line(error)}){advice}"
        ) from error


@contextlib.contextmanager
def _quiet_absl() -> Iterator[None]:
    """TFDS warns of every builder config that is made at run time, and of folders not yet built."""
    logger = logging.getLogger("absl")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)

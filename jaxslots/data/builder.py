"""TFDS without TensorFlow and without the network: the base of every data set."""

import contextlib
import hashlib
import json
import logging
import shutil
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import filelock
import tensorflow_datasets as tfds

from jaxslots import files
from jaxslots.data.pipeline import Example
from jaxslots.errors import JaxslotsError, check_choice, first_line, write_failure

_INDEX = "dataset_info.json"


class _OfflineInfo(tfds.core.DatasetInfo):
    def initialize_from_bucket(self) -> None:
        """TFDS would look the data set up in its public bucket whenever a new builder is made."""


class Stored(tfds.core.dataset_builder.FileReaderBuilder):
    """A data set in ArrayRecord files, in a folder named after everything that decides its content."""

    VERSION = tfds.core.Version("1.0.0")

    def __init__(self, data_dir: files.PathLike, identity: Mapping[str, Any]) -> None:
        """`identity` holds every setting, and a digest of every source, that changes the content.

        A `data_dir` in a bucket is a store that hosts copy to and from: random reads there are too slow.
        """
        described = json.dumps([self.name, str(self.VERSION), identity], sort_keys=True)
        self.fingerprint = hashlib.sha256(described.encode()).hexdigest()[:16]
        root, folder = files.resolve(data_dir), f"{self.name}/{self.fingerprint}/{self.VERSION}"
        self._in_bucket = None
        if files.is_remote(root):
            self._in_bucket, root = root / folder, files.resolve(files.cache_dir() / "data")
        config = tfds.core.BuilderConfig(name=self.fingerprint)
        self.BUILDER_CONFIGS = [config]
        with _quiet_absl():
            try:
                super().__init__(data_dir=root, config=config, file_format="array_record")
            except Exception as error:
                raise self._damaged(root / folder, error) from error

    def features(self) -> dict[str, tfds.features.FeatureConnector]:
        raise NotImplementedError

    def _info(self) -> tfds.core.DatasetInfo:
        features = tfds.features.FeaturesDict(self.features())
        return _OfflineInfo(
            builder=self, description=self.__doc__, features=features, metadata=self._metadata()
        )

    def _metadata(self) -> tfds.core.MetadataDict | None:
        return None

    def prepare(self) -> None:
        """Builds the data set unless it is there. The folder gets its name only once it is whole."""
        folder, bucket = Path(self.data_dir), self._in_bucket
        if not folder.exists():
            folder.parent.mkdir(parents=True, exist_ok=True)
            with filelock.FileLock(folder.parent / ".lock"), _quiet_absl():
                if not folder.exists():  # Another process may have just built it.
                    self._fetch_or_build(folder)
        if not (folder / _INDEX).exists():
            raise self._damaged(folder, FileNotFoundError(f"no {_INDEX}"))
        self.info.read_from_directory(folder)
        if bucket is not None and not (bucket / _INDEX).exists():
            for file in sorted(
                folder.iterdir(), key=lambda file: file.name == _INDEX
            ):  # The index goes last.
                files.resolve(file).copy(bucket / file.name, overwrite=True)

    def _fetch_or_build(self, folder: Path) -> None:
        for other in folder.parent.iterdir():
            if "incomplete" in other.name or files.is_scratch(other.name):  # Left by a kill.
                shutil.rmtree(other, ignore_errors=True)
        if self._in_bucket is not None and (self._in_bucket / _INDEX).exists():
            with files.staged_folder(folder) as staging:
                for file in self._in_bucket.iterdir():
                    file.copy(staging / file.name)
            return
        print(f"Building {self.name} in {folder}", file=sys.stderr)
        tfds.disable_progress_bar()
        try:
            with contextlib.redirect_stdout(None):  # TFDS reports on standard output.
                self.download_and_prepare(
                    download_config=tfds.download.DownloadConfig(try_download_gcs=False)
                )
        except (OSError, RuntimeError) as error:
            raise JaxslotsError(f"{folder}: cannot build the data set: {write_failure(error)}") from error

    def split(self, name: str) -> Sequence[Example]:
        """A split's examples, with random access."""
        check_choice("split", name, self.info.splits)
        try:
            source = self.as_data_source(name)
            source[len(source) - 1]
        except Exception as error:
            raise self._damaged(self.data_dir, error) from error
        return source

    @staticmethod
    def _damaged(folder: files.PathLike, error: Exception) -> JaxslotsError:
        return JaxslotsError(
            f"{folder}: cannot read the prepared data ({first_line(error)}); delete the folder to rebuild it"
        )


class Builder(Stored, tfds.core.GeneratorBasedBuilder):
    """TFDS shuffles its examples once and for all."""

    def _generate_examples(self, examples: Iterator[Example]) -> Iterator[tuple[int, Example]]:
        return enumerate(examples)


class OrderedBuilder(Stored, tfds.core.dataset_builder.ShardBasedBuilder):
    """Its examples keep their order, so that `info.metadata` can index them."""

    def _metadata(self) -> tfds.core.MetadataDict:
        return tfds.core.MetadataDict()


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

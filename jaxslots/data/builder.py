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
import numpy as np
import tensorflow_datasets as tfds

from jaxslots import files
from jaxslots.errors import JaxslotsError, check_choice, first_line

Example = Mapping[str, np.ndarray]


class _OfflineInfo(tfds.core.DatasetInfo):
    def initialize_from_bucket(self) -> None:
        """TFDS would look the data set up in its public bucket whenever a new builder is made."""


class Builder(tfds.core.GeneratorBasedBuilder, skip_registration=True):
    """A data set in ArrayRecord files, in a folder named after everything that decides its content."""

    VERSION = tfds.core.Version("1.0.0")

    def __init__(self, data_dir: files.PathLike, identity: Mapping[str, Any]) -> None:
        """`identity` holds every setting, and a digest of every source, that changes the content."""
        described = json.dumps([self.name, str(self.VERSION), identity], sort_keys=True)
        self.fingerprint = hashlib.sha256(described.encode()).hexdigest()[:16]
        config = tfds.core.BuilderConfig(name=self.fingerprint)
        self.BUILDER_CONFIGS = [config]
        with _quiet_absl():
            try:
                super().__init__(data_dir=files.resolve(data_dir), config=config, file_format="array_record")
            except Exception as error:
                raise self._damaged(files.resolve(data_dir) / self.name / self.fingerprint, error) from error

    def features(self) -> dict[str, tfds.features.FeatureConnector]:
        raise NotImplementedError

    def _info(self) -> tfds.core.DatasetInfo:
        features = tfds.features.FeaturesDict(self.features())
        return _OfflineInfo(builder=self, description=self.__doc__, features=features)

    def _generate_examples(self, examples: Iterator[Example]) -> Iterator[tuple[int, Example]]:
        return enumerate(examples)

    def prepare(self) -> None:
        """Builds the data set unless it is there. The folder gets its name only once it is whole."""
        with self._one_at_a_time(), _quiet_absl():
            if self.is_prepared():
                self.info.read_from_directory(self.data_dir)  # Another process may have just built it.
                return
            print(f"Building {self.name} in {self.data_dir}", file=sys.stderr)
            tfds.disable_progress_bar()
            with contextlib.redirect_stdout(None):  # TFDS reports on standard output.
                self.download_and_prepare(
                    download_config=tfds.download.DownloadConfig(try_download_gcs=False)
                )

    @contextlib.contextmanager
    def _one_at_a_time(self) -> Iterator[None]:
        if self.is_prepared() or files.is_remote(self.data_dir):
            yield
            return
        parent = Path(self.data_dir).parent
        parent.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(parent / ".lock"):
            for left_by_a_kill in parent.glob("*incomplete*"):
                shutil.rmtree(left_by_a_kill, ignore_errors=True)
            yield

    def split(self, name: str) -> Sequence[Example]:
        """A split's examples, in an order that TFDS has shuffled once and for all."""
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

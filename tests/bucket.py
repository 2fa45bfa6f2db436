"""Cloud Storage on 127.0.0.1, for gcsfs, TensorStore and ArrayRecord alike."""

import contextlib
import functools
import http.server
import io
import logging
import sys
import threading
from typing import NamedTuple
from urllib.parse import parse_qsl, unquote, urlsplit

from gcp_storage_emulator import exceptions, server, storage
from gcp_storage_emulator.handlers import buckets

NAME = "bucket"

logging.getLogger("gcp_storage_emulator").setLevel(logging.CRITICAL)  # It logs each 404 as an error.


class Request(NamedTuple):
    method: str
    url: str
    span: str | None


class _Handler(server.RequestHandler):
    """Adds what the clients rely on and the emulator lacks: generations, and ranges counted from the end."""

    def _handle(self):
        socket_file, self.wfile = self.wfile, io.BytesIO()
        with self.server.one_at_a_time:
            self.server.requests.append(Request(self.command, unquote(self.path), self.headers["Range"]))
            self._answer()
        answer, self.wfile = self.wfile.getvalue(), socket_file
        socket_file.write(answer)

    do_GET = do_POST = do_PUT = do_PATCH = do_DELETE = _handle

    def _answer(self):
        url = urlsplit(self.path)
        query = dict(parse_qsl(url.query))
        try:
            stored = self.storage.get_file_obj(NAME, query.get("name", unquote(url.path.partition("/o/")[2])))
        except exceptions.NotFound:
            stored = {"generation": "0", "size": "0"}
        self._generation = stored["generation"]
        if (span := self.headers.get("Range", "")).startswith("bytes=-"):
            start = max(int(stored["size"]) - int(span.removeprefix("bytes=-")), 0)
            self.headers.replace_header("Range", f"bytes={start}-")
        if self.server.refusal:
            self._refuse(self.server.refusal)
        elif self.command == "GET" and self._generation == "0":
            server.Router(self).handle("GET")
        elif query.get("ifGenerationMatch", self._generation) != self._generation:
            self._refuse(412)
        elif query.get("ifGenerationNotMatch") == self._generation:
            self._refuse(304)
        else:
            server.Router(self).handle(self.command)

    def _refuse(self, status):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.send_response(status)
        self.send_header("Content-Length", "0")
        self.end_headers()

    def end_headers(self):
        if self.command == "GET" and self._generation != "0":
            self.send_header("x-goog-generation", self._generation)
        super().end_headers()


class _Server(http.server.ThreadingHTTPServer):
    request_queue_size = 256
    refusal = None  # A status with which to answer every request.

    def handle_error(self, request, client_address):
        if not isinstance(sys.exception(), ConnectionError):  # Tests kill their clients.
            super().handle_error(request, client_address)


@contextlib.contextmanager
def emulator(empty_folder):
    """Yields the server. It lists its `requests`, and its `environment` sends clients to it with no credentials."""
    objects = storage.Storage(use_memory_fs=True)
    buckets.create_bucket(NAME, objects)
    with _Server(("127.0.0.1", 0), functools.partial(_Handler, objects)) as service:
        service.requests, service.one_at_a_time = [], threading.Lock()
        threading.Thread(target=service.serve_forever, args=(0.05,), daemon=True).start()
        address = f"127.0.0.1:{service.server_port}"
        urls = ("STORAGE_EMULATOR_HOST", "TENSORSTORE_GCS_HTTP_URL", "CLOUD_STORAGE_EMULATOR_ENDPOINT")
        service.environment = {
            **dict.fromkeys(urls, f"http://{address}"),
            "GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT": "false",  # It asks another service about the bucket.
            "FSSPEC_GCS_TOKEN": "anon",
            "GOOGLE_AUTH_TOKEN_FOR_TESTING": "none",
            "GOOGLE_APPLICATION_CREDENTIALS": str(empty_folder / "absent.json"),
            "CLOUDSDK_CONFIG": str(empty_folder),
            "NO_GCE_CHECK": "true",
            # A client that looked for a metadata server all the same would show among the requests.
            **dict.fromkeys(("GCE_METADATA_HOST", "GCE_METADATA_ROOT", "GCE_METADATA_IP"), address),
            **dict.fromkeys(("no_proxy", "NO_PROXY"), "127.0.0.1"),
        }
        try:
            yield service
        finally:
            service.shutdown()

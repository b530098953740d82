"""An S3 server on loopback, with made-up keys. No search for keys leads anywhere else."""

import contextlib
import logging
import os
import threading
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple


class Request(NamedTuple):
    method: str
    key: str
    query: str
    range: str
    signed: bool


class S3Server:
    """`requests` lists what was asked. `fault(request)` may give a status to answer with."""

    def __init__(self):
        import botocore.session
        from moto.server import DomainDispatcherApplication, create_backend_app
        from werkzeug.serving import make_server

        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self._moto = DomainDispatcherApplication(create_backend_app)
        self.http = make_server("127.0.0.1", 0, self._answer, threaded=True)
        self.address = f"http://127.0.0.1:{self.http.server_port}"
        self.requests, self.fault = [], lambda request: None
        keys = {"aws_access_key_id": "dummy", "aws_secret_access_key": "dummy"}
        self.client = botocore.session.get_session().create_client("s3", "us-east-1", endpoint_url=self.address, **keys)

    def _answer(self, environ, start_response):
        key = environ["PATH_INFO"].lstrip("/").partition("/")[2]
        asked = environ.get("QUERY_STRING", ""), environ.get("HTTP_RANGE", ""), "HTTP_AUTHORIZATION" in environ
        self.requests.append(request := Request(environ["REQUEST_METHOD"], key, *asked))
        if status := self.fault(request):
            start_response(f"{status} Refused", [("Content-Length", "0")])
            return []
        return self._moto(environ, start_response)

    @property
    def environment(self):
        endpoints = ["AWS_ENDPOINT_URL", "AWS_EC2_METADATA_SERVICE_ENDPOINT", "AWS_METADATA_ENDPOINT"]
        return {
            **dict.fromkeys(["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"], "dummy"),
            **dict.fromkeys(["AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "CPL_AWS_CREDENTIALS_FILE"], os.devnull),
            **dict.fromkeys([*endpoints, "CPL_AWS_EC2_API_ROOT_URL"], self.address),
            "AWS_REGION": "us-east-1",
            "AWS_S3_ENDPOINT": self.address.removeprefix("http://"),
            "AWS_HTTPS": "NO",
            "AWS_VIRTUAL_HOSTING": "FALSE",
            "AWS_EC2_METADATA_DISABLED": "true",
        }

    def new_bucket(self):
        self.fault, name = lambda request: None, f"b{uuid.uuid4().hex[:12]}"
        self.client.create_bucket(Bucket=name)
        self.requests.clear()
        return Bucket(self, name)


@dataclass
class Bucket:
    """Filled and read by botocore, and so independently of the store."""

    server: Any
    name: str

    @property
    def url(self):
        return f"s3://{self.name}"

    def upload(self, folder, prefix="", **options):
        for path in filter(Path.is_file, folder.rglob("*")):
            key = prefix + path.relative_to(folder).as_posix()
            self.server.client.put_object(Bucket=self.name, Key=key, Body=path.read_bytes(), **options)
        self.server.requests.clear()

    def keys(self, prefix=""):
        pages = self.server.client.get_paginator("list_objects_v2").paginate(Bucket=self.name, Prefix=prefix)
        return [entry["Key"] for page in pages for entry in page.get("Contents", [])]

    def download(self, prefix, folder):
        for key in self.keys(f"{prefix}/"):
            (path := folder / key.removeprefix(f"{prefix}/")).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(self.server.client.get_object(Bucket=self.name, Key=key)["Body"].read())
        return folder


@contextlib.contextmanager
def s3_server():
    server = S3Server()
    threading.Thread(target=server.http.serve_forever, daemon=True).start()
    try:
        yield server
    finally:
        server.http.shutdown()

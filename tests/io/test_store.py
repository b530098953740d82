"""The store by itself, on a disk and in a bucket."""

import os
import pickle
import socket

import numpy as np
import pytest
import zarr

from demcompare import InputError, RunError
from demcompare.io import store
from demcompare.io.store import answers, buckets, credentials, ranges, transfers


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(answers, "PATIENCE", 0.3)
    monkeypatch.setattr(answers, "FIRST_WAIT", 0.01)
    yield
    ranges.fetched.close()
    transfers.forget_clients()


@pytest.mark.parametrize("place", ["disk", "bucket"])
def test_what_is_put_is_listed_read_copied_and_deleted(tmp_path, bucket, monkeypatch, place):
    monkeypatch.setattr(transfers, "_PIECE", 7)
    monkeypatch.setattr(buckets, "PAGE", 2)
    home = bucket.url if place == "bucket" else str(tmp_path)
    files = {"a b/é#%20[1].tif": b"twenty bytes of text", "empty": b"", "z": b"1"}
    for name, content in files.items():
        store.put(f"{home}/out/{name}", content)
    store.put(f"{home}/out-2/other", b"")
    assert {name: version.size for name, version in store.listing(f"{home}/out").items()} == {
        name: len(content) for name, content in files.items()
    }
    assert {name: store.read(f"{home}/out/{name}") for name in files} == files
    with pytest.raises(FileExistsError):
        store.put(f"{home}/out/z", b"2", only_if_absent=True)
    store.copy(f"{home}/out/z", f"{home}/copy")
    for _ in range(2):
        store.delete(f"{home}/out/z")
    assert store.read(f"{home}/copy") == b"1"
    with pytest.raises(FileNotFoundError):
        store.read(f"{home}/out/z")
    assert store.listing(f"{home}/none") == {}


def test_absent_forbidden_and_no_answer_are_told_apart(bucket):
    for status, kind, code in ((403, InputError, "input-forbidden"), (503, RunError, "no-answer")):
        bucket.server.fault = lambda request, status=status: status
        for action in (store.read, store.listing):
            with pytest.raises(kind) as error:
                action(f"{bucket.url}/dem")
            assert error.value.code == code
    bucket.server.fault = lambda request: None
    for url in (f"{bucket.url}-absent/a", f"{bucket.server.address}/a"):
        with pytest.raises(InputError, match="written"):
            store.put(url, b"1")


def test_a_listing_goes_on_after_a_failure(bucket, monkeypatch):
    monkeypatch.setattr(buckets, "PAGE", 2)
    for name in "abcde":
        store.put(f"{bucket.url}/{name}", b"1")
    statuses = iter([503, None, 500])
    bucket.server.fault = lambda request: next(statuses, None)
    assert list(store.listing(bucket.url)) == list("abcde")


def test_keys_come_from_a_profile_and_a_public_bucket_needs_none(tmp_path, bucket, monkeypatch):
    store.put(f"{bucket.url}/private", b"1")
    bucket.server.client.put_object(Bucket=bucket.name, Key="public", Body=b"2", ACL="public-read")
    bucket.server.fault = lambda request: 403 if request.signed else None
    assert store.read(f"{bucket.url}/public") == b"2"
    bucket.server.fault = lambda request: None
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)
    transfers.forget_clients()
    assert store.read(f"{bucket.url}/public") == b"2"
    with pytest.raises(InputError, match="keys"):
        store.read(f"{bucket.url}/private")
    (tmp_path / "credentials").write_text("[survey]\naws_access_key_id=dummy\naws_secret_access_key=dummy\n")
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "credentials"))
    monkeypatch.setenv("AWS_PROFILE", "survey")
    transfers.forget_clients()
    assert store.read(f"{bucket.url}/private") == b"1"


def test_a_stream_gives_the_bytes_of_one_version_in_any_order(bucket, monkeypatch):
    monkeypatch.setattr(ranges, "_LARGEST_REQUEST", 100_000)
    monkeypatch.setattr(ranges, "_KEPT_BYTES", 300_000)
    rng, url = np.random.default_rng(0), f"{bucket.url}/file"
    store.put(url, content := rng.bytes(1_000_000))
    file = ranges.RemoteFile.at(url)[0]
    bucket.server.requests.clear()
    file.prefetch([range(530_000, 560_000), range(500_000, 529_000)])
    assert file.read(500_000, 560_000) == content[500_000:560_000]
    assert [request.range for request in bucket.server.requests] == ["bytes=500000-559999"]
    with ranges.opened(file, reads_ahead=True) as stream:
        for start, size in rng.integers(0, (1_050_000, 150_000), (12, 2)).tolist():
            assert (stream.seek(start), stream.read(size)) == (start, content[start : start + size])
    store.put(url, content[::-1])
    with pytest.raises(RunError, match="changed"):
        file.read(0, len(content))


@pytest.mark.parametrize(("mark", "requests"), [("an ETag", 1), ("", 2)])
def test_a_worker_keeps_bytes_for_its_next_task_only_under_a_version(monkeypatch, mark, requests):
    file, asked = ranges.RemoteFile("s3://bucket/file", answers.Version(3, mark)), []
    monkeypatch.setattr(
        ranges, "get", lambda *request: asked.append(request) or answers.Part(0, b"abc", file.version, 0)
    )
    monkeypatch.setattr(ranges, "fetched", kept := type(ranges.fetched)())
    kept.outlasts_tasks = True
    for _ in range(2):
        assert file.read(1, 3) == b"bc"
        kept.close()
    assert len(asked) == requests


def test_zarr_is_written_and_read_in_a_bucket(bucket):
    values, url = np.arange(24.0).reshape(4, 6), f"{bucket.url}/a.zarr"
    group = zarr.open_group(pickle.loads(pickle.dumps(store.zarr_store(url, writable=True))), mode="w")
    group.create_array("z", data=values, chunks=(2, 2), shards=(2, 6))
    np.testing.assert_array_equal(
        dict(zarr.open_group(store.zarr_store(url), mode="r").arrays())["z"][1:, 3:], values[1:, 3:]
    )


@pytest.mark.parametrize("requests_missed", [1, 2])
def test_a_gateway_that_answers_404_while_its_store_restarts_makes_no_void(bucket, requests_missed):
    for key in ("zarr.json", "c/1"):
        store.put(f"{bucket.url}/a.zarr/{key}", b"1")
    files = store.zarr_store(f"{bucket.url}/a.zarr")
    with files.reading_metadata():
        files.content("zarr.json")
    assert files.content("c/0") is None
    statuses = iter([404] * requests_missed)
    bucket.server.fault = lambda request: next(statuses, None)
    if requests_missed > 1:
        # A thread that fetches ahead tells nobody of this, and the reader asks again.
        with pytest.raises(RunError, match="gone"):
            files.content("c/1")
    assert files.content("c/1") == b"1"


@pytest.fixture
def no_logins(tmp_path, monkeypatch):
    """Nor may the certificates for S3 be read for another cloud."""
    for name in [name for name in os.environ if name.startswith(("AZURE_", "GOOGLE_", "GCE_", "IDENTITY_"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("AWS_CA_BUNDLE", str(tmp_path / "only-for-s3.pem"))


@pytest.mark.usefixtures("no_logins")
@pytest.mark.parametrize(
    ("said", "endpoint"),
    [
        ("BlobEndpoint=https://survey.blob.invalid/;SharedAccessSignature=sig=a", "https://survey.blob.invalid"),
        ("BlobEndpoint=http://127.0.0.1:1/survey;SharedAccessSignature=sig=a", "http://127.0.0.1:1/survey"),
        ("AccountName=survey;AccountKey=YQ==;EndpointSuffix=core.invalid", "https://survey.blob.core.invalid"),
    ],
)
def test_a_connection_string_gives_the_account_and_its_address(monkeypatch, said, endpoint):
    monkeypatch.setenv("AZURE_STORAGE_CONNECTION_STRING", said)
    signing, _ = credentials.clients_for("az://dems")
    assert (signing.config["account_name"], signing.config["endpoint"]) == ("survey", endpoint)


@pytest.mark.skipif(os.name == "nt", reason="The stand-in for az is a shell script")
@pytest.mark.usefixtures("no_logins")
@pytest.mark.parametrize(("status", "clients"), [(0, 2), (1, 1)])
def test_a_lapsed_login_of_az_leaves_public_containers_readable(tmp_path, monkeypatch, status, clients):
    store.put(str(tmp_path / ".azure/azureProfile.json"), b"{}")
    store.put(str(tmp_path / "az"), f"#!/bin/sh\nexit {status}".encode())
    (tmp_path / "az").chmod(0o700)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert len(credentials.clients_for("abfss://dems@survey.invalid")) == clients


@pytest.mark.usefixtures("no_logins")
def test_a_message_names_the_container_and_why_no_answer_came(monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("AZURE_STORAGE_ENDPOINT", address := f"127.0.0.1:{closed.getsockname()[1]}")
        monkeypatch.setenv("STORAGE_EMULATOR_HOST", address)
        monkeypatch.setenv("GS_NO_SIGN_REQUEST", "YES")
        for url in ("abfss://dems@survey.invalid/a", "gs://dems/a"):
            with pytest.raises(RunError, match=f"{url} .*refused"):
                store.read(url)


def test_an_empty_object_is_copied_without_asking_for_its_first_byte(bucket):
    store.put(f"{bucket.url}/empty", b"")
    bucket.server.fault = lambda request: 500 if request.range else None
    store.copy(f"{bucket.url}/empty", f"{bucket.url}/copy")
    assert bucket.keys() == ["copy", "empty"]

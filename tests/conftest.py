import os
import signal
import threading
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests import buckets

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# No test may look for cloud credentials, or go through a proxy.
os.environ.update(
    AWS_NO_SIGN_REQUEST="YES", AWS_EC2_METADATA_DISABLED="true", CPL_MACHINE_IS_GCE="NO", PROJ_NETWORK="OFF"
)
os.environ.update(no_proxy="127.0.0.1,localhost", NO_PROXY="127.0.0.1,localhost", SE_OFFLINE="true")
# As the command does. The matrices are small, and idle threads would spin on the cores of the other tests.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# A shell starts a background job with SIGINT ignored, and some tests interrupt runs.
if threading.current_thread() is threading.main_thread():
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def s3_server():
    with buckets.s3_server() as server:
        yield server


@pytest.fixture
def bucket(s3_server, monkeypatch):
    """A new, empty bucket, which the environment points to."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in s3_server.environment.items():
        monkeypatch.setenv(name, value)
    return s3_server.new_bucket()


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("DEMCOMPARE_TEST_DATA")
    if not folder:
        pytest.skip("DEMCOMPARE_TEST_DATA does not name the folder of real elevation data")
    return Path(folder)


@pytest.fixture(scope="module")
def browser():
    from benchmarks.browser import chromium, is_installed

    if not is_installed():
        pytest.skip("chromium and chromedriver are not installed")
    with chromium() as driver:
        yield driver

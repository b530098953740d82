import pytest

from tests.report.results import RESULTS


@pytest.fixture(scope="session")
def made(tmp_path_factory):
    folders = {}

    def make(name):
        if name not in folders:
            folders[name] = tmp_path_factory.mktemp("report")
            RESULTS[name](folders[name])
        return folders[name]

    return make

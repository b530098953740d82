import os

import pytest

from demcompare.io.rasters.chunk_cache import ChunkCache
from tests.deliveries import Delivery


@pytest.fixture
def delivery(tmp_path):
    return Delivery(tmp_path)


@pytest.fixture
def decoded(monkeypatch):
    """The names of the files of which cells are read."""
    names, fetch = set(), ChunkCache._fetch

    def noting(cache, tile, window):
        names.add(os.path.basename(tile.name))
        return fetch(cache, tile, window)

    monkeypatch.setattr(ChunkCache, "_fetch", noting)
    return names

"""What every stored result has."""

from __future__ import annotations

import contextlib
import hashlib
import html
import json
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from pydantic import Field, PrivateAttr

from demcompare.errors import InputError, one_line
from demcompare.io.manifest import METRICS
from demcompare.io.output import files, places
from demcompare.io.process_settings import opening_inputs
from demcompare.io.versions import digest, watching
from demcompare.moved import forwarding
from demcompare.records import Notice, Record
from demcompare.results.drawing import Drawing
from demcompare.results.features import FeatureTable, as_dataset, tables_of
from demcompare.results.folder import CORRECTION, DRAWING, STATEMENT, owning
from demcompare.results.origin import Origin, Reopened
from demcompare.results.own_rows import with_own_rows
from demcompare.version import __version__

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from geopandas import GeoDataFrame

    from demcompare.align.layers import OpenedLayer
    from demcompare.io.rasters.mosaic import Mosaic

FORMAT = 3
"""The newest format. A result has that of its correction, of which earlier releases would drop a part."""


@dataclass
class StoredFolder:
    """Where a result was written or loaded from. A later run may have taken that folder over."""

    path: Path | str | None = field(default=None, compare=False)
    """Text is a URL."""
    digest: str = field(default="", compare=False)
    """The SHA-256 of its metrics.json."""

    @classmethod
    def named(cls, folder: str, digest: str) -> StoredFolder:
        return cls(folder if places.is_remote(folder) else Path(folder).absolute(), digest)

    @classmethod
    def at(cls, folder: Path | str) -> StoredFolder:
        return cls.named(str(folder), stored) if (stored := _digest(folder)) else cls()

    def place_of(self, name: str) -> str | None:
        """The path or the URL of a file of the folder, if that still belongs to this result."""
        is_own = self.path is not None and _digest(self.path) == self.digest
        return places.joined(str(self.path), name) if is_own else None

    @contextlib.contextmanager
    def file(self, name: str) -> Iterator[Path | None]:
        """A file of the folder on this machine's disk, if it is there and still belongs to this result."""
        if self.path is None:
            yield None
            return
        with places.local_copy(places.joined(str(self.path), name)) as path:
            yield path if path and _digest(self.path) == self.digest else None


def _digest(folder: Path | str) -> str:
    metrics = places.read(places.joined(str(folder), METRICS))
    return "" if metrics is None else hashlib.sha256(metrics).hexdigest()


@dataclass
class HeldFeatures:
    tables: dict[str, FeatureTable] = field(default_factory=dict, compare=False)
    statement: str = field(default="", compare=False)
    """The page to sign, as its run made it."""
    frames: Mapping[str, Any] | None = field(default=None, compare=False)
    """The user's own, by the tables that follow from them."""


class Result(Record):
    """What every result that can be saved in a folder has in common."""

    format: int = 1
    version: str = __version__
    command: str
    unit: str = "m"
    settings: dict[str, Any]
    warnings: list[Notice]
    input_versions: list[str] = Field(default_factory=list, repr=False)
    """A digest for each input, of its files' names, sizes and times."""

    _origin: Origin = PrivateAttr(default_factory=Origin)
    _drawing: Drawing = PrivateAttr(default_factory=Drawing)
    _folder: StoredFolder = PrivateAttr(default_factory=StoredFolder)
    _held: HeldFeatures = PrivateAttr(default_factory=HeldFeatures)
    _LAYERS: ClassVar[tuple[str, ...]] = ()
    """The names of its features, the main one first. Each is stored as a GeoPackage of that name."""
    _MAIN_TABLE: ClassVar[tuple[str, str] | None] = None
    """The main table's name among `tables`, and the name of the column that labels its rows."""

    def tables(self) -> dict[str, pd.DataFrame]:
        """Each list in the result as a pandas table, by name.

        Examples
        --------
        >>> demcompare.compare("dem.tif", "reference.tif").tables()["slope_classes"].plot("mean_tan", "nmad")
        """
        return tables_of(self.to_dict())

    def to_geopandas(self, name: str | None = None) -> GeoDataFrame:
        """A part of the result that has a place, as a data frame with geometry.

        Parameters
        ----------
        name : str, optional
            Such as "tiles", "findings", "residuals", "zones" or "worst_areas". Default: the main one.

        Returns
        -------
        geopandas.GeoDataFrame
            Zones, residuals and buildings keep the index and the columns of a data frame that they were given as.

        Examples
        --------
        >>> tiles = demcompare.accept("tiles/").to_geopandas("tiles")
        >>> tiles[tiles.verdict == "rejected"].plot()
        """
        if (name := name or next(iter(self._LAYERS), "")) not in self._LAYERS:
            known = f"It may have: {', '.join(self._LAYERS)}" if self._LAYERS else "Use tables()"
            raise InputError(f"A result of {self.command} has no features named {name!r}. {known}.")
        if (features := self._features(name)) is None:
            raise InputError(
                f"This result holds no {name}, and no folder of its own has {name}.gpkg. Run it with output, and "
                "with the option that makes them."
            )
        table, frame = features.to_geopandas(), (self._held.frames or {}).get(name)
        return table if frame is None else with_own_rows(name, table, frame)

    def to_xarray(self) -> xr.Dataset:
        """The main table as a Dataset, with a variable for each figure.

        Examples
        --------
        >>> demcompare.change("later.tif", "earlier.tif", zones="zones.gpkg").to_xarray().volume.sum()
        """
        if (table := self._main_table()) is None:
            raise InputError(f"This result of {self.command} has no table of figures. Use to_dict().")
        return as_dataset(table).assign_attrs(self._attributes)

    def to_rasters(self) -> xr.Dataset:
        """The rasters that the run writes, as a lazy Dataset. They are made from its inputs, and need no output folder.

        A loaded or unpickled result opens its files again, and refuses any that have changed since the run. Inputs that
        were arrays or data frames are known only to the result that the run returned.

        Returns
        -------
        xarray.Dataset
            `dh` of compare; `dh` and `sigma` of change; `corrected` of correct; `dtm` of ground; `rate`, `rate_se` and
            `count` of series.

        Examples
        --------
        >>> rasters = demcompare.change("later.tif", "earlier.tif", zones="zones.gpkg").to_rasters()
        >>> significant = rasters.dh.where(abs(rasters.dh) > 1.96 * rasters.sigma)
        """
        with opening_inputs():
            return self._rasters().assign_attrs({key: text for key, text in self._attributes.items() if text})

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the result to a folder, on a disk or in a bucket, whole or not at all. `demcompare.load` reads it.

        Examples
        --------
        >>> demcompare.compare("dem.tif", "reference.tif").save("out")
        """
        with watching(), owning(folder) as outputs:
            assert outputs.staging is not None
            self._write(outputs.staging)

    @property
    def _attributes(self) -> dict[str, str]:
        return {"source": f"demcompare {self.version} {self.command}", "sign": getattr(self, "sign", "")}

    def _rasters(self) -> xr.Dataset:
        raise InputError(f"A result of {self.command} has no rasters. Use to_xarray() or to_geopandas().")

    def _reopened(self) -> Reopened:
        """Call it within `opening_inputs`."""
        raise InputError(f"A result of {self.command} has no models on one grid.")

    def _changed(self, inputs: Iterable[Mosaic | OpenedLayer]) -> list[str]:
        """The names of those whose files are not as the run read them. Earlier releases stored no versions."""
        files = [opened for opened in inputs if opened.paths and self.input_versions]
        return [opened.name for opened in files if digest(opened.paths) not in self.input_versions]

    def _refuse_changed(self, inputs: Iterable[Mosaic | OpenedLayer]) -> None:
        if names := self._changed(inputs):
            raise InputError(
                f"{' and '.join(names)} changed since the run, so the rasters would not be those of this result. Run "
                "it again, or open the rasters that it wrote.",
                code="input-changed",
            )

    def _main_table(self) -> pd.DataFrame | None:
        table = self.tables().get(self._MAIN_TABLE[0]) if self._MAIN_TABLE else None
        return None if table is None or self._MAIN_TABLE is None else table.set_index(self._MAIN_TABLE[1])

    def _features(self, name: str) -> FeatureTable | None:
        if name not in self._held.tables:
            with self._folder.file(f"{name}.gpkg") as path:
                self._held.tables |= {name: FeatureTable.read(path)} if path else {}
        return self._held.tables.get(name)

    def _write(self, folder: Path) -> str:
        """Writes the result's files into the folder, and gives the digest of metrics.json."""
        if self._held.statement:
            files.write_text(folder / STATEMENT, self._held.statement)
        layers = [f"{layer}.{kind}" for layer in self._LAYERS for kind in ("gpkg", "csv")]
        for name in [*layers, STATEMENT] if self.settings.get("standard") else layers:
            if not (folder / name).exists():
                with self._folder.file(name) as stored:
                    if stored:
                        shutil.copyfile(stored, folder / name)
        self._write_extras(folder)
        if isinstance(correction := getattr(self, "correction", None), Record):
            files.write_text(folder / CORRECTION, json.dumps(correction.to_dict(), indent=1) + "\n")
        if self._drawing.arrays:
            self._drawing.write(folder / DRAWING)
        files.write_text(folder / METRICS, self.to_json())
        return _digest(folder)

    def _write_extras(self, folder: Path) -> None:
        """Writes parts of the result as files for other programs."""

    def _opened_in(self, folder: str) -> None:
        """Take up what was stored beside metrics.json."""
        self._folder = StoredFolder.at(folder)
        with places.local_copy(places.joined(folder, DRAWING)) as path:
            self._drawing = Drawing.read(path) if path else self._drawing

    def _in_brief(self) -> str:
        """The one line that `str` and `repr` show: what a user would ask first."""
        return self.command

    def __str__(self) -> str:
        codes = ", ".join(dict.fromkeys(notice.code for notice in self.warnings))
        return one_line(self._in_brief()) + (f"; warnings: {codes}" if codes else "")

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self}>"

    def _repr_html_(self) -> str:
        table, text = self._main_table(), html.escape
        shown = "" if table is None else table.iloc[:, :8].to_html(na_rep="", max_rows=20, float_format=_number)
        notes = "".join(f"<li><b>{text(note.code)}</b>: {text(note.message)}</li>" for note in self.warnings[:10])
        methods = ["tables"] + ([] if table is None else ["to_xarray"]) + (["to_geopandas"] if self._LAYERS else [])
        return (
            f"<p><b>{type(self).__name__}</b>: {text(str(self))}</p><ul>{notes}</ul>{shown}"
            f"<details><summary>Attributes</summary>{', '.join(type(self).model_fields)}</details>"
            f"<p>More from {', '.join(f'<code>.{method}()</code>' for method in methods)}</p>"
        )


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1e4 or value.is_integer() else f"{value:.4g}"


__getattr__ = forwarding(dict.fromkeys(("GridDescription", "InputDescription"), "inputs.descriptions"))

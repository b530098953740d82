"""What the result says, in the terminal and on the page."""

from demcompare.report.terminal import Parts, facts, fixed, grid_in_words, synopsis
from demcompare.workflows.info.result import Info, PointsInfo


@synopsis.register
def _synopsis(result: Info) -> Parts:
    sample = result.sample
    tags = ", ".join(f"{tag:g}" for tag in result.nodata) or "no tag"
    tags = "; ".join([tags, *result.void_masks])
    return facts(
        [
            ("Input", result.path),
            ("Tiles", f"{result.tiles:,}, with {result.cells_in_tiles:,} cells on {result.lattices} lattice(s)"),
            ("Grid", grid_in_words(result.grid)),
            ("CRS", ", ".join(result.coordinate_systems) or "none"),
            ("Bounds", ", ".join(f"{edge:.10g}" for edge in result.grid.bounds)),
            ("Frame", (result.frame or "none") + (f", epoch {result.epoch:g}" if result.epoch else "")),
            ("Vertical datum", result.vertical_datum or "not declared"),
            ("Unit", "; ".join([result.unit, *result.conversions])),
            ("Stored as", ", ".join(result.data_types)),
            ("Voids", f"{tags}; NaN" + ("; untagged ones are found" if result.finds_untagged_voids else "")),
            ("Sample", f"{sample.cells:,} cells, {sample.voids:,} void, {sample.untagged_voids:,} of those untagged"),
            ("Sampled heights", f"{fixed(sample.min)} to {fixed(sample.max)} m, median {fixed(sample.median)}"),
        ]
    )


@synopsis.register
def _of_points(result: PointsInfo) -> Parts:
    sample = result.sample
    return facts(
        [
            ("Input", result.path),
            ("Points", f"{result.records:,}" if result.records else f"{sample.cells:,} in the first batch"),
            ("Columns", result.columns),
            ("CRS", result.crs or "none, so the DEM's"),
            ("Vertical datum", result.vertical_datum or "not declared"),
            ("Unit", result.unit),
            ("Sample", f"{sample.cells:,} points, {sample.voids:,} without a height"),
            ("Sampled bounds", ", ".join("-" if edge is None else f"{edge:.10g}" for edge in result.bounds)),
            ("Sampled heights", f"{fixed(sample.min)} to {fixed(sample.max)} m, median {fixed(sample.median)}"),
        ]
    )

"""What rasters and points share: rules, standards, intervals, warnings and the verdict."""

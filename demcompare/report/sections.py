"""The sections of a page, in their order. One with any other title comes before these."""

SUMMARY = "Summary"
"""It has no heading, and stands before all others."""
MAPS = "Maps"
DISTRIBUTION = "Distribution of the errors"
TERRAIN = "Slope, aspect and class"
TRENDS = "Shifts and systematic errors"
GROSS = "Gross errors"
DETAIL = "Relative accuracy and detail"
CLOSEUPS = "Close-ups"
TESTS = "Tests"
ZONES, ERROR_MODEL = "Zones", "Stable ground and its errors"
CRITERIA = "Criteria"
SECTIONS = (
    MAPS,
    ZONES,
    ERROR_MODEL,
    CRITERIA,
    DISTRIBUTION,
    TERRAIN,
    TRENDS,
    GROSS,
    DETAIL,
    CLOSEUPS,
    TESTS,
    "Inputs and settings",
)

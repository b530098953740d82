"""The sections of a page, in their order."""

SUMMARY = "Summary"
"""It has no heading, and stands before all others."""
BESIDE_THE_MAP = "Beside the map"
"""It has no heading either, and follows the opening's findings."""
GOES_BACK, FAULTS, NOTES, TILES = (
    "What goes back",
    "Close-ups of the faults",
    "Notes, which reject nothing",
    "All tiles",
)
WORTH_A_LOOK = "Close-ups of the likeliest notes"
REVIEW, ROUNDS = "Decisions of the review", "Rounds"
RULES, MAPS, POINTS = "Rules", "Maps and the worst areas", "The worst checkpoints, and any by its name"
DISTRIBUTION = "Distribution of the errors"
TERRAIN = "Slope, aspect and class"
TRENDS = "Shifts and systematic errors"
GROSS = "Gross errors"
DETAIL = "Relative accuracy and detail"
CLOSEUPS = "Close-ups"
TESTS = "Tests and standards"
ZONES, SITES, ERROR_MODEL = "Zones", "Sites", "Stable ground and its errors"
SURVEYS = "Surveys and their fit"
CRITERIA = "Criteria"
RUN = "Inputs, and how to repeat the run"
SECTIONS = (
    GOES_BACK, FAULTS, REVIEW, ROUNDS, RULES, ZONES, SITES, SURVEYS, "More findings", WORTH_A_LOOK, NOTES, TILES,
    POINTS, MAPS, ERROR_MODEL, CRITERIA, DISTRIBUTION, TERRAIN, TRENDS, GROSS, DETAIL, CLOSEUPS, TESTS, "", RUN,
)  # fmt: skip
"""One with any other title stands in the place of the empty one."""
OPEN = (GOES_BACK, REVIEW, ZONES, SITES)
"""The others open on demand."""

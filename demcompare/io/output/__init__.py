"""Writers, none of which damages an earlier file if it fails."""

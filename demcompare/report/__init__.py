"""The page, and the pieces that workflows build theirs from. It knows no workflow."""

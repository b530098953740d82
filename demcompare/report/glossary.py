"""The terms of the trade. A page explains each in the part where it first appears."""

import re

_TERMS = {
    "DEM": "digital elevation model: a grid of heights",
    "DSM": "a model of the surface, with trees and buildings",
    "DTM": "a model of the bare earth",
    "dh": "the difference in height at one cell or point",
    "Median": "the middle value: half lie above it",
    "NMAD": "the typical scatter of the errors, which a few wild ones do not change",
    "MAD": "the median distance of the errors from their median; NMAD is 1.4826 times it",
    "RMSE": "root mean square error: offset and scatter in one figure, which wild errors raise",
    "Std": "standard deviation: the scatter about the mean",
    "MAE": "the mean size of the errors",
    "AVD": "the mean distance of the errors from their mean",
    "LE50": "the size that half of the errors stay within",
    "LE68": "the size that 68.3% of the errors stay within",
    "LE90": "the size that 90% of the errors stay within",
    "LE95": "the size that 95% of the errors stay within",
    "CE95": "the distance that 95% of the buildings stay within",
    "95% interval": "the range that holds the true figure 19 times in 20",
    "Standard error": "how far an estimate is likely to be off by chance",
    "Coverage": "the share of the expected area that has a height",
    "Checkpoint": "a surveyed point whose height is trusted",
    "Gross error": "one far larger than the rest, such as a blunder or a tree",
    "Void": "an area with no heights",
    "Seam": "the edge between two tiles, where their heights should join",
    "Spike": "a single cell far above or below all its neighbours",
    "Quantile": "the value that a given share lies under",
    "Aspect": "the direction that a slope faces",
    "Skewness": "how lopsided the errors are; 0 if they are symmetric",
    "Kurtosis": "how heavy their tails are; 0 for normal errors",
    "Gauss": "the normal distribution, or bell curve",
    "Laplace": "a distribution with a sharper peak and heavier tails than the normal one",
    "Bootstrap": "drawing from the errors again and again, to see how much a figure varies",
    "SZ": "the standard deviation of the height errors",
    "RSZ": "the scatter of one cell's error against that of another nearby",
    "Sigma": "the scatter that the errors are expected to have",
    "Variogram": "how unlike the errors of two cells are, by their distance",
    "Stable ground": "ground that is taken not to have changed",
    "Friedman": "a test of whether chance could explain the ranks",
    "Roughness": "how much the slope varies among neighbouring cells",
    "Power": "the chance that a test passes a DEM with a given accuracy",
    "NSSDA": "the United States' National Standard for Spatial Data Accuracy",
    "ASPRS": "the American Society for Photogrammetry and Remote Sensing, whose standard has accuracy classes",
    "USGS": "the United States Geological Survey, whose lidar specification has quality levels",
    "NVA": "vertical accuracy on open ground",
    "VVA": "vertical accuracy under vegetation",
    "CRS": "coordinate reference system",
}
_PATTERNS = {
    term: re.compile(rf"(?<![\w/-]){term if term[:2].isupper() else f'(?i:{term})'}s?(?![\w-]|\.\w)") for term in _TERMS
}


class Glossary:
    def __init__(self) -> None:
        self._left = dict(_TERMS)

    def first_in(self, markup: str) -> list[tuple[str, str]]:
        """The terms that this part of the page is the first to use, in its order, with their meanings."""
        text = " ".join(dict.fromkeys(re.sub(r"<[^>]*>", "\n", markup).splitlines()))
        places = {term: match.start() for term in self._left if (match := _PATTERNS[term].search(text))}
        return [(term, self._left.pop(term)) for term in sorted(places, key=places.__getitem__)]

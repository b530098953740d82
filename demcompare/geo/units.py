"""Units of height."""

import re

METRES = {"m": 1.0, "dm": 0.1, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": 0.3048, "us-ft": 1200 / 3937}

_SPELLINGS = {
    "m": "m metre metres meter meters masl mamsl",
    "dm": "dm decimetre decimetres decimeter decimeters",
    "cm": "cm centimetre centimetres centimeter centimeters",
    "mm": "mm millimetre millimetres millimeter millimeters",
    "km": "km kilometre kilometres kilometer kilometers",
    "ft": "ft ift intft foot feet internationalfoot internationalfeet intlfoot footinternational",
    "us-ft": "usft sft usf ussft ftus usfoot usfeet footus feetus ussurveyfoot ussurveyfeet "
    "surveyfoot surveyfeet ussurveyft",
}


def unit_named(text: str) -> str | None:
    """The short name of a unit however it is spelled, also in "metres above sea level"."""
    words = re.findall(r"[a-z]+", text.lower())
    for phrase in ("".join(words), "".join(words[: words.index("above")]) if "above" in words else ""):
        for name, spellings in _SPELLINGS.items():
            if phrase in spellings.split():
                return name
    return None

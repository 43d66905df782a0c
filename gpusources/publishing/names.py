"""Names after the IAU's rules: an acronym, and J2000 coordinates that are truncated, never rounded."""

import re
from collections import Counter
from string import ascii_lowercase

import numpy as np

from gpusources.errors import InputError


def checked_prefix(prefix: str) -> str:
    if not isinstance(prefix, str) or not re.fullmatch(r"[!-~]{1,24}", prefix):
        raise InputError(f"--prefix {prefix!r} cannot start a name. Give 1 to 24 ASCII signs with no space, like HGBS.")
    return prefix


def iau_name(prefix: str, ra: float, dec: float) -> str:
    """From degrees. The small terms keep a coordinate that is whole from falling a step by rounding."""
    tenths, arcsec = int(ra * 2400 + 1e-7) % 864_000, int(abs(dec) * 3600 + 1e-7)
    time = f"{tenths // 36_000:02d}{tenths // 600 % 60:02d}{tenths // 10 % 60:02d}.{tenths % 10}"
    return f"{prefix}_J{time}{'-' if dec < 0 else '+'}{arcsec // 3600:02d}{arcsec // 60 % 60:02d}{arcsec % 60:02d}"


def iau_names(prefix: str, ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
    """Sources that would share a name get the letters a, b and so on, in the order of the rows."""
    names = [iau_name(prefix, *place) for place in zip(ra.tolist(), dec.tolist(), strict=True)]
    counts, seen = Counter(names), Counter[str]()
    for row, name in enumerate(names):
        if counts[name] > 1:
            rounds, letter = divmod(seen[name], len(ascii_lowercase))
            names[row] += "z" * rounds + ascii_lowercase[letter]
            seen[name] += 1
    return np.array(names, str)

"""Names after the IAU's rules: an acronym, and J2000 coordinates that are truncated, never rounded."""

import math
import re
from collections import Counter
from string import ascii_lowercase

import numpy as np

from gpusources.errors import InputError

#: Arcsec. The last digit of a usual name, a tenth of a second of time, is at most this.
USUAL_STEP = 1.5


def checked_prefix(prefix: str) -> str:
    """Return a prefix that is an acronym by the IAU's rules."""
    if not isinstance(prefix, str) or not re.fullmatch(r"[A-Za-z0-9]{3,24}", prefix) or prefix.isdigit():
        raise InputError(f"--prefix {prefix!r} breaks the IAU's rules. Give 3 to 24 letters and digits, like HGBS.")
    return prefix


def iau_name(prefix: str, ra: float, dec: float, more: int) -> str:
    """Return the name of a position in degrees, with `more` digits than usual in each coordinate."""
    # The small terms keep a coordinate that is whole from falling a step by rounding.
    seconds, of_second = divmod(int(ra * 2400 * 10**more + 1e-7 * 10**more), 10 ** (more + 1))
    arcsec, of_arcsec = divmod(int(abs(dec) * 3600 * 10**more + 1e-7 * 10**more), 10**more)
    time = f"{seconds // 3600 % 24:02d}{seconds // 60 % 60:02d}{seconds % 60:02d}.{of_second:0{more + 1}d}"
    angle = f"{arcsec // 3600:02d}{arcsec // 60 % 60:02d}{arcsec % 60:02d}" + f".{of_arcsec:0{more}d}" * (more > 0)
    return f"{prefix}_J{time}{'-' if dec < 0 else '+'}{angle}"


def iau_names(prefix: str, ra: np.ndarray, dec: np.ndarray, beam: float) -> np.ndarray:
    """Return names whose last digits are within the finest `beam`, in arcsec.

    Sources that would share a name get the letters a, b and so on, in the order of the rows.
    """
    more = max(math.ceil(math.log10(USUAL_STEP / beam)), 0)
    names = [iau_name(prefix, *place, more) for place in zip(ra.tolist(), dec.tolist(), strict=True)]
    counts, seen = Counter(names), Counter[str]()
    for row, name in enumerate(names):
        if counts[name] > 1:
            rounds, letter = divmod(seen[name], len(ascii_lowercase))
            names[row] += "z" * rounds + ascii_lowercase[letter]
            seen[name] += 1
    return np.array(names, str)

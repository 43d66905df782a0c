"""Model sources of many profiles, put into a map. Lengths are in pixels."""

import numpy as np
from scipy import fft, ndimage

from gpusources.sky.constants import FWHM_PER_SIGMA
from training.backgrounds import Background, diffracted, filtered, passed

#: Square beams for each core. A made-up map has fewer cores, as most peaks of noise or of cirrus are no source.
IN_REAL_MAPS, IN_MADE_UP_MAPS = 120, 280
LARGEST = 5.8  # beams, before the beam
RADII = np.linspace(0, 8, 500)
#: The shares of the cores that have a close companion, that have a point within them, and that are very bright.
PAIRED, PROTOSTELLAR, VERY_BRIGHT = 0.14, 0.06, 0.05


def _profile(rng: np.random.Generator) -> np.ndarray:
    """Return a profile on the RADII: a sphere with a flat centre, a Gaussian, a power law, a cusp or an even disc."""
    kind = rng.choice(["sphere", "gaussian", "power", "cusp", "disc"], p=[0.52, 0.25, 0.14, 0.05, 0.04])
    if kind == "sphere":
        flat = np.hypot(RADII, np.exp(rng.uniform(np.log(0.15), np.log(2))))
        return np.arctan(np.sqrt(np.maximum(1 - RADII**2, 0)) / flat) / flat
    if kind == "power":
        return (1 + RADII**2) ** -rng.uniform(1.1, 2.5)
    return np.exp(-(RADII ** {"gaussian": 2, "cusp": 1.2, "disc": 12}[str(kind)]))


def _source(rng: np.random.Generator, size: float, offset: complex, background: Background) -> np.ndarray:
    """Return a square image of unit peak: a source of this FWHM, a little long and lumpy, under the map's beam."""
    beam = background.beam_size
    side = fft.next_fast_len(int(5 * size + (14 if background.has_rings else 4.5) * np.sqrt(beam.max()))) | 1
    steps = np.arange(side) - side // 2
    places = steps + 1j * steps[:, None]
    turned, stretch = places * np.exp(1j * rng.uniform(0, np.pi)), np.sqrt(rng.triangular(1, 1, 2.3))
    turned = turned.real / stretch + 1j * turned.imag * stretch
    orders = np.array([1, 3, 4])[:, None, None]
    lumps = np.cos(orders * np.angle(turned) + rng.uniform(0, 2 * np.pi, (3, 1, 1))) * rng.normal(size=(3, 1, 1))
    profile = _profile(rng)
    radius = abs(turned) * np.exp(rng.uniform(0, 0.09) * lumps.sum(axis=0)) / (size / 2)
    body = np.interp(radius * RADII[np.argmax(profile < profile[0] / 2)], RADII, profile, right=0)
    body *= np.clip(4 * (1 - abs(places) / (side / 2)), 0, 1)
    if rng.random() < PROTOSTELLAR:
        body[side // 2, side // 2] += body.sum() * rng.uniform(0.05, 0.6)
    phases = np.exp(-2j * np.pi * (fft.rfftfreq(side) * offset.real + fft.fftfreq(side)[:, None] * offset.imag))
    gains = diffracted(rng, side, background.beam) if background.has_rings else passed(body.shape, beam)
    seen = filtered(body, gains * phases)
    seen *= np.clip(6 * (1 - abs(places) / (side / 2)), 0, 1)
    return seen / seen.max()


def _scatter(image: np.ndarray, valid: np.ndarray, fwhm: float) -> np.ndarray:
    """Return, at every fourth pixel, the robust scatter of a map round there, at the scale of a source."""
    fine, coarse = (ndimage.gaussian_filter(image, share * fwhm / FWHM_PER_SIGMA) for share in (0.25, 2))
    logs, weight = np.log(abs(fine - coarse)[::4, ::4] + 1e-12), valid[::4, ::4].astype(float)
    total, count = (ndimage.gaussian_filter(values, 0.75 * fwhm) for values in (logs * weight, weight))
    return 1.9 * np.exp(total / np.maximum(count, 1e-9))


def with_cores(rng: np.random.Generator, background: Background) -> tuple[np.ndarray, np.ndarray]:
    """Return a map with model sources in it, and their rows (x, y, FWHM with the beam).

    They are commoner where the map is bright. Most are 2 to 30 times the scatter round them.
    """
    valid, beam = np.isfinite(background.image), background.beam
    image = np.where(valid, background.image, np.nanmedian(background.image))
    inner = ndimage.binary_erosion(valid, iterations=int(1.5 * beam))
    low, high = np.percentile(image[inner], (1, 98))
    chance = (inner * (np.clip((image - low) / (high - low), 0, 1) + 0.2)).ravel().astype(float)
    count = int(inner.sum() / beam**2 / (IN_REAL_MAPS if background.is_real else IN_MADE_UP_MAPS))
    scatters = [_scatter(image, valid, beam * 2**octave) for octave in range(4)]
    margin = int(30 * beam) + 8
    added, rows = np.pad(np.zeros(image.shape, np.float32), margin), np.empty((0, 3))

    def add(place: complex, size: float, contrast: float) -> float:
        """Add a source, and return its FWHM."""
        nonlocal rows
        x, y = round(place.real), round(place.imag)
        seen = _source(rng, size, place - complex(x, y), background)
        fwhm = 2 * np.sqrt((seen > 0.5).sum() / np.pi)
        top, left = margin + y - len(seen) // 2, margin + x - len(seen) // 2
        scatter = scatters[int(np.clip(round(np.log2(fwhm / beam)), 0, 3))][y // 4, x // 4]
        added[top : top + len(seen), left : left + len(seen)] += contrast * scatter * seen
        rows = np.vstack([rows, [place.real, place.imag, fwhm]])
        return fwhm

    def is_free(place: complex, size: float, gap: float) -> bool:
        """Return whether a source fits at a place, `gap` times their mean FWHM from every other."""
        apart = abs(rows[:, 0] + 1j * rows[:, 1] - place) > gap * (rows[:, 2] + np.hypot(size, beam)) / 2
        inside = 0 <= place.real < image.shape[1] - 1 and 0 <= place.imag < image.shape[0] - 1
        return inside and bool(apart.all() and inner[round(place.imag), round(place.real)])

    for y, x in zip(
        *np.divmod(rng.choice(chance.size, 3 * count, p=chance / chance.sum()), image.shape[1]), strict=True
    ):
        place = complex(x, y) + complex(*rng.uniform(-0.5, 0.5, 2))
        size = beam * np.exp(rng.uniform(np.log(0.4), np.log(LARGEST)))
        if len(rows) >= count or not is_free(place, size, 1.3):
            continue
        is_paired, contrast = rng.random() < PAIRED, 2 * 15 ** rng.random()
        contrast *= 100 ** rng.random() if rng.random() < VERY_BRIGHT else 10 ** rng.random() if is_paired else 1
        if background.has_rings and rng.random() < 0.4:  # a bright star, whose rings show
            size, contrast = 0.3 * beam, contrast * 10 ** rng.uniform(0.5, 1.7)
        size = min(size, 1.5 * beam * rng.uniform(0.3, 1.3)) if is_paired else size
        fwhm = add(place, size, contrast)
        for _ in range(rng.choice([1, 1, 2, 3]) * is_paired):
            beside = place + fwhm * rng.uniform(1, 2.6) * np.exp(2j * np.pi * rng.random())
            if is_free(beside, own := size * rng.uniform(0.5, 1.2), 1.0):
                add(beside, own, max(contrast / 20 ** rng.random(), 4))
    return background.image + added[margin:-margin, margin:-margin], rows

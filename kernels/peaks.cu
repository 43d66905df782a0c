// Local sigmas and prominent peaks, for the default preset.
#include "common.cuh"

constexpr float HUGE_FLOAT = 1e30f;

// One warp to a cell.
extern "C" __global__ void cell_power(const float* image, const bool* valid, index_t height, index_t width, int size,
                                      int top, int left, index_t rows, index_t columns, float* power) {
    FOR_EACH_ITEM_BY_WARP(cell, rows * columns) {
        const index_t first_row = cell / columns * size - top, first_column = cell % columns * size - left;
        double squares = 0, count = 0;
        for (int n = threadIdx.x % WARP; n < size * size; n += WARP) {
            const index_t i = first_row + n / size, j = first_column + n % size;
            if (i < 0 || i >= height || j < 0 || j >= width || !valid[i * width + j]) continue;
            const double value = image[i * width + j];
            squares += value * value;
            count += 1;
        }
        squares = warp_sum(squares);
        count = warp_sum(count);
        if (threadIdx.x % WARP == 0) {
            power[cell] = float(squares);
            power[rows * columns + cell] = float(count);
        }
    }
}

// A cell with too few pixels gets -1. A NaN stays one, so that it is noticed.
extern "C" __global__ void cell_rms(const float* power, index_t cells, float least, float lowest, float* rms) {
    FOR_EACH_ITEM(n, cells) {
        const float value = sqrtf(power[n] / fmaxf(power[cells + n], 1.0f));
        rms[n] = power[cells + n] < least ? -1.0f : value < lowest ? lowest : value;
    }
}

// The grid of cells is small enough to stay in the cache, so neighbours are read straight from it.
extern "C" __global__ void local_sigma(const float* rms, index_t height, index_t width, float* local, float* quiet) {
    FOR_EACH_PIXEL(i, j, height, width) {
        float limit = HUGE_FLOAT, mean = HUGE_FLOAT;
        for (int pass = 0; pass < SIGMA_ROUNDS; ++pass) {
            double total = 0;
            int count = 0;
            for (index_t y = greater<index_t>(i - SIGMA_REACH, 0); y < lesser(i + SIGMA_REACH + 1, height); ++y)
                for (index_t x = greater<index_t>(j - SIGMA_REACH, 0); x < lesser(j + SIGMA_REACH + 1, width); ++x) {
                    const float value = rms[y * width + x];
                    if (value < 0 || value > limit) continue;
                    total += value;
                    ++count;
                }
            mean = count ? float(total / count) : HUGE_FLOAT;
            limit = float(SIGMA_CLIP * mean);
        }
        local[i * width + j] = mean;
        const float dead = float(DEAD_CELL * mean);

        double total = 0;
        int count = 0;
        for (index_t y = greater<index_t>(i - QUIET_REACH, 0); y < lesser(i + QUIET_REACH + 1, height); ++y)
            for (index_t x = greater<index_t>(j - QUIET_REACH, 0); x < lesser(j + QUIET_REACH + 1, width); ++x) {
                const float value = rms[y * width + x];
                if (value < 0 || value < dead) continue;
                total += 1.0f / (value * value);
                ++count;
            }
        quiet[i * width + j] = count ? float(sqrt(count / total)) : HUGE_FLOAT;
    }
}

// The offset of the top of a parabola through three values. Its height above the centre is added to `peak`.
__device__ inline double vertex(double before, double centre, double after, double& peak) {
    const double slope = (after - before) / 2, offset = slope / (2 * centre - before - after);
    peak += slope * offset / 2;
    return offset;
}

// Appends rows of (x, y, value, sigma, prominence, pixel). The atomic gives each row a place of its own, in an order
// that varies: the host sorts by pixel. `found` counts on beyond `capacity`, so that the host can try again.
extern "C" __global__ void peaks(const float* image, const bool* valid, index_t height, index_t width,
                                 const float* sigma, index_t rows, index_t columns, int size, int top, int left,
                                 double radius, double cut, index_t capacity, unsigned* found, double* out) {
    FOR_EACH_PIXEL(i, j, height - 1, width - 1) {
        if (i == 0 || j == 0) continue;
        const float* here = image + i * width + j;
        const float value = *here;
        if (value <= 0 || value <= here[-1] || value < here[1] || !valid[i * width + j]) continue;
        if (value <= fmaxf(fmaxf(here[-width - 1], here[-width]), here[-width + 1])) continue;
        if (value < fmaxf(fmaxf(here[width - 1], here[width]), here[width + 1])) continue;
        const double noise = bilinear(sigma, rows, columns, (j + left + 0.5) / size - 0.5, (i + top + 0.5) / size - 0.5);
        if (value <= cut * noise) continue;
        const index_t place = atomicAdd(found, 1u);
        if (place >= capacity) continue;

        double peak = value, ring = -HUGE_FLOAT;
        const double x = j + vertex(here[-1], value, here[1], peak), y = i + vertex(here[-width], value, here[width], peak);
        for (int k = 0; k < RING_DIRECTIONS; ++k) {
            const double u = radius * cospi(double(k) / RING_DIRECTIONS), v = radius * sinpi(double(k) / RING_DIRECTIONS);
            ring = fmax(ring, (bilinear(image, height, width, x + u, y + v) + bilinear(image, height, width, x - u, y - v)) / 2);
        }
        double* row = out + 6 * place;
        row[0] = x, row[1] = y, row[2] = peak, row[3] = noise, row[4] = peak - ring, row[5] = double(i * width + j);
    }
}

// Filling masked areas (Sect. 2.2), background interpolation (Sect. 2.6), and the filters of flattening (Sect. 2.8).
#include "common.cuh"

constexpr int FAR = 1 << 28;  // a row beyond any image

// Puts, for each pixel, the row of the nearest valid pixel in its column.
// One thread takes one column, so a warp reads along rows.
extern "C" __global__ void nearest_rows(const bool* valid, index_t height, index_t width, int* out) {
    FOR_EACH_ITEM(j, width) {
        int nearest = FAR;
        for (int i = 0; i < height; ++i)
            out[i * width + j] = nearest = valid[i * width + j] ? i : nearest;
        for (int i = int(height) - 2; i >= 0; --i) {
            const int above = out[i * width + j];
            out[i * width + j] = nearest = abs(nearest - i) < abs(above - i) ? nearest : above;
        }
    }
}

// Puts the image with each masked pixel set to the nearest valid one, or with `mirror` to its mirror image in that one.
// The search is exact within 16 columns. Beyond, it takes strides of a sixteenth of the distance.
extern "C" __global__ void fill(const float* image, const bool* valid, const int* nearest_row, index_t height,
                                index_t width, int mirror, float* out) {
    FOR_EACH_PIXEL(i, j, height, width) {
        if (valid[i * width + j]) {
            out[i * width + j] = image[i * width + j];
            continue;
        }
        index_t best = index_t(FAR) * FAR / 4, row = -1, column = -1;
        for (index_t reach = 0; reach * reach < best && reach < width; reach += 1 + reach / 16)
            for (int side = -1; side <= 1; side += 2) {
                const index_t k = j + side * reach;
                if (k < 0 || k >= width) continue;
                const index_t y = nearest_row[i * width + k], distance = reach * reach + (y - i) * (y - i);
                if (distance < best) {
                    best = distance;
                    row = y;
                    column = k;
                }
            }
        const index_t y = 2 * row - i, x = 2 * column - j;
        const bool mirrored = mirror && y >= 0 && y < height && x >= 0 && x < width && valid[y * width + x];
        out[i * width + j] = row < 0 ? 0.0f : mirrored ? image[y * width + x] : image[row * width + column];
    }
}

// Adds the linear interpolation across the `covered` pixels, in the direction (down, right), to `total` and `weight`.
// All images have the shape (height, width). The thread at the start of a run of covered pixels takes the whole run, so
// the work is linear in pixels, and no pixel has two writers. Neighbouring threads walk neighbouring runs.
extern "C" __global__ void interpolate_runs(const float* image, const bool* valid, const bool* covered, index_t height,
                                            index_t width, int down, int right, float* total, float* weight) {
    const index_t stride = down * width + right;
    FOR_EACH_PIXEL(i, j, height, width) {
        const index_t start = i * width + j;
        if (!covered[start]) continue;
        const bool inside = i >= down && j - right >= 0 && j - right < width;
        if (inside && covered[start - stride]) continue;
        index_t y = i, x = j, length = 0;
        while (y < height && x >= 0 && x < width && covered[y * width + x]) {
            y += down;
            x += right;
            ++length;
        }
        const bool opened = inside && valid[start - stride],
                   closed = y < height && x >= 0 && x < width && valid[y * width + x];
        if (!opened && !closed) continue;
        const double first = image[opened ? start - stride : y * width + x],
                     last = closed ? image[y * width + x] : first;
        const double share = opened && closed ? 1.0 : ONE_SIDED, slope = (last - first) / (length + 1);
        for (index_t n = 0; n < length; ++n) {
            total[start + n * stride] += share * (first + slope * (n + 1));
            weight[start + n * stride] += share;
        }
    }
}

// Turns `total` into the mean over the directions, and into the image itself where nothing was interpolated.
extern "C" __global__ void finish_background(const float* image, const float* weight, index_t count, float* total) {
    FOR_EACH_ITEM(n, count)
        total[n] = weight[n] > 0 ? total[n] / weight[n] : image[n];
}

// Puts the standard deviation of the 3 x 3 pixels round each, with the edges repeated.
// Taking out the centre keeps float32 precise.
extern "C" __global__ void deviation(const float* image, index_t height, index_t width, float* out) {
    FOR_EACH_PIXEL(i, j, height, width) {
        const float centre = image[i * width + j];
        float total = 0, squares = 0;
        for (int dy = -1; dy <= 1; ++dy)
            for (int dx = -1; dx <= 1; ++dx) {
                const index_t y = clamp<index_t>(i + dy, 0, height - 1), x = clamp<index_t>(j + dx, 0, width - 1);
                const float value = image[y * width + x] - centre;
                total += value;
                squares += value * value;
            }
        out[i * width + j] = sqrtf(fmaxf(squares / 9 - total * total / 81, 0.0f));
    }
}

// Puts the median round every `step`-th pixel into `out`, of shape (rows, columns). Of an even count it is the upper of
// the two middle values. One warp takes one sample, with its window in registers. Floats that are not negative sort as
// their bits do, so the median is found bit by bit, by counting.
extern "C" __global__ void sampled_median(const float* image, const bool* valid, index_t height, index_t width,
                                          int step, index_t rows, index_t columns, float* out) {
    constexpr int AREA = MEDIAN_SIZE * MEDIAN_SIZE, EACH = (AREA + WARP - 1) / WARP;
    FOR_EACH_ITEM_BY_WARP(cell, rows * columns) {
        const index_t top = cell / columns * step - MEDIAN_SIZE / 2, left = cell % columns * step - MEDIAN_SIZE / 2;
        unsigned bits[EACH], median = 0;
        int count = 0;
#pragma unroll
        for (int k = 0; k < EACH; ++k) {
            const int n = k * WARP + threadIdx.x % WARP;
            const index_t i = top + n / MEDIAN_SIZE, j = left + n % MEDIAN_SIZE;
            const bool usable = n < AREA && i >= 0 && i < height && j >= 0 && j < width && valid[i * width + j];
            bits[k] = usable ? __float_as_uint(image[i * width + j]) : 0xffffffffu;
            count += usable;
        }
        count = warp_sum(count);
        for (unsigned bit = 1u << 30; bit; bit >>= 1) {
            int below = 0;
#pragma unroll
            for (int k = 0; k < EACH; ++k)
                below += bits[k] < (median | bit);
            if (warp_sum(below) <= count / 2) median |= bit;
        }
        if (threadIdx.x % WARP == 0) out[cell] = count ? __uint_as_float(median) : 0.0f;
    }
}

// Puts a mask at points that lie `spacing` apart from (left, top) into `out`, of shape (rows, columns).
// A point is true if all its nearest pixels are.
extern "C" __global__ void move_mask(const bool* mask, index_t height, index_t width, double left, double top,
                                     double spacing, index_t rows, index_t columns, bool* out) {
    FOR_EACH_PIXEL(i, j, rows, columns) {
        const double x = left + spacing * j, y = top + spacing * i;
        const auto within = [](double place, index_t length) { return clamp<index_t>(index_t(place), 0, length - 1); };
        const bool *upper = mask + within(ceil(y - MIDWAY), height) * width,
                   *lower = mask + within(floor(y + MIDWAY), height) * width;
        const index_t before = within(ceil(x - MIDWAY), width), after = within(floor(x + MIDWAY), width);
        out[i * columns + j] = upper[before] && upper[after] && lower[before] && lower[after];
    }
}

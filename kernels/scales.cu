// Decomposition, cleaning and combination of single-scale images (Sects. 2.2-2.4).
#include "common.cuh"

// Returns the pixel that a place in a padded, periodic line shows. Pixel 0 stays first: coarse grids start on it.
__device__ inline index_t unpadded(index_t place, index_t size, index_t length, bool mirror) {
    const index_t before = (length - size) / 2, pixel = (place + before) % length - before;
    if (!mirror) return clamp<index_t>(pixel, 0, size - 1);
    const index_t folded = (pixel % (2 * size) + 2 * size) % (2 * size);
    return folded < size ? folded : 2 * size - 1 - folded;
}

// Puts an image with a margin of repeated or mirrored edges into `out`, of shape (rows, columns).
extern "C" __global__ void pad(const float* image, index_t height, index_t width, int mirror, index_t rows,
                               index_t columns, float* out) {
    FOR_EACH_PIXEL(i, j, rows, columns)
        out[i * columns + j] = image[unpadded(i, height, rows, mirror) * width + unpadded(j, width, columns, mirror)];
}

// What multiplies one row or one column of modes: the gains of two Gaussians, and a phase.
struct Factor {
    double fine, coarse, cosine, sine;
};

// Returns a Gaussian's gain, over `step`. An infinite `steepness` passes nothing.
__device__ inline double gain_of(double steepness, double frequency, int step) {
    const double gain = steepness > 1e300 ? 0 : exp(-steepness * frequency * frequency);
    return gain > NEGLIGIBLE ? gain / step : 0;
}

// Puts the factors of each row, and then of each column, of the modes of a grid of shape (height, width). Its points lie
// `step` pixels apart from (left, top). On a grid that is thinned or shifted the highest modes have no opposite ones, so
// they are left out: the inverse real transform is defined only for what is Hermitian.
extern "C" __global__ void filter_factors(index_t height, index_t width, int step, double fine, double coarse,
                                          double left, double top, double* out) {
    FOR_EACH_ITEM(n, height + width / 2 + 1) {
        const bool is_row = n < height;
        const index_t mode = n < (height + 1) / 2 ? n : n - height, length = is_row ? height : width;
        const double frequency = double(mode) / (length * step), shift = is_row ? top : left;
        const bool kept = 2 * greater(mode, -mode) < length || (step == 1 && shift == 0);
        const double angle = 6.283185307179586 * frequency * shift;
        reinterpret_cast<Factor*>(out)[n] = {gain_of(fine, frequency, step), gain_of(coarse, frequency, step),
                                             kept * cos(angle), kept * sin(angle)};
    }
}

// Returns the product of two complex numbers.
__device__ inline float2 times(float2 a, float2 b) { return make_float2(a.x * b.x - a.y * b.y, a.x * b.y + a.y * b.x); }

// Puts the spectrum of a single scale into `out`, of shape (height, width): the `modes` of an image, cropped to a
// coarser grid, shifted, and multiplied by a separable difference of Gaussians (Eq. 1). The two Gaussians nearly
// cancel, so their difference is taken in float64.
extern "C" __global__ void band_filter(const float2* modes, index_t full_height, index_t full_width,
                                       const double* factors, index_t height, index_t width, float2* out) {
    const Factor *rows = reinterpret_cast<const Factor*>(factors), *columns = rows + height;
    FOR_EACH_PIXEL(i, j, height, width) {
        const Factor row = rows[i], column = columns[j];
        const float2 phase = times(make_float2(float(row.cosine), float(row.sine)),
                                   make_float2(float(column.cosine), float(column.sine)));
        const float2 mode = times(modes[(i < (height + 1) / 2 ? i : full_height - height + i) * full_width + j], phase);
        const float gain = float(row.fine * column.fine - row.coarse * column.coarse);
        out[i * width + j] = make_float2(mode.x * gain, mode.y * gain);
    }
}

// Adds the valid pixels to `counts`, of shape (2, HISTOGRAM_BINS), by their sign and their leading bits.
// This one pass serves every clipping iteration. Blocks meet only in integer atomics, whose order does not matter.
extern "C" __global__ void histogram(const float* image, const bool* valid, index_t count, unsigned* counts) {
    __shared__ unsigned own[2 * HISTOGRAM_BINS];
    for (int slot = threadIdx.x; slot < 2 * HISTOGRAM_BINS; slot += blockDim.x)
        own[slot] = 0;
    __syncthreads();
    FOR_EACH_ITEM(n, count) {
        if (!valid[n]) continue;
        const unsigned bits = __float_as_uint(image[n]);
        const int slot = clamp(int((bits & 0x7fffffffu) >> HISTOGRAM_SHIFT) - HISTOGRAM_FIRST, 0, HISTOGRAM_BINS - 1);
        atomicAdd(&own[(bits >> 31) * HISTOGRAM_BINS + slot], 1u);
    }
    __syncthreads();
    for (int slot = threadIdx.x; slot < 2 * HISTOGRAM_BINS; slot += blockDim.x)
        if (own[slot]) atomicAdd(&counts[slot], own[slot]);
}

// Clusters are trees of pixels. Each pixel has a parent that comes no later, and a root is its own parent.

// Makes each valid pixel at or above a threshold a cluster of its own. The others get the parent -1.
extern "C" __global__ void above_threshold(const float* image, const bool* valid, index_t count, float threshold,
                                           int* parents) {
    FOR_EACH_ITEM(n, count)
        parents[n] = valid[n] && image[n] >= threshold ? int(n) : -1;
}

// Returns the root of a pixel's tree. A parent only ever falls, so one that is stale still leads toward the root.
__device__ inline int root_of(const volatile int* parents, int pixel) {
    for (int parent = parents[pixel]; parent != pixel; parent = parents[pixel])
        pixel = parent;
    return pixel;
}

// Joins the trees of two pixels, by hanging the later root under the earlier. If another thread has given that root a
// parent meanwhile, the atomic returns it, and its tree is joined next. So no link is lost, in any order of the threads.
__device__ inline void join(int* parents, int one, int other) {
    while ((one = root_of(parents, one)) != (other = root_of(parents, other))) {
        const int later = greater(one, other);
        other = lesser(one, other);
        if ((one = atomicMin(parents + later, other)) == later) return;
    }
}

// Joins each pixel of a cluster to those left of it and above it.
extern "C" __global__ void join_clusters(index_t height, index_t width, int* parents) {
    FOR_EACH_PIXEL(i, j, height, width) {
        const int n = int(i * width + j), above = n - int(width);
        if (parents[n] < 0) continue;
        const bool has_left = j > 0 && parents[n - 1] >= 0, has_above = i > 0 && parents[above] >= 0;
        if (has_left) join(parents, n, n - 1);
        if (has_above && !(has_left && parents[above - 1] >= 0)) join(parents, n, above);
    }
}

// Hangs each pixel right under its root, and adds it to the area there. The roots no longer change, so a thread that
// reads another's parent before or after it is set finds the same one.
extern "C" __global__ void cluster_areas(int* parents, index_t count, unsigned* areas) {
    FOR_EACH_ITEM(n, count)
        if (parents[n] >= 0) atomicAdd(&areas[parents[n] = root_of(parents, int(n))], 1u);
}

// Puts the pixels of the clusters that have at least `smallest` pixels, and 0 elsewhere.
extern "C" __global__ void keep_clusters(const float* image, const int* roots, const unsigned* areas, index_t count,
                                         index_t smallest, float* out) {
    FOR_EACH_ITEM(n, count)
        out[n] = roots[n] >= 0 && areas[roots[n]] >= smallest ? image[n] : 0.0f;
}

// Adds one band's clean scale to both combined images (Eqs. 6 and 8), which are `sums`, of shape (2, count).
// Bands follow one another on the stream, and a pixel has one thread.
extern "C" __global__ void combine(const float* clean, index_t count, float threshold, float gain, float weight,
                                   float* sums, bool* seen) {
    FOR_EACH_ITEM(n, count) {
        const float value = clean[n];
        if (!(value > 0)) continue;
        sums[n] += gain * fmaxf(value - threshold, 0.0f);
        sums[count + n] += weight * value;
        seen[n] = true;
    }
}

// Lists the index and the two `sums` of each seen pixel, in an order that varies: the host sorts them.
// The count goes on beyond `room`, so that the host can ask again.
extern "C" __global__ void list_seen(const float* sums, const bool* seen, index_t count, index_t room, unsigned* found,
                                     int* index, float* values) {
    FOR_EACH_ITEM(n, count) {
        const index_t place = seen[n] ? atomicAdd(found, 1u) : room;
        if (place >= room) continue;
        index[place] = int(n);
        values[place] = sums[n];
        values[room + place] = sums[count + n];
    }
}

// Puts the bilinear value of an image at each of `count` positions. `positions` has all the x, then all the y, in
// pixels.
extern "C" __global__ void sample(const float* image, index_t height, index_t width, const double* positions,
                                  index_t count, double* out) {
    FOR_EACH_ITEM(n, count)
        out[n] = bilinear(image, height, width, positions[n], positions[count + n]);
}

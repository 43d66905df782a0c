// Painting and deblending sources (Sect. 2.6). An ellipse table is described in backends/protocol/footprints.py.
#include "common.cuh"

// The quadratic form a dx^2 + 2 b dx dy + c dy^2.
struct Form {
    double a, b, c;
    __device__ double operator()(double dx, double dy) const { return a * dx * dx + 2 * b * dx * dy + c * dy * dy; }
};

// One row of an ellipse table.
struct Ellipse {
    double x, y, amplitude;
    Form shape, limit;
    double wing;
};

// The pixels from (top, left) up to but not including (bottom, right) that a limit can reach.
struct Box {
    index_t top, bottom, left, right;

    __device__ explicit Box(const Ellipse& e) {
        const double determinant = e.limit.a * e.limit.c - e.limit.b * e.limit.b;
        const double across = sqrt(e.limit.c / determinant), down = sqrt(e.limit.a / determinant);
        top = index_t(ceil(e.y - down));
        bottom = index_t(floor(e.y + down)) + 1;
        left = index_t(ceil(e.x - across));
        right = index_t(floor(e.x + across)) + 1;
    }

    __device__ void clip(index_t height, index_t width) {
        top = greater<index_t>(top, 0);
        bottom = lesser(bottom, height);
        left = greater<index_t>(left, 0);
        right = lesser(right, width);
    }
};

// Returns one row of an ellipse table.
__device__ inline const Ellipse& ellipse_at(const double* table, index_t row) {
    return reinterpret_cast<const Ellipse*>(table)[row];
}

// An ellipse in float32, about its nearest pixel.
struct Local {
    int row, column;
    float x, y, amplitude, shape[3], limit[3], wing;
};

// Puts each of the `count` rows of an ellipse table into `out` as a `Local`, so that `paint` needs no float64.
extern "C" __global__ void localise(const double* table, index_t count, float* out) {
    static_assert(sizeof(Local) == 12 * sizeof(float), "the host allots 12 floats");
    FOR_EACH_ITEM(n, count) {
        const Ellipse e = ellipse_at(table, n);
        const double row = rint(e.y), column = rint(e.x);
        reinterpret_cast<Local*>(out)[n] = {int(row),
                                            int(column),
                                            float(e.x - column),
                                            float(e.y - row),
                                            float(e.amplitude),
                                            {float(e.shape.a), float(e.shape.b), float(e.shape.c)},
                                            {float(e.limit.a), float(e.limit.b), float(e.limit.c)},
                                            float(e.wing)};
    }
}

// Returns the quadratic form (a, b, c) at an offset.
__device__ inline float form(const float* f, float dx, float dy) {
    return f[0] * dx * dx + 2 * f[1] * dx * dy + f[2] * dy * dy;
}

// Adds the sum of the profiles to `image`, of shape (height, width), in the unit of the amplitudes.
// It is a gather: a block owns a tile of TILE x TILE pixels, and adds its sources in the order of their rows.
// Tile t is number tiles[t] of the image, and has the rows members[starts[t]] to members[starts[t + 1] - 1].
extern "C" __global__ void __launch_bounds__(BLOCK)
    paint(const float* table, const int* tiles, const int* starts, const int* members, index_t count, int height,
          int width, float* image) {
    constexpr int ROWS = BLOCK / TILE, EACH = TILE / ROWS;
    const int across = (width + TILE - 1) / TILE;
    for (index_t t = blockIdx.x; t < count; t += gridDim.x) {
        const int top = tiles[t] / across * TILE + threadIdx.x / TILE,
                  j = tiles[t] % across * TILE + threadIdx.x % TILE;
        float sums[EACH] = {};
        for (int m = starts[t]; m < starts[t + 1]; ++m) {
            const Local e = reinterpret_cast<const Local*>(table)[members[m]];
            const Profile profile(e.wing);
#pragma unroll
            for (int k = 0; k < EACH; ++k) {
                const float dx = float(j - e.column) - e.x, dy = float(top + k * ROWS - e.row) - e.y;
                if (form(e.limit, dx, dy) <= 1) sums[k] += e.amplitude * profile(form(e.shape, dx, dy));
            }
        }
#pragma unroll
        for (int k = 0; k < EACH; ++k)
            if (top + k * ROWS < height && j < width) image[index_t(top + k * ROWS) * width + j] += sums[k];
    }
}

// Puts each source's flux and six moment sums (App. F) into `out`, of shape (count, 7), with lengths in pixels.
// A pixel counts by the source's profile over the `total` of all profiles (Eq. 15). One block takes one source.
extern "C" __global__ void __launch_bounds__(BLOCK)
    deblend(const float* image, const bool* valid, const float* total, index_t height, index_t width,
            const double* table, index_t count, double* out) {
    constexpr int SUMS = 7, WARPS = BLOCK / WARP;
    __shared__ double partial[WARPS][SUMS];
    const int warp = threadIdx.x / WARP, lane = threadIdx.x % WARP;
    for (index_t n = blockIdx.x; n < count; n += gridDim.x) {
        const Ellipse e = ellipse_at(table, n);
        const Profile profile{float(e.wing)};
        Box box(e);
        box.clip(height, width);
        double sums[SUMS] = {};
        for (index_t i = box.top + warp; i < box.bottom; i += WARPS)
            for (index_t j = box.left + lane; j < box.right; j += WARP) {
                const double dx = j - e.x, dy = i - e.y;
                if (e.limit(dx, dy) > 1 || !valid[i * width + j]) continue;
                const float own = float(e.amplitude) * profile(float(e.shape(dx, dy))), all = total[i * width + j];
                const double value = image[i * width + j] * (all > own ? own / all : 1.0f), positive = fmax(value, 0.0);
                sums[0] += value;
                sums[1] += positive;
                sums[2] += positive * dx;
                sums[3] += positive * dy;
                sums[4] += positive * dx * dx;
                sums[5] += positive * dx * dy;
                sums[6] += positive * dy * dy;
            }
#pragma unroll
        for (int k = 0; k < SUMS; ++k) {
            const double sum = warp_sum(sums[k]);
            if (lane == 0) partial[warp][k] = sum;
        }
        __syncthreads();
        if (threadIdx.x < SUMS) {
            double sum = 0;
            for (int w = 0; w < WARPS; ++w)
                sum += partial[w][threadIdx.x];
            out[n * SUMS + threadIdx.x] = sum;
        }
        __syncthreads();  // before the next source overwrites `partial`
    }
}

// Puts four sums over each source's ring into `out`, of shape (count, 4): its usable pixels, their values, the squares
// of those, and its other pixels. One warp takes one source, as most calls are for thousands of small discs.
extern "C" __global__ void ring_sums(const float* image, const bool* usable, index_t height, index_t width,
                                     const double* table, index_t count, double* out) {
    FOR_EACH_ITEM_BY_WARP(n, count) {
        const Ellipse e = ellipse_at(table, n);
        const Box box(e);
        double used = 0, total = 0, squares = 0, lost = 0;
        for (index_t i = box.top; i < box.bottom; ++i)
            for (index_t j = box.left + threadIdx.x % WARP; j < box.right; j += WARP) {
                const double dx = j - e.x, dy = i - e.y;
                if (e.limit(dx, dy) > 1 || (e.shape.a != 0 && e.shape(dx, dy) < 1)) continue;
                if (i >= 0 && i < height && j >= 0 && j < width && usable[i * width + j]) {
                    const double value = image[i * width + j];
                    used += 1;
                    total += value;
                    squares += value * value;
                } else {
                    lost += 1;
                }
            }
        used = warp_sum(used);
        total = warp_sum(total);
        squares = warp_sum(squares);
        lost = warp_sum(lost);
        if (threadIdx.x % WARP == 0) {
            out[4 * n] = used;
            out[4 * n + 1] = total;
            out[4 * n + 2] = squares;
            out[4 * n + 3] = lost;
        }
    }
}

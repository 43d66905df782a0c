// Painting, deblending and fitting sources (Sect. 2.6). An ellipse table is described in backends/protocol.py.
#include "common.cuh"

constexpr double LN2 = 0.6931471805599453;

struct Form {
    double a, b, c;
    __device__ double operator()(double dx, double dy) const { return a * dx * dx + 2 * b * dx * dy + c * dy * dy; }
};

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
        top = index_t(ceil(e.y - down)), bottom = index_t(floor(e.y + down)) + 1;
        left = index_t(ceil(e.x - across)), right = index_t(floor(e.x + across)) + 1;
    }

    __device__ void clip(index_t height, index_t width) {
        top = greater<index_t>(top, 0), bottom = lesser(bottom, height);
        left = greater<index_t>(left, 0), right = lesser(right, width);
    }
};

// (1 + w s q)^(-1/w) / sqrt(1 + cusp q), which is a Gaussian for w = 0.
struct Profile {
    float wing, cusp, steepness;

    __device__ explicit Profile(double w)
        : wing(fabs(w) > 1e-9 ? float(w) : 1e-9f), cusp(float(CUSP * fmax(-w, 0.0))),
          steepness(expm1f((float(LN2) - log1pf(cusp) / 2) * wing) / wing) {}

    __device__ float operator()(double q) const {
        const float z = wing * steepness * float(q);
        return z > -1 ? expf(-log1pf(z) / wing) / sqrtf(1 + cusp * float(q)) : 0.0f;
    }

    // Minus the derivative of its logarithm.
    __device__ float fall(float q) const {
        return steepness / fmaxf(1 + wing * steepness * q, 1e-3f) + cusp / (2 + 2 * cusp * q);
    }
};

__device__ inline const Ellipse& ellipse_at(const double* table, index_t row) {
    return reinterpret_cast<const Ellipse*>(table)[row];
}

// A gather: a block owns a tile of TILE x TILE pixels, and adds its sources in the order of their rows.
// Tile t is number tiles[t] of the image, and has the rows members[starts[t]] to members[starts[t + 1] - 1].
extern "C" __global__ void __launch_bounds__(BLOCK)
paint(const double* table, const int* tiles, const int* starts, const int* members, index_t count, index_t height,
      index_t width, float* image) {
    constexpr int ROWS = BLOCK / TILE, EACH = TILE / ROWS;
    const index_t across = (width + TILE - 1) / TILE;
    for (index_t t = blockIdx.x; t < count; t += gridDim.x) {
        const index_t top = tiles[t] / across * TILE + threadIdx.x / TILE, j = tiles[t] % across * TILE + threadIdx.x % TILE;
        float sums[EACH] = {};
        for (int m = starts[t]; m < starts[t + 1]; ++m) {
            const Ellipse e = ellipse_at(table, members[m]);
            const Profile profile(e.wing);
#pragma unroll
            for (int k = 0; k < EACH; ++k) {
                const double dx = j - e.x, dy = top + k * ROWS - e.y;
                if (e.limit(dx, dy) <= 1) sums[k] += float(e.amplitude) * profile(e.shape(dx, dy));
            }
        }
#pragma unroll
        for (int k = 0; k < EACH; ++k)
            if (top + k * ROWS < height && j < width) image[(top + k * ROWS) * width + j] = sums[k];
    }
}

// One block to a source: each pixel's share (Eq. 15), summed into the flux and six moments (App. F).
extern "C" __global__ void __launch_bounds__(BLOCK)
deblend(const float* image, const bool* valid, const float* total, index_t height, index_t width, const double* table,
        index_t count, double* out) {
    constexpr int SUMS = 7, WARPS = BLOCK / WARP;
    __shared__ double partial[WARPS][SUMS];
    const int warp = threadIdx.x / WARP, lane = threadIdx.x % WARP;
    for (index_t n = blockIdx.x; n < count; n += gridDim.x) {
        const Ellipse e = ellipse_at(table, n);
        const Profile profile(e.wing);
        Box box(e);
        box.clip(height, width);
        double sums[SUMS] = {};
        for (index_t i = box.top + warp; i < box.bottom; i += WARPS)
            for (index_t j = box.left + lane; j < box.right; j += WARP) {
                const double dx = j - e.x, dy = i - e.y;
                if (e.limit(dx, dy) > 1 || !valid[i * width + j]) continue;
                const float own = float(e.amplitude) * profile(e.shape(dx, dy)), all = total[i * width + j];
                const double value = image[i * width + j] * (all > own ? own / all : 1.0f), positive = fmax(value, 0.0);
                sums[0] += value, sums[1] += positive, sums[2] += positive * dx, sums[3] += positive * dy;
                sums[4] += positive * dx * dx, sums[5] += positive * dx * dy, sums[6] += positive * dy * dy;
            }
#pragma unroll
        for (int k = 0; k < SUMS; ++k) {
            const double sum = warp_sum(sums[k]);
            if (lane == 0) partial[warp][k] = sum;
        }
        __syncthreads();
        if (threadIdx.x < SUMS) {
            double sum = 0;
            for (int w = 0; w < WARPS; ++w) sum += partial[w][threadIdx.x];
            out[n * SUMS + threadIdx.x] = sum;
        }
        __syncthreads();  // before the next source overwrites `partial`
    }
}

// One warp to a source, as most calls are for thousands of small discs.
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
                    used += 1, total += value, squares += value * value;
                } else {
                    lost += 1;
                }
            }
        used = warp_sum(used), total = warp_sum(total), squares = warp_sum(squares), lost = warp_sum(lost);
        if (threadIdx.x % WARP == 0) out[4 * n] = used, out[4 * n + 1] = total, out[4 * n + 2] = squares, out[4 * n + 3] = lost;
    }
}

// One block to a source. Each thread puts the terms of one sample into shared memory, then each of the first
// FIT_TERMS^2 threads sums one product over those samples. That keeps the 121 sums out of any one thread's registers.
extern "C" __global__ void __launch_bounds__(BLOCK)
fit_sums(const float* image, const bool* valid, const float* model, index_t height, index_t width, const double* table,
         index_t count, double* out) {
    static_assert(FIT_TERMS == 11 && FIT_TERMS * FIT_TERMS <= BLOCK, "one thread to a product");
    __shared__ double terms[FIT_TERMS][BLOCK + 1];  // the extra column puts the rows in different banks
    for (index_t n = blockIdx.x; n < count; n += gridDim.x) {
        const Ellipse e = ellipse_at(table, n);
        const Profile profile(e.wing), winged(e.wing + WING_STEP);
        const double steepest = (e.limit.a + e.limit.c) / 2 + hypot((e.limit.a - e.limit.c) / 2, e.limit.b);
        const int side = greater(int(1 / sqrt(steepest) / FIT_SAMPLES), 1);
        Box box(e);
        box.clip(height, width);
        const int across = int(greater<index_t>(box.right - box.left + side - 1, 0) / side);
        const int samples = across * int(greater<index_t>(box.bottom - box.top + side - 1, 0) / side);
        double product = 0;
        for (int first = 0; first < samples; first += BLOCK) {
            const int s = first + threadIdx.x;
            const index_t i = box.top + s / across * side, j = box.left + s % across * side;
            const double dx = j + (side - 1) / 2.0 - e.x, dy = i + (side - 1) / 2.0 - e.y, edge = e.limit(dx, dy);
            bool usable = s < samples && edge < 1 && i + side <= height && j + side <= width;
            double residual = 0;
            for (int y = 0; usable && y < side; ++y)
                for (index_t p = (i + y) * width + j, end = p + side; p < end; ++p) {
                    residual += image[p] - model[p];
                    usable = usable && valid[p];
                }
            const double weight = usable ? side * sqrt(1 - edge * edge) : 0.0, q = e.shape(dx, dy);
            const double plain = profile(q), slope = weight * plain * profile.fall(float(q));
            double* column = &terms[0][threadIdx.x];
            constexpr int ROW = BLOCK + 1;
            column[0] = weight * plain;
            column[ROW] = 2 * slope * (e.shape.a * dx + e.shape.b * dy);
            column[2 * ROW] = 2 * slope * (e.shape.b * dx + e.shape.c * dy);
            column[3 * ROW] = -slope * dx * dx, column[4 * ROW] = -2 * slope * dx * dy, column[5 * ROW] = -slope * dy * dy;
            column[6 * ROW] = weight * (winged(q) - plain) / WING_STEP;
            column[7 * ROW] = weight, column[8 * ROW] = weight * dx, column[9 * ROW] = weight * dy;
            column[10 * ROW] = usable ? weight * residual / (side * side) : 0.0;
            __syncthreads();
            if (threadIdx.x < FIT_TERMS * FIT_TERMS) {
                const double *one = terms[threadIdx.x / FIT_TERMS], *other = terms[threadIdx.x % FIT_TERMS];
                for (int k = 0; k < BLOCK; ++k) product += one[k] * other[k];
            }
            __syncthreads();  // before the next samples overwrite `terms`
        }
        if (threadIdx.x < FIT_TERMS * FIT_TERMS) out[n * FIT_TERMS * FIT_TERMS + threadIdx.x] = product;
    }
}

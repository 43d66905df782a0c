// The operations of backends/protocol/resampling.py, and `enlarge`. backends/cpu/resampling.py has the same steps.
// A thread makes one pixel of the target and only reads the source, so no kernel needs a barrier or an atomic.
#include "common.cuh"

// Puts the normalised mean of each cell's pixels that are not NaN, and whether they are over half of the cell.
extern "C" __global__ void cell_means(const float* image, index_t height, index_t width, int step, int left, int top,
                                      float offset, float unit, index_t rows, index_t columns, float* out,
                                      bool* valid) {
    FOR_EACH_PIXEL(row, column, rows, columns) {
        const index_t first_row = greater<index_t>(top + row * step, 0),
                      last_row = lesser(top + (row + 1) * step, height);
        const index_t first = greater<index_t>(left + column * step, 0),
                      last = lesser(left + (column + 1) * step, width);
        float total = 0;
        int count = 0;
        for (index_t i = first_row; i < last_row; ++i)
            for (index_t j = first; j < last; ++j) {
                const float value = image[i * width + j];
                if (value == value) {
                    total += value - offset;
                    ++count;
                }
            }
        const bool has_data = 2 * count > (last - first) * (last_row - first_row);
        valid[row * columns + column] = has_data;
        out[row * columns + column] = has_data ? total / count / unit : 0.0f;
    }
}

// Puts each pixel in its own unit, or NaN.
extern "C" __global__ void restore(const float* image, const bool* valid, index_t count, float offset, float unit,
                                   float* out) {
    FOR_EACH_ITEM(n, count)
        out[n] = valid[n] ? image[n] * unit + offset : __uint_as_float(0x7fc00000u);
}

// Puts the inverse of the cubic B-spline's filter along the direction (down, right). Two launches make the
// coefficients.
extern "C" __global__ void spline_filter(const float* image, index_t height, index_t width, int down, int right,
                                         float* out) {
    FOR_EACH_PIXEL(i, j, height, width) {
        float total = 0;
        for (int k = SPLINE_REACH; k > 0; --k) {  // Horner's rule, from the far pixels inward
            const float before = image[greater<index_t>(i - k * down, 0) * width + greater<index_t>(j - k * right, 0)];
            const float after = image[lesser(i + k * down, height - 1) * width + lesser(j + k * right, width - 1)];
            total = (total + before + after) * float(SPLINE_POLE);
        }
        out[i * width + j] = 1.7320508f * (total + image[i * width + j]);
    }
}

// Returns one coordinate of a mesh at a place that is counted in nodes. It is a double, as positions reach 1e5 pixels.
__device__ inline double locate(const double* nodes, int rows, int columns, double across, double down) {
    const int column = clamp(int(across), 0, columns - 2), row = clamp(int(down), 0, rows - 2);
    const double *upper = nodes + index_t(row) * columns + column, *lower = upper + columns;
    const double here = upper[0] + (down - row) * (lower[0] - upper[0]);
    const double next = upper[1] + (down - row) * (lower[1] - upper[1]);
    return here + (next - here) * (across - column);
}

// Puts the cubic B-spline's weights of four pixels, at the share t of the way from the second to the third.
__device__ inline void spline_weights(float t, float* weights) {
    const float s = 1 - t;
    weights[0] = s * s * s / 6;
    weights[3] = t * t * t / 6;
    weights[1] = 2.0f / 3 - t * t * (1 - t / 2);
    weights[2] = 2.0f / 3 - s * s * (1 - s / 2);
}

// Returns the spline at a position. One that is NaN or far off is read just beyond the edge.
__device__ inline float spline_at(const float* coefficients, int height, int width, double x, double y) {
    x = x > -1 ? fmin(x, double(width)) : -1.0;
    y = y > -1 ? fmin(y, double(height)) : -1.0;
    const int column = int(x + 1) - 1, row = int(y + 1) - 1;
    float across[4], down[4], total = 0;
    spline_weights(float(x - column), across);
    spline_weights(float(y - row), down);
#pragma unroll
    for (int a = 0; a < 4; ++a) {
        const float* line = coefficients + index_t(clamp(row + a - 1, 0, height - 1)) * width;
#pragma unroll
        for (int b = 0; b < 4; ++b)
            total += down[a] * across[b] * line[clamp(column + b - 1, 0, width - 1)];
    }
    return total;
}

// Returns whether a position lies on the image, and among valid pixels.
__device__ inline bool has_data(const bool* valid, int height, int width, double x, double y) {
    if (!(x >= -0.5 && x <= width - 0.5 && y >= -0.5 && y <= height - 0.5)) return false;
    x = fmax(x, 0.0);
    y = fmax(y, 0.0);
    const int left = int(x), top = int(y), right = lesser(left + 1, width - 1);
    const bool *upper = valid + index_t(top) * width, *lower = valid + index_t(lesser(top + 1, height - 1)) * width;
    const float u = float(x - left), v = float(y - top);
    const float share =
        (1 - v) * ((1 - u) * upper[left] + u * upper[right]) + v * ((1 - u) * lower[left] + u * lower[right]);
    return share > float(LEAST_VALID);
}

// Puts the mean of the spline over each pixel of the target, and the target's mask. `nodes` has all x, then all y.
extern "C" __global__ void resample(const float* coefficients, const bool* valid, int height, int width,
                                    const double* nodes, int node_rows, int node_columns, double left, double top,
                                    double scale, int samples, index_t rows, index_t columns, float* out,
                                    bool* covered) {
    const double* y_nodes = nodes + index_t(node_rows) * node_columns;
    const int points = samples * samples;
    FOR_EACH_PIXEL(i, j, rows, columns) {
        float total = 0;
        double x = 0, y = 0;
        // With several samples, a last turn locates the centre, which gives the mask.
        for (int turn = 0; turn < points + (samples > 1); ++turn) {
            const float dx = turn < points ? (turn % samples + 0.5f) / samples - 0.5f : 0.0f;
            const float dy = turn < points ? (turn / samples + 0.5f) / samples - 0.5f : 0.0f;
            const double across = left + scale * (j + double(dx)), down = top + scale * (i + double(dy));
            x = locate(nodes, node_rows, node_columns, across, down);
            y = locate(y_nodes, node_rows, node_columns, across, down);
            if (turn < points) total += spline_at(coefficients, height, width, x, y);
        }
        const bool known = has_data(valid, height, width, x, y);
        covered[i * columns + j] = known;
        out[i * columns + j] = known ? total / points : 0.0f;
    }
}

// Puts the bilinear values of an image whose pixels lie `step` apart from the position (left, top).
extern "C" __global__ void enlarge(const float* image, int height, int width, float left, float top, int step,
                                   index_t rows, index_t columns, float* out) {
    FOR_EACH_PIXEL(i, j, rows, columns) {
        const float x = clamp((j - left) / step, 0.0f, width - 1.0f), y = clamp((i - top) / step, 0.0f, height - 1.0f);
        const int before = int(x), after = lesser(before + 1, width - 1), row = int(y);
        const float *upper = image + index_t(row) * width,
                    *lower = image + index_t(lesser(row + 1, height - 1)) * width;
        const float here = upper[before] + (lower[before] - upper[before]) * (y - row);
        const float next = upper[after] + (lower[after] - upper[after]) * (y - row);
        out[i * columns + j] = here + (next - here) * (x - before);
    }
}

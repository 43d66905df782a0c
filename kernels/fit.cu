// The kernels that cut, weigh and sum stamps. backends/cpu/fitting.py has the same steps.
// A thread takes one sample, so no kernel needs shared memory or a barrier, and registers alone limit the occupancy.
#include "common.cuh"

constexpr float MIDDLE = (STAMP - 1) / 2.0f, SIZE_PER_VARIANCE = 8 * LN2, TWO_PI = 6.2831853f;
enum { BY_X = FIRST_SHAPE_TERM, BY_Y, BY_XX, BY_XY, BY_YY, BY_EDGE, BY_CUSP };

// One Gaussian of a beam.
struct BeamPart {
    double share, size[3];
};

// One row of `Stamps.layout`.
struct Layout {
    double x, y, spacing;
    BeamPart beam[BEAM_PARTS];
};

// Puts the samples of `count` sources in the image of this `number` into `out`, of shape (count, images, SAMPLES), in
// the image's unit or NaN. The image's pixels lie `step` apart from (first_x, first_y).
extern "C" __global__ void cut_stamps(const float* image, const bool* valid, int height, int width, double first_x,
                                      double first_y, double step, const double* layouts, int number, int images,
                                      index_t count, float* out) {
    FOR_EACH_ITEM(n, count * SAMPLES) {
        const index_t stamp = n / SAMPLES * images + number;
        const Layout& layout = reinterpret_cast<const Layout*>(layouts)[stamp];
        const double spacing = layout.spacing / step, reach = SAMPLE_REACH * spacing;
        const double x = (layout.x - first_x) / step + (n % STAMP - MIDDLE) * spacing,
                     y = (layout.y - first_y) / step + (n % SAMPLES / STAMP - MIDDLE) * spacing;
        const int left = int(ceil(x - reach)), right = int(floor(x + reach));
        const int top = int(ceil(y - reach)), bottom = int(floor(y + reach));
        const float dx = float(left - x), dy = float(top - y),
                    fall = float(-0.5 / (SAMPLE_SIGMA * SAMPLE_SIGMA * spacing * spacing));
        float total = 0, covered = 0, whole = 0;
        for (int i = top; i <= bottom; ++i) {
            const float v = dy + (i - top);
            for (int j = left; j <= right; ++j) {
                const float u = dx + (j - left), weight = expf(fall * (u * u + v * v));
                whole += weight;
                if (i < 0 || i >= height || j < 0 || j >= width || !valid[index_t(i) * width + j]) continue;
                total += weight * image[index_t(i) * width + j];
                covered += weight;
            }
        }
        const bool has_data = covered > float(LEAST_COVER) * whole;
        out[stamp * SAMPLES + n % SAMPLES] = has_data ? total / covered : __uint_as_float(0x7fc00000u);
    }
}

// Gives each masked sample the value and the place of the nearest that has data, and takes out each stamp's mean.
// A thread takes one stamp.
extern "C" __global__ void fill_stamps(float* values, index_t count, int* places, double* notes) {
    FOR_EACH_ITEM(n, count) {
        float* stamp = values + n * SAMPLES;
        int *place = places + n * SAMPLES, masked = 0;
        for (int k = 0; k < SAMPLES; ++k) {
            place[k] = k;
            if (stamp[k] == stamp[k]) continue;
            ++masked;
            for (int other = 0, nearest = 2 * SAMPLES; other < SAMPLES; ++other) {
                const int down = k / STAMP - other / STAMP, across = k % STAMP - other % STAMP;
                if (down * down + across * across >= nearest || stamp[other] != stamp[other]) continue;
                place[k] = other;
                nearest = down * down + across * across;
            }
        }
        double total = 0;
        for (int k = 0; k < SAMPLES; ++k)
            total += stamp[k] = masked < SAMPLES ? stamp[place[k]] : 0.0f;
        float greatest = 0;
        for (int k = 0; k < SAMPLES; ++k)
            greatest = fmaxf(greatest, fabsf(stamp[k] -= float(total / SAMPLES)));
        const double rounding = fmax(1e-4 * greatest, SIGMA_FLOOR);
        notes[n * NOTE_COLUMNS + NOTE_MASKED] = masked;
        notes[n * NOTE_COLUMNS + NOTE_LEAST_VARIANCE] = rounding * rounding;
    }
}

// One Gaussian of a model: its share of the flux, and the multiple of the body's size that it has.
struct Part {
    float weight, multiple, by_edge, by_cusp;
    const double* beam;
    bool is_point;
};

// Takes a Gaussian from the residual at the offset (dx, dy). For a stamp's `own` model, adds to the derivatives.
__device__ inline void subtract(const Part& part, const Model& model, float blur, float dx, float dy, bool own,
                                float* terms) {
    const float flux = float(part.is_point ? model.point : model.body);
    if (flux == 0 && !own) return;
    const float xx = (part.multiple * float(model.size[0]) + float(part.beam[0])) / SIZE_PER_VARIANCE + blur;
    const float xy = (part.multiple * float(model.size[1]) + float(part.beam[1])) / SIZE_PER_VARIANCE;
    const float yy = (part.multiple * float(model.size[2]) + float(part.beam[2])) / SIZE_PER_VARIANCE + blur;
    const float inverse = 1 / (xx * yy - xy * xy), a = yy * inverse, b = -xy * inverse, c = xx * inverse;
    const float u = a * dx + b * dy, v = b * dx + c * dy;
    const float gaussian = sqrtf(inverse) / TWO_PI * expf(-(u * dx + v * dy) / 2);
    const float light = flux * part.weight * gaussian, growth = light * part.multiple / SIZE_PER_VARIANCE;
    terms[RESIDUAL] -= light;
    if (!own) return;
    terms[BODY] += part.is_point ? 0 : part.weight * gaussian;
    terms[POINT] += part.is_point ? part.weight * gaussian : 0;
    terms[BY_X] += light * u;
    terms[BY_Y] += light * v;
    terms[BY_XX] += growth * (u * u - a) / 2;
    terms[BY_XY] += growth * (u * v - b);
    terms[BY_YY] += growth * (v * v - c) / 2;
    terms[BY_EDGE] += flux * gaussian * part.by_edge;
    terms[BY_CUSP] += flux * gaussian * part.by_cusp;
}

// Puts the residual of the moving stamps from `first` on, and the derivatives of their own models, into `out`.
// Its shape is (count, wanted, SAMPLES), for the first `wanted` terms.
extern "C" __global__ void stamp_terms(const float* values, const int* places, const double* layouts, const int* starts,
                                       const int* members, const double* models, const float* profile,
                                       const bool* moving, index_t first, index_t count, int wanted, float* out) {
    static_assert(sizeof(Layout) == LAYOUT_COLUMNS * sizeof(double) && sizeof(Model) == MODEL_COLUMNS * sizeof(double),
                  "");
    FOR_EACH_ITEM(n, count * SAMPLES) {
        const index_t row = first + n / SAMPLES, sample = row * SAMPLES + n % SAMPLES;
        if (!moving[row]) continue;
        const Layout& layout = reinterpret_cast<const Layout*>(layouts)[row];
        const float spacing = float(layout.spacing), core = float(layout.beam[0].share), capped = fminf(core, 1);
        const float blur = float(SAMPLE_SIGMA * SAMPLE_SIGMA) * spacing * spacing;
        const float across = (places[sample] % STAMP - MIDDLE) * spacing,
                    down = (places[sample] / STAMP - MIDDLE) * spacing;
        float terms[TERMS] = {values[sample]};
        for (int member = starts[row]; member < starts[row + 1]; ++member) {
            const Model& model = reinterpret_cast<const Model*>(models)[members[member]];
            const float dx = across - float(model.x - layout.x), dy = down - float(model.y - layout.y);
            const bool own = member == starts[row];
            for (int k = 0; k < PROFILE_PARTS; ++k) {
                const float by_edge = capped * profile[2 * PROFILE_PARTS + k],
                            by_cusp = capped * profile[3 * PROFILE_PARTS + k];
                const float weight =
                    core * profile[PROFILE_PARTS + k] + float(model.edge) * by_edge + float(model.cusp) * by_cusp;
                subtract({weight, profile[k], by_edge, by_cusp, layout.beam[0].size, false}, model, blur, dx, dy, own,
                         terms);
            }
            for (int k = 0; k < BEAM_PARTS; ++k) {
                const BeamPart& beam = layout.beam[k];
                if (beam.share == 0) continue;
                if (k) subtract({float(beam.share), 1, 0, 0, beam.size, false}, model, blur, dx, dy, own, terms);
                subtract({float(beam.share), 0, 0, 0, beam.size, true}, model, blur, dx, dy, own, terms);
            }
        }
#pragma unroll
        for (int term = 0; term < TERMS; ++term)
            if (term < wanted) out[(n / SAMPLES * wanted + term) * SAMPLES + n % SAMPLES] = terms[term];
    }
}

// Puts the sum of the squares of each whitened residual into `out`, of shape (count, kinds).
// A thread takes one stamp and one whitener. Consecutive threads have the same whitener, so its reads are broadcast.
extern "C" __global__ void misfits(const float* residuals, index_t count, const float* whiteners, int kinds,
                                   float* out) {
    FOR_EACH_ITEM(n, count * kinds) {
        const float *residual = residuals + n % count * SAMPLES, *whitener = whiteners + n / count * SAMPLES * SAMPLES;
        float total = 0;
        for (int first = 0; first < SAMPLES; first += STAMP) {
            float white[STAMP] = {};
            for (int i = 0; i < SAMPLES; ++i)
#pragma unroll
                for (int k = 0; k < STAMP; ++k)
                    white[k] += residual[i] * whitener[i * SAMPLES + first + k];
#pragma unroll
            for (int k = 0; k < STAMP; ++k)
                total += white[k] * white[k];
        }
        out[n % count * kinds + n / count] = total;
    }
}

// Turns each stamp's misfits, which `weights` holds, into the weights of the backgrounds. A thread takes one stamp.
extern "C" __global__ void weigh_stamps(index_t count, int kinds, int freedom, const double* log_priors,
                                        const double* noise, double* notes, float* weights) {
    FOR_EACH_ITEM(n, count) {
        double* note = notes + n * NOTE_COLUMNS;
        float* misfit = weights + n * kinds;
        const double free = fmax(freedom - note[NOTE_MASKED], 1.0);
        const auto variance = [&](int kind) { return misfit[kind] / free + note[NOTE_LEAST_VARIANCE]; };
        const auto log_chance = [&](int kind) { return log_priors[kind] - free / 2 * log(variance(kind)); };
        double highest = -1e300, total = 0, kept = 0, cirrus = 1;
        for (int kind = 0; kind < kinds; ++kind)
            highest = fmax(highest, log_chance(kind));
        for (int kind = 0; kind < kinds; ++kind)
            total += exp(log_chance(kind) - highest);
        const auto chance = [&](int kind) { return greater(exp(log_chance(kind) - highest) / total - LEAST_CHANCE, 0.0); };
        for (int kind = 0; kind < kinds; ++kind)
            kept += chance(kind);
        for (int kind = 0; kind < kinds; ++kind) {
            const double share = chance(kind) / kept;
            cirrus -= share * noise[kind];
            misfit[kind] = float(share / variance(kind) * (note[NOTE_MASKED] <= SAMPLES - LEAST_SAMPLES));
        }
        note[NOTE_CIRRUS] = cirrus;
        note[NOTE_DAMPING] = 1;
        note[NOTE_LAST_STEP] = 0;
    }
}

// Puts each term of a moving stamp times its precision matrix into `out`, of shape (count, wanted, SAMPLES).
extern "C" __global__ void weigh_terms(const float* terms, const float* precisions, const float* weights, int kinds,
                                       const bool* moving, index_t count, int wanted, float* out) {
    FOR_EACH_ITEM(n, count * SAMPLES) {
        if (!moving[n / SAMPLES]) continue;
        const index_t first = n / SAMPLES * wanted * SAMPLES, k = n % SAMPLES;
        float sums[TERMS] = {};
        for (int kind = 0; kind < kinds; ++kind) {
            const float weight = weights[n / SAMPLES * kinds + kind];
            for (int i = 0; i < (weight == 0 ? 0 : SAMPLES); ++i) {
                const float precision = weight * precisions[(kind * SAMPLES + i) * SAMPLES + k];
#pragma unroll
                for (int term = 0; term < TERMS; ++term)
                    if (term < wanted) sums[term] += precision * terms[first + term * SAMPLES + i];
            }
        }
#pragma unroll
        for (int term = 0; term < TERMS; ++term)
            if (term < wanted) out[first + term * SAMPLES + k] = sums[term];
    }
}

// Puts the normal equations of each moving stamp into `out`, of shape (count, TERMS, TERMS). A thread takes one entry.
// Both halves of a matrix take the later term's weighted row, so it is symmetric to the bit.
extern "C" __global__ void products(const float* terms, const float* weighted, const bool* moving, index_t count,
                                    int wanted, float* out) {
    FOR_EACH_ITEM(n, count * wanted * wanted) {
        const index_t stamp = n / (wanted * wanted), first = stamp * wanted, one = n / wanted % wanted, other = n % wanted;
        if (!moving[stamp]) continue;
        const float *left = weighted + (first + greater(one, other)) * SAMPLES,
                    *right = terms + (first + lesser(one, other)) * SAMPLES;
        float total = 0;
        for (int k = 0; k < SAMPLES; ++k)
            total += left[k] * right[k];
        out[(stamp * TERMS + one) * TERMS + other] = total;
    }
}

/* The misfit of model/joint.py, with all its gradients. */

#include <math.h>

/* tables (parts, bins, dims) hold the templates and, with two parts, their derivatives by a shift.
   poses (parts, count) hold the rows' places in bins, and then their shifts. rows are (count, dims).
   It fills costs (count) and by_poses, and adds to by_tables (lanes, parts, bins, dims). */
void misfit(const float *tables, const float *poses, const float *rows, float *costs, float *by_poses, float *by_tables,
            long lanes, long parts, long bins, long dims, long count, long threads) {
#pragma omp parallel for num_threads(threads) if (lanes > 1)
    for (long lane = 0; lane < lanes; lane++)
        for (long row = lane * count / lanes; row < (lane + 1) * count / lanes; row++) {
            const float place = fabsf(poses[row]) < 1e9f ? poses[row] : 0, below = floorf(place),
                        f = poses[row] - below;
            /* Catmull and Rom's weights, and their slopes. */
            const float w[4] = {((1 - f / 2) * f - 0.5f) * f, (1.5f * f - 2.5f) * f * f + 1,
                                ((2 - 1.5f * f) * f + 0.5f) * f, (f - 1) * f * f / 2};
            const float v[4] = {(2 - 1.5f * f) * f - 0.5f, (4.5f * f - 5) * f, (4 - 4.5f * f) * f + 0.5f,
                                (1.5f * f - 1) * f};
            const float factors[2] = {1, parts == 2 ? poses[count + row] : 0};
            float error[dims], cost = 0, by_place = 0;
            long taps[4], first = ((long)below - 1) % bins + bins;
            for (int k = 0; k < 4; k++) taps[k] = (first + k) % bins * dims;

            for (long part = 0; part < parts; part++) {
                const float *t = tables + part * bins * dims, *a = t + taps[0], *b = t + taps[1], *c = t + taps[2],
                            *d = t + taps[3];
#pragma omp simd
                for (long i = 0; i < dims; i++)
                    error[i] = (part ? error[i] : -rows[row * dims + i]) +
                               factors[part] * (w[0] * a[i] + w[1] * b[i] + w[2] * c[i] + w[3] * d[i]);
            }
            for (long part = 0; part < parts; part++) {
                const float *t = tables + part * bins * dims, *a = t + taps[0], *b = t + taps[1], *c = t + taps[2],
                            *d = t + taps[3];
                float along = 0, own = 0;
#pragma omp simd reduction(+ : along, own)
                for (long i = 0; i < dims; i++) {
                    along += error[i] * (v[0] * a[i] + v[1] * b[i] + v[2] * c[i] + v[3] * d[i]);
                    own += error[i] * (part ? w[0] * a[i] + w[1] * b[i] + w[2] * c[i] + w[3] * d[i] : error[i]);
                }
                by_place += factors[part] * along;
                if (part) by_poses[count + row] = own;
                else cost = own / 2;
                for (int k = 0; k < 4; k++) {
                    float *sum = by_tables + (lane * parts + part) * bins * dims + taps[k];
#pragma omp simd
                    for (long i = 0; i < dims; i++) sum[i] += factors[part] * w[k] * error[i];
                }
            }
            costs[row] = cost, by_poses[row] = by_place;
        }
}

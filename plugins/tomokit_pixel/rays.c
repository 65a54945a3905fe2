/* The gridding of rays.py. Taps and phases are made as they are needed, so there is no table to build or to read. */

#include <complex.h>
#include <math.h>
#include <stdint.h>

#include "vectors.h"

enum { TAPS = 4 }; /* Four complex numbers fill a vector. */

/* A frequency's first cell along one axis, and its weights, each twice. kernel is (steps + 1, 2 * TAPS). */
INLINE int64_t taps(double place, const vec *kernel, int64_t steps, vec *weights) {
    const double below = floor(place), step = (place - below) * steps;
    const int64_t index = step < steps ? (int64_t)step : steps - 1;
    *weights = kernel[index] + (float)(step - index) * (kernel[index + 1] - kernel[index]);
    return (int64_t)below - 1;
}

/* The grid (length / 2 + 1, length) holds half of the plane, column by column. Any other cell is a conjugate. */
INLINE float *cell(float *grid, int64_t length, int64_t column, int64_t row, float *sign) {
    column = (column + length) % length;
    *sign = column > length / 2 ? -1 : 1;
    if (*sign < 0) column = length - column, row = -row;
    return grid + 2 * (column * length + (row + 2 * length) % length);
}

/* One view's samples, with their real parts in `real` and their imaginary ones `apart` further on. */
INLINE void ray(float *grid, float *real, int64_t apart, double angle, const vec *kernel, int64_t steps, int64_t length,
                int64_t size, int spreading) {
    /* A ray that points out of the half plane is the conjugate of its opposite. */
    const int64_t period = size | 1;
    const double side = cos(angle) < 0 ? -1 : 1, across = side * cos(angle) / period,
                 down = -side * sin(angle) / period;
    /* From the grid's origin to the image's centre. */
    const double complex turn = cexp(-I * M_PI * (across + down) * (1 - size % 2));
    double c = 1, s = 0;
    for (int64_t radius = 0; radius <= period / 2; radius++) {
        vec by_column, by_row, sum = {0};
        const int64_t column = taps(radius * across * length, kernel, steps, &by_column);
        const int64_t row = taps(radius * down * length, kernel, steps, &by_row);
        const int64_t wrapped = row < 0 ? row + length : row;
        float re = 0, im = 0, sign;
        if (spreading)
            re = c * real[radius] + s * side * real[apart + radius],
            im = c * side * real[apart + radius] - s * real[radius];
        if (column >= 0 && column + TAPS <= length / 2 + 1 && wrapped + TAPS <= length) {
            const vec share = (vec){re, im, re, im, re, im, re, im} * by_row;
            for (int k = 0; k < TAPS; k++) {
                vec *cells = (vec *)(grid + 2 * ((column + k) * length + wrapped));
                if (spreading) *cells += by_column[2 * k] * share;
                else sum += by_column[2 * k] * *cells;
            }
            sum *= by_row, sum += swap4(sum), sum += swap2(sum);
        } else
            for (int k = 0; k < TAPS; k++)
                for (int j = 0; j < TAPS; j++) {
                    float *value = cell(grid, length, column + k, row + j, &sign),
                          weight = by_column[2 * k] * by_row[2 * j];
                    if (spreading) value[0] += weight * re, value[1] += weight * sign * im;
                    else sum[0] += weight * value[0], sum[1] += weight * sign * value[1];
                }
        if (!spreading) real[radius] = c * sum[0] - s * sum[1], real[apart + radius] = side * (c * sum[1] + s * sum[0]);
        const double next = c * creal(turn) - s * cimag(turn);
        s = c * cimag(turn) + s * creal(turn), c = next;
    }
}

/* grids (batch, length / 2 + 1, length), complex -> samples (2, batch, views, radii), about the centre. */
void sample(float *grids, float *samples, const double *angles, const vec *kernel, int64_t steps, int64_t batch,
            int64_t views, int64_t length, int64_t size, int64_t threads) {
    const int64_t radii = size / 2 + 1;
#pragma omp parallel for num_threads(threads)
    for (int64_t i = 0; i < batch * views; i++)
        ray(grids + i / views * (length + 2) * length, samples + i * radii, batch * views * radii, angles[i % views],
            kernel, steps, length, size, 0);
}

/* The adjoint. It adds to the grids. */
void spread(float *grids, float *samples, const double *angles, const vec *kernel, int64_t steps, int64_t batch,
            int64_t views, int64_t length, int64_t size, int64_t threads) {
    const int64_t radii = size / 2 + 1;
#pragma omp parallel for num_threads(threads) if (batch > 1)
    for (int64_t member = 0; member < batch; member++)
        for (int64_t view = 0; view < views; view++)
            ray(grids + member * (length + 2) * length, samples + (member * views + view) * radii,
                batch * views * radii, angles[view], kernel, steps, length, size, 1);
}

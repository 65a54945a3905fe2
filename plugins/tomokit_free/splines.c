/* Cubic B-splines on the half of a Fourier transform whose last index is not negative. See slices.py. */

#include "vectors.h"

enum { BLOCK = 64 };

/* Where some of a frame's frequencies lie in the grid. The sign is −1 where the opposite frequency is used. */
typedef struct {
    int plane[BLOCK], cell[BLOCK];
    float sign[BLOCK], last[BLOCK], weight[2][4][BLOCK], slope[2][4][BLOCK];
} Stencils;

INLINE void taps(Stencils *s, int axis, int p, float t, int derived) {
    float u = 1 - t;
    s->weight[axis][0][p] = u * u * u * (1.f / 6), s->weight[axis][1][p] = 2.f / 3 - t * t * (1 - t / 2);
    s->weight[axis][3][p] = t * t * t * (1.f / 6), s->weight[axis][2][p] = 2.f / 3 - u * u * (1 - u / 2);
    if (!derived) return;
    s->slope[axis][0][p] = -u * u / 2, s->slope[axis][1][p] = t * (1.5f * t - 2);
    s->slope[axis][3][p] = t * t / 2, s->slope[axis][2][p] = u * (2 - 1.5f * u);
}

/* The frequencies are (a, 0, c) in the frame, and the matrix m takes them to cells. */
INLINE void locate(Stencils *s, const float *m, const float *a, const float *c, int count, int side, int derived) {
#pragma omp simd
    for (int p = 0; p < count; p++) {
        float last = m[6] * a[p] + m[8] * c[p], sign = last < 0 ? -1 : 1;
        float x = sign * (m[0] * a[p] + m[2] * c[p]) + side / 2, y = sign * (m[3] * a[p] + m[5] * c[p]) + side / 2;
        int i = x, j = y, k = sign * last;
        s->plane[p] = i - 1, s->cell[p] = 2 * (((i - 1) * side + j - 1) * (side / 2 + 2) + k);
        s->sign[p] = sign, s->last[p] = sign * last - k;
        taps(s, 0, p, x - i, derived), taps(s, 1, p, y - j, derived);
    }
}

/* Along the last axis, a vector holds four complex cells. */
#define PAIRED(a, b, c, d) ((vec){a, a, b, b, c, c, d, d} * (1.f / 6))

INLINE vec last_weights(float t) {
    return ((PAIRED(-1, 3, -3, 1) * t + PAIRED(3, -6, 3, 0)) * t + PAIRED(-3, 0, 3, 0)) * t + PAIRED(1, 4, 1, 0);
}

INLINE vec last_slopes(float t) { return (PAIRED(-3, 9, -9, 3) * t + PAIRED(6, -12, 6, 0)) * t + PAIRED(-3, 0, 3, 0); }

/* The sum of four complex numbers, in the first two lanes. */
INLINE vec summed(vec a) {
    a += swap4(a);
    return a + swap2(a);
}

INLINE void gather_block(const float *grid, const float *m, const float *a, const float *c, float *out, int count,
                         int64_t points, int side, int derived) {
    Stencils s;
    int64_t line = 2 * (side / 2 + 2);
    locate(&s, m, a, c, count, side, derived);
    for (int p = 0; p < count; p++) {
        vec value = {0}, first = {0}, second = {0};
        for (int i = 0; i < 4; i++) {
            vec plane = {0}, across = {0};
            for (int j = 0; j < 4; j++) {
                vec cells = *(const vec *)(grid + s.cell[p] + (i * side + j) * line);
                plane += s.weight[1][j][p] * cells;
                if (derived) across += s.slope[1][j][p] * cells;
            }
            value += s.weight[0][i][p] * plane;
            if (derived) first += s.slope[0][i][p] * plane, second += s.weight[0][i][p] * across;
        }
        vec last = last_weights(s.last[p]), sum = summed(value * last);
        out[2 * p] = sum[0], out[2 * p + 1] = s.sign[p] * sum[1];
        if (!derived) continue;
        vec g[3], gradient[3] = {first * last, second * last, value * last_slopes(s.last[p])};
        for (int k = 0; k < 3; k++) g[k] = m[k] * gradient[0] + m[3 + k] * gradient[1] + m[6 + k] * gradient[2];
        vec beam = summed(g[1]), turns[3] = {beam * c[p], summed(g[2] * a[p] - g[0] * c[p]), -beam * a[p]};
        for (int k = 0; k < 3; k++) {
            float *to = out + 2 * ((k + 1) * points + p);
            to[0] = s.sign[p] * turns[k][0], to[1] = turns[k][1];
        }
    }
}

/* out (count, 1 or 4, points): the slices and, if `derived`, their derivatives in turns about the frame's axes. */
void gather(const float *grid, const float *matrices, const float *q, float *out, int64_t count, int64_t points,
            int64_t side, int64_t derived, int64_t threads) {
#pragma omp parallel for num_threads(threads) schedule(dynamic, 8)
    for (int64_t l = 0; l < count; l++)
        for (int64_t p = 0; p < points; p += BLOCK) {
            const float *m = matrices + 9 * l, *a = q + p, *c = a + points;
            int some = points - p < BLOCK ? points - p : BLOCK;
            if (derived) gather_block(grid, m, a, c, out + 2 * (4 * points * l + p), some, points, side, 1);
            else gather_block(grid, m, a, c, out + 2 * (points * l + p), some, points, side, 0);
        }
}

INLINE void scatter_block(float *grid, const Stencils *s, const float *values, int count, int side, int low, int high) {
    int64_t line = 2 * (side / 2 + 2);
    for (int p = 0; p < count; p++) {
        if (s->plane[p] + 3 < low || s->plane[p] >= high) continue;
        float re = values[2 * p], im = s->sign[p] * values[2 * p + 1], *box = grid + s->cell[p];
        vec row = last_weights(s->last[p]) * (vec){re, im, re, im, re, im, re, im}, rows[4];
        for (int j = 0; j < 4; j++) rows[j] = s->weight[1][j][p] * row;
        for (int i = 0; i < 4; i++)
            if (s->plane[p] + i >= low && s->plane[p] + i < high)
                for (int j = 0; j < 4; j++) *(vec *)(box + (i * side + j) * line) += s->weight[0][i][p] * rows[j];
    }
}

/* The adjoint. Each thread owns some planes of the grid, so that the sums do not depend on how many there are. */
void scatter(float *grid, const float *matrices, const float *q, const float *values, int64_t count, int64_t points,
             int64_t side, int64_t threads) {
#pragma omp parallel for num_threads(threads)
    for (int64_t part = 0; part < threads; part++)
        for (int64_t l = 0; l < count; l++)
            for (int64_t p = 0; p < points; p += BLOCK) {
                Stencils s;
                int some = points - p < BLOCK ? points - p : BLOCK;
                locate(&s, matrices + 9 * l, q + p, q + points + p, some, side, 0);
                scatter_block(grid, &s, values + 2 * (l * points + p), some, side, side * part / threads,
                              side * (part + 1) / threads);
            }
}

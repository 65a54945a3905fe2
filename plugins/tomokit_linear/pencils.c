/* The sums of pencils.py. A vector of samples lies within two vectors of its pencil, so it is shuffled out of those. */

#include "vectors.h"

#ifdef __AVX512F__
enum { WIDE = 16 };
#else
enum { WIDE = 8 };
#endif

enum { BITS = 23, ONE = 1 << BITS }; /* Places are integers, with so many bits of fraction. */

typedef float wide __attribute__((vector_size(4 * WIDE), aligned(4)));
typedef int iwide __attribute__((vector_size(4 * WIDE)));

INLINE wide picked(wide low, wide high, iwide index) {
#ifdef __clang__
    wide values;
    for (int i = 0; i < WIDE; i++) values[i] = index[i] & WIDE ? high[index[i] & (WIDE - 1)] : low[index[i] & (WIDE - 1)];
    return values;
#else
    return __builtin_shuffle(low, high, index);
#endif
}

INLINE iwide lesser(iwide a, iwide b) {
    const iwide less = a < b;
    return (less & a) | (~less & b);
}

/* A NaN becomes zero, so that no index can stray. */
INLINE float within(float value, float most) { return value > 0 ? (value < most ? value : most) : 0; }

/* Between b and c, linear on either side of their cubic midpoint. `bend` is an eighth of t or 1 - t, whichever
   is less. */
#define BETWEEN(a, b, c, d, t, bend) (b + t * (c - b) + bend * (b + c - a - d))

/* sums[j] += (left_share * left + right_share * right)(start + j * step). Both begin one sample before the place 0. */
INLINE void add_pencil(float *sums, int64_t count, const float *left, const float *right, float left_share,
                       float right_share, float start, float step, float last) {
    if (!(step >= 0 && step * (WIDE - 1) + 4 < 2 * WIDE && start > -ONE && start < ONE)) {
        for (int64_t j = 0; j < count; j++) {
            const float place = within(start + j * step, last), t = place - (int)place;
            float p[4];
            for (int k = 0; k < 4; k++) p[k] = left_share * left[(int)place + k] + right_share * right[(int)place + k];
            sums[j] += BETWEEN(p[0], p[1], p[2], p[3], t, 0.125f * (t < 0.5f ? t : 1 - t));
        }
        return;
    }
    const int64_t stride = step * ONE + 0.5f, end = (int64_t)last << BITS;
    iwide lanes;
    for (int i = 0; i < WIDE; i++) lanes[i] = i;
    lanes *= (int)stride;
    for (int64_t j = 0, first = start * ONE; j < count; j += WIDE, first += WIDE * stride) {
        int64_t base = first >> BITS;
        iwide places = lanes + (int)(first & (ONE - 1));
        if (first < 0 || first + WIDE * stride > end) {
            const int64_t near = first < -2 * WIDE * ONE ? -2 * WIDE * ONE : first < end ? first : end;
            base = near < 0 ? 0 : near >> BITS;
            const int64_t room = end - (base << BITS);
            places = lanes + (int)(near - (base << BITS));
            places = lesser(places & (places > 0), (int)(room < 2 * WIDE * ONE ? room : 2 * WIDE * ONE) - (iwide){0});
        }
        const iwide index = places >> BITS, part = places & (ONE - 1);
        const wide t = __builtin_convertvector(part, wide) * (1.0f / ONE),
                   bend = __builtin_convertvector(lesser(part, ONE - part), wide) * (0.125f / ONE);
        const wide *on_left = (const wide *)(left + base), *on_right = (const wide *)(right + base);
        const wide low = left_share * on_left[0] + right_share * on_right[0],
                   high = left_share * on_left[1] + right_share * on_right[1];
        const wide a = picked(low, high, index), b = picked(low, high, index + 1), c = picked(low, high, index + 2),
                   d = picked(low, high, index + 3);
        *(wide *)(sums + j) += BETWEEN(a, b, c, d, t, bend);
    }
}

/* sums (lines, count), where count is a multiple of 16. planes (depth, columns, stride) hold `length` samples with
   one of padding before and two after. There is room for 32 more at the end. terms (4, lines, depth). */
void add_pencils(float *sums, const float *planes, const float *terms, int64_t lines, int64_t count, int64_t depth,
                 int64_t columns, int64_t stride, int64_t length, int64_t threads) {
    const float *across = terms, *starts = across + lines * depth, *steps = starts + lines * depth,
                *weights = steps + lines * depth;
#pragma omp parallel for num_threads(threads) schedule(dynamic, 64)
    for (int64_t line = 0; line < lines; line++)
        for (int64_t plane = 0, i = line * depth; plane < depth; plane++, i++) {
            if (weights[i] == 0) continue;
            const float place = within(across[i], columns - 1);
            const int64_t column = place < columns - 1 ? (int64_t)place : columns - 2;
            const float *left = planes + (plane * columns + column) * stride, share = weights[i] * (place - column);
            add_pencil(sums + line * count, count, left, left + stride, weights[i] - share, share, starts[i], steps[i],
                       length - 1);
        }
}

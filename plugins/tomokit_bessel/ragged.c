/* The radial sums of ragged.py. The orders k and -k share their rows of the table, which are read once for both. */

#include <stdint.h>
#include <string.h>

#include "vectors.h"

enum { ROWS = 4 };

/* Each pair of bags has four numbers: its first row, its first coefficient, and the lengths of its two bags.
   The second length is the first, or zero. Reads run on past a block's end, so the table ends in spare rows. */
typedef struct {
    int64_t row, coefficient, length, second;
} Pair;

/* Eight values from a table of floats or, if it has each row's `units`, of whole numbers. */
INLINE vec values_at(const void *table, const float *units, int64_t place, int64_t ahead) {
    if (!units)
        return __builtin_prefetch((const float *)table + place + ahead), *(const vec *)((const float *)table + place);
    const short *v = (const short *)table + place;
    __builtin_prefetch(v + ahead);
    return __builtin_convertvector((ivec){v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7]}, vec);
}

INLINE void sum_pair(const void *table, const float *units, Pair p, const float *weights, float *out, int64_t columns) {
    const int64_t vectors = (columns + LANES - 1) / LANES;
    vec plus[vectors], minus[vectors];
    for (int64_t v = 0; v < vectors; v++) plus[v] = minus[v] = splat(0);
    for (int64_t q = 0; q < p.length; q += ROWS) {
        float a[ROWS], b[ROWS];
        for (int i = 0; i < ROWS; i++) {
            const float unit = units ? units[p.row + q + i] : 1;
            a[i] = q + i < p.length ? unit * weights[q + i] : 0;
            b[i] = q + i < p.second ? unit * weights[p.length + q + i] : 0;
        }
        for (int64_t v = 0; v < vectors; v++) {
            vec first = plus[v], second = minus[v];
            for (int i = 0; i < ROWS; i++) {
                const vec values = values_at(table, units, (p.row + q + i) * columns + v * LANES, 2 * ROWS * columns);
                first += a[i] * values, second += b[i] * values;
            }
            plus[v] = first, minus[v] = second;
        }
    }
    memcpy(out, plus, columns * sizeof(float));
    memcpy(out + columns, minus, columns * sizeof(float));
}

INLINE void weigh_pair(const void *table, const float *units, Pair p, float *weights, const float *in,
                       int64_t columns) {
    const int64_t vectors = (columns + LANES - 1) / LANES;
    vec plus[vectors], minus[vectors];
    plus[vectors - 1] = minus[vectors - 1] = splat(0);
    memcpy(plus, in, columns * sizeof(float));
    memcpy(minus, in + columns, columns * sizeof(float));
    for (int64_t q = 0; q < p.length; q += ROWS) {
        vec a[ROWS] = {0}, b[ROWS] = {0};
        for (int64_t v = 0; v < vectors; v++)
            for (int i = 0; i < ROWS; i++) {
                const vec values = values_at(table, units, (p.row + q + i) * columns + v * LANES, 2 * ROWS * columns);
                a[i] += plus[v] * values, b[i] += minus[v] * values;
            }
        for (int i = 0; i < ROWS; i++) {
            const float unit = units ? units[p.row + q + i] : 1;
            if (q + i < p.length) weights[q + i] = unit * total(a[i]);
            if (q + i < p.second) weights[p.length + q + i] = unit * total(b[i]);
        }
    }
}

/* coefficients (batch, count) -> sums (batch, pairs, 2, columns). `units` are read only if the table is `packed`. */
void forward(const void *table, const float *units, int64_t packed, const Pair *layout, const float *coefficients,
             float *sums, int64_t batch, int64_t count, int64_t pairs, int64_t columns, int64_t threads) {
#pragma omp parallel for num_threads(threads) schedule(dynamic, 4)
    for (int64_t pair = 0; pair < pairs; pair++)
        for (int64_t member = 0; member < batch; member++) {
            const float *weights = coefficients + member * count + layout[pair].coefficient;
            float *out = sums + (member * pairs + pair) * 2 * columns;
            if (packed && units) sum_pair(table, units, layout[pair], weights, out, columns);
            else sum_pair(table, 0, layout[pair], weights, out, columns);
        }
}

/* sums -> coefficients. It goes through the table backwards, since a forward sum has just left the end in the cache. */
void adjoint(const void *table, const float *units, int64_t packed, const Pair *layout, float *coefficients,
             const float *sums, int64_t batch, int64_t count, int64_t pairs, int64_t columns, int64_t threads) {
#pragma omp parallel for num_threads(threads) schedule(dynamic, 4)
    for (int64_t pair = pairs - 1; pair >= 0; pair--)
        for (int64_t member = 0; member < batch; member++) {
            float *weights = coefficients + member * count + layout[pair].coefficient;
            const float *in = sums + (member * pairs + pair) * 2 * columns;
            if (packed && units) weigh_pair(table, units, layout[pair], weights, in, columns);
            else weigh_pair(table, 0, layout[pair], weights, in, columns);
        }
}

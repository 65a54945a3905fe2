/* The radial sums of ragged.py. The orders k and -k share their rows of the table, which are read once for both. */

#include <string.h>

#include "vectors.h"

enum { ROWS = 4 };

/* Each pair of bags has four numbers: its first row, its first coefficient, and the lengths of its two bags.
   The second length is the first, or zero. Reads run on past a block's end, so the table ends in spare rows. */
typedef struct { long row, coefficient, length, second; } Pair;

/* coefficients (batch, count) -> sums (batch, pairs, 2, columns). */
void forward(const float *table, const Pair *layout, const float *coefficients, float *sums, long batch, long count,
             long pairs, long columns, long threads) {
    const long vectors = (columns + LANES - 1) / LANES;
#pragma omp parallel for num_threads(threads) schedule(dynamic, 4)
    for (long pair = 0; pair < pairs; pair++)
        for (long member = 0; member < batch; member++) {
            const Pair p = layout[pair];
            const float *weights = coefficients + member * count + p.coefficient;
            vec plus[vectors], minus[vectors];
            for (long v = 0; v < vectors; v++) plus[v] = minus[v] = splat(0);
            for (long q = 0; q < p.length; q += ROWS) {
                float a[ROWS], b[ROWS];
                for (int i = 0; i < ROWS; i++)
                    a[i] = q + i < p.length ? weights[q + i] : 0, b[i] = q + i < p.second ? weights[p.length + q + i] : 0;
                const float *rows = table + (p.row + q) * columns;
                for (long v = 0; v < vectors; v++) {
                    vec first = plus[v], second = minus[v];
                    for (int i = 0; i < ROWS; i++) {
                        const vec values = ((const vec *)(rows + i * columns))[v];
                        __builtin_prefetch(rows + (i + 2 * ROWS) * columns + v * LANES);
                        first += a[i] * values, second += b[i] * values;
                    }
                    plus[v] = first, minus[v] = second;
                }
            }
            float *out = sums + (member * pairs + pair) * 2 * columns;
            memcpy(out, plus, columns * sizeof(float));
            memcpy(out + columns, minus, columns * sizeof(float));
        }
}

/* sums -> coefficients. It goes through the table backwards, since a forward sum has just left the end in the cache. */
void adjoint(const float *table, const Pair *layout, float *coefficients, const float *sums, long batch, long count,
             long pairs, long columns, long threads) {
    const long vectors = (columns + LANES - 1) / LANES;
#pragma omp parallel for num_threads(threads) schedule(dynamic, 4)
    for (long pair = pairs - 1; pair >= 0; pair--)
        for (long member = 0; member < batch; member++) {
            const Pair p = layout[pair];
            const float *in = sums + (member * pairs + pair) * 2 * columns;
            float *weights = coefficients + member * count + p.coefficient;
            vec plus[vectors], minus[vectors];
            plus[vectors - 1] = minus[vectors - 1] = splat(0);
            memcpy(plus, in, columns * sizeof(float));
            memcpy(minus, in + columns, columns * sizeof(float));
            for (long q = 0; q < p.length; q += ROWS) {
                const float *rows = table + (p.row + q) * columns;
                vec a[ROWS] = {0}, b[ROWS] = {0};
                for (long v = 0; v < vectors; v++)
                    for (int i = 0; i < ROWS; i++) {
                        const vec values = ((const vec *)(rows + i * columns))[v];
                        __builtin_prefetch(rows + (i + 2 * ROWS) * columns + v * LANES);
                        a[i] += plus[v] * values, b[i] += minus[v] * values;
                    }
                for (int i = 0; i < ROWS; i++) {
                    if (q + i < p.length) weights[q + i] = total(a[i]);
                    if (q + i < p.second) weights[p.length + q + i] = total(b[i]);
                }
            }
        }
}

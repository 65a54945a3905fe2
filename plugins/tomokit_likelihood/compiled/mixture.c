/* The E-step of model/mixture.py in one pass: scores, posteriors and sums, for a few rows that stay in the cache. */

#include <math.h>
#include <string.h>

#include "vectors.h"

enum { BLOCK = 32 };

/* 2^x for -126 < x <= 0. Adding 1.5 * 2^23 rounds x, and leaves it in the low bits. The rest is Taylor's series. */
INLINE vec power_of_two(vec x) {
    vec rounded = x + 12582912.0f, f = x - (rounded - 12582912.0f);
    vec series = 1 + f * (0.69314718f + f * (0.24022651f + f * (0.05550411f + f * (0.00961813f + f * (0.00133336f + f * 0.00015404f)))));
    return series * (vec)(((ivec)rounded + 127) << 23);
}

/* From the scores (parts, BLOCK, vectors) of so many rows to their posteriors, scaled to peak at 1.
   With two parts, a pose's score is their sum or their difference, and the weights go back the same way. */
INLINE void exponentiate(vec *scores, int folded, long rows, long vectors, float least, float *peaks, float *evidence) {
    for (long row = 0; row < rows; row++) {
        vec *even = scores + row * vectors, *odd = even + BLOCK * vectors, peak = splat(-INFINITY);
        for (long v = 0; v < vectors; v++)
            peak = larger(folded ? even[v] + (vec)((ivec)odd[v] & 0x7fffffff) : even[v], peak);
        peaks[row] = largest(peak);
    }
    for (long row = 0; row < rows; row++) {
        vec *even = scores + row * vectors, *odd = even + BLOCK * vectors, sum = {0};
        for (long v = 0; v < vectors; v++) {
            vec score = even[v] - peaks[row], side = folded ? odd[v] : splat(0);
            even[v] = power_of_two(larger(score + side, splat(least)));
            if (folded) {
                vec mirrored = power_of_two(larger(score - side, splat(least)));
                odd[v] = even[v] - mirrored;
                even[v] += mirrored;
            }
            sum += even[v];
        }
        evidence[row] = total(sum);
    }
}

/* model (parts, candidates, views, dims) holds templates in base 2, with their bias last.
   rows (parts, count, dims) end in a one, and energies (count) are half their squares.
   It fills costs (candidates, count) and, for each run of `chunk` rows, totals (chunks, parts, candidates, views, dims).
   scratch (threads, room) needs room for parts * (2 * V * K + BLOCK * (V + K)), with V and K rounded up to 8. */
void expect(const float *model, const float *rows, const float *energies, float *costs, float *totals, float *scratch,
            long room, long parts, long candidates, long views, long dims, long count, long chunk, float tolerance,
            float least, long threads) {
    const long vectors = (views + LANES - 1) / LANES, padded = (dims + TILE - 1) / TILE * TILE;
    const long tasks = (count + chunk - 1) / chunk * candidates;
#pragma omp parallel for num_threads(threads)
    for (long thread = 0; thread < threads; thread++)
        for (long task = thread; task < tasks; task += threads) {
            const long candidate = task % candidates, begin = task / candidates * chunk;
            const long end = begin + chunk < count ? begin + chunk : count, plane = padded * vectors;
            vec *templates = (vec *)(scratch + thread * room), *sums = templates + parts * plane;
            vec *scores = sums + parts * plane;
            float *block = (float *)(scores + parts * BLOCK * vectors), peaks[BLOCK], evidence[BLOCK];
            memset(templates, 0, room * sizeof(float));
            for (long part = 0; part < parts; part++)
                for (long v = 0; v < views; v++)
                    for (long k = 0; k < dims; k++)
                        ((float *)(templates + part * plane + k * vectors))[v] =
                            model[((part * candidates + candidate) * views + v) * dims + k];
            for (long v = views; v < vectors * LANES; v++) ((float *)(templates + (dims - 1) * vectors))[v] = -1e30f;

            for (long first = begin; first < end; first += BLOCK) {
                const long some = end - first < BLOCK ? end - first : BLOCK;
                for (long part = 0; part < parts; part++) {
                    float *own = block + part * BLOCK * padded;
                    memcpy(own, rows + (part * count + first) * dims, some * dims * sizeof(float));
                    product(scores + part * BLOCK * vectors, own, dims, 1, templates + part * plane, some, dims, vectors, 0);
                }
                if (parts == 2) exponentiate(scores, 1, some, vectors, least, peaks, evidence);
                else exponentiate(scores, 0, some, vectors, least, peaks, evidence);
                for (long row = 0; row < some; row++) {
                    float cost = energies[first + row] - peaks[row] * 0.69314718f - logf(evidence[row]);
                    float factor = 1 / evidence[row];
                    if (tolerance > 0) {
                        float excess = (cost < 0 ? 0 : cost) / tolerance;
                        cost = tolerance * log1pf(excess);
                        factor /= 1 + excess;
                    }
                    costs[candidate * count + first + row] = cost;
                    for (long part = 0; part < parts; part++)
                        for (long v = 0; v < vectors; v++) scores[(part * BLOCK + row) * vectors + v] *= factor;
                }
                for (long part = 0; part < parts; part++)
                    product(sums + part * plane, block + part * BLOCK * padded, 1, dims, scores + part * BLOCK * vectors,
                            dims, some, vectors, 1);
            }

            for (long part = 0; part < parts; part++)
                for (long v = 0; v < views; v++)
                    for (long k = 0; k < dims; k++)
                        totals[(((task / candidates * parts + part) * candidates + candidate) * views + v) * dims + k] =
                            ((float *)(sums + part * plane + k * vectors))[v];
        }
}

/* Random numbers, and the other functions on whole rows that a Machine offers. */

#include "machine.h"

enum { TABLE_SIZE = 1 << 20 }; /* of distributions/noise.py; a stretch may have 2^14 numbers */
enum { STRETCH = 1 << 12 };    /* normal draws read on for so long, since a jump misses the cache */

/* SplitMix64 (Steele, Lea and Flood 2014). */
static inline uint64_t random_bits(Machine *m) {
    uint64_t z = m->random += 0x9e3779b97f4a7c15;
    z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9;
    z = (z ^ z >> 27) * 0x94d049bb133111eb;
    return z ^ z >> 31;
}

/* Never 0 or 1. */
static inline double uniform(Machine *m) {
    return ((int64_t)(random_bits(m) >> 12) + 0.5) * 0x1p-52;
}

static inline const float *normals(Machine *m, int64_t count) {
    if (m->last_normal - m->next_normal < count) {
        m->next_normal = m->normals + random_bits(m) % TABLE_SIZE;
        m->last_normal = m->next_normal + STRETCH;
    }
    m->next_normal += count;
    return m->next_normal - count;
}

static void draw_normals(Machine *m, double *out) {
    const float *drawn = normals(m, m->width);
    for (int i = 0, n = m->width; i < n; i++) out[i] = drawn[i];
}

static void draw_uniforms(Machine *m, double *restrict out) {
    for (int i = 0, n = m->width; i < n; i++) out[i] = uniform(m);
}

static void inherit(Machine *m, double *restrict out, const double *in) {
    for (int i = 0, n = m->width; i < n; i++) out[i] = in[m->parents[i]];
}

/* Marsaglia and Tsang (2000): d (1 + t)^3 for t = x / sqrt(9 d), if u is under the chance of its
   acceptance. Gamma(a) = Gamma(a + 1) U^(1 / a) serves shapes below 1. */
static void draw_gammas(Machine *m, double *restrict out, const double *shapes) {
    const int n = m->width;
    const float *drawn = normals(m, n);
    double levels[n];
    draw_uniforms(m, levels);
#pragma omp simd
    for (int i = 0; i < n; i++) { /* a bound on that chance settles nearly all, without logarithms */
        double d = shapes[i] - 1. / 3, t = drawn[i] / sqrt(9 * d), least = t < 0 ? 1 + t : 1;
        int is_sure = (shapes[i] >= 1) & ((1 - levels[i]) * least > 0.75 * d * t * t * t * t);
        out[i] = is_sure ? d * (1 + t) * (1 + t) * (1 + t) : -1;
    }
    for (int i = 0; i < n; i++) {
        if (out[i] >= 0) continue;
        double shape = shapes[i], d = shape + (shape < 1) - 1. / 3, x = drawn[i], u = levels[i];
        out[i] = shape > 0 ? shape : NAN;
        for (; shape >= 0 && shape < 1e12; x = *normals(m, 1), u = uniform(m)) {
            double root = 1 + x / sqrt(9 * d), v = root * root * root;
            if (v > 0 && log(u) < x * x / 2 + d * (1 - v + log(v))) {
                out[i] = shape < 1 ? d * v * pow(uniform(m), 1 / shape) : d * v;
                break;
            }
        }
    }
}

/* Stirling's series from 8 on, where its error is 2e-13. Smaller numbers are moved up by 8. */
static void log_gammas(Machine *m, double *restrict out, const double *restrict in) {
    const int n = m->width;
#pragma omp simd
    for (int i = 0; i < n; i++) {
        double x = in[i], z = x + choose(x < 8, 8, 0), r = 1 / z, s = r * r, y = x * (x + 7);
        double product = y * (y + 6) * (y + 10) * (y + 12);
        double tail = 1. / 12 - s * (1. / 360 - s * (1. / 1260 - s * (1. / 1680 - s * (1. / 1188))));
        out[i] = (z - 0.5) * log(z) - z + 0.91893853320467274 + r * tail - log(choose(x < 8, product, 1));
    }
    for (int i = 0; i < n; i++)
        if (in[i] < 0 || in[i] == INFINITY) out[i] = lgamma(in[i]);
}

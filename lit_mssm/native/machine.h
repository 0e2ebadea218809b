/* What the programs of program.py share with the loops of particles.c. */

#include <math.h>
#include <stdint.h>

/* glibc has these on vectors, but says so only under -ffast-math, which would lose NaN. */
#if defined(__GLIBC__) && defined(__x86_64__) && !defined(__clang__)
#define ON_VECTORS __attribute__((simd("notinbranch")))
#if __GLIBC_PREREQ(2, 23)
ON_VECTORS double exp(double), log(double), sin(double), cos(double), pow(double, double);
#endif
#if __GLIBC_PREREQ(2, 35)
ON_VECTORS double expm1(double), tanh(double), atan(double);
ON_VECTORS double atan2(double, double), erf(double), erfc(double);
#endif
#endif

typedef struct { const char *address; int64_t series_stride, time_stride, is_double; } Source;

typedef struct Machine Machine;
typedef void (*Stage)(Machine *);

/* One series at one step. A row has a number for each particle, and is padded to `width`. */
struct Machine {
    void (*normal)(Machine *, double *out), (*uniform)(Machine *, double *out);
    void (*inherit)(Machine *, double *out, const double *in); /* from each particle's parent */
    void (*gamma)(Machine *, double *out, const double *shapes);
    void (*lgamma)(Machine *, double *out, const double *in);
    double *rows, *scalars;
    const Source *sources;
    int64_t width;
    const float *normals, *next_normal, *last_normal;
    const int32_t *parents;
    int64_t series, time;
    uint64_t random;
};

#define BEGIN_STAGE \
    double *restrict rows = m->rows, *restrict s = m->scalars; \
    const int64_t width = m->width & -4;
#define ROW(number) (rows + (number) * width)
#define EACH_PARTICLE _Pragma("omp simd") for (int64_t i = 0; i < width; i++)

static inline double number_at(const void *numbers, int64_t place, int64_t is_double) {
    return is_double ? ((const double *)numbers)[place] : ((const float *)numbers)[place];
}

static __attribute__((noinline, unused)) double load(const Machine *m, int number) {
    Source s = m->sources[number];
    return number_at(s.address + m->series * s.series_stride + m->time * s.time_stride, 0, s.is_double);
}

/* By bits: of `?:` the compiler may make a branch around a call, and then give up on vectors. */
static inline double choose(int64_t first, double x, double y) {
    union { double number; int64_t bits; } a = {x}, b = {y};
    a.bits = (a.bits & -first) | (b.bits & ~-first);
    return a.number;
}

/* As in torch, these pass NaN on. */
static inline double max(double x, double y) { return choose((x > y) | (x != x), x, y); }
static inline double min(double x, double y) { return choose((x < y) | (x != x), x, y); }

/* The library's exp leaves its vectors where the result is this small. */
static inline double flushed_exp(double x) { return exp(max(x, -707)) * choose(x < -707, 0, 1); }

/* The logarithm, corrected for the rounding of 1 + x. It takes a third of the library's time. */
static inline double quick_log1p(double x) {
    double sum = 1 + x;
    return log(sum) + choose(fabs(x) < 1, (x - (sum - 1)) / sum, 0);
}

/* The loops over time of inference/smc/particle_filter.py, one series after another.

   The model and the proposal come as stages of a program; inference/smc/compiled.py says what
   their ports hold. Particles are stored as (series, step, state, particle). */

#include <stdlib.h>
#include <string.h>

#include "rows.h"

/* What library.run_on_series passes first, and the machine that it describes. */
#define CALL const Stage *stages, double *rows, double *scalars, const Source *sources, \
    int64_t width, const float *normals, uint64_t seed, int64_t first, int64_t last
#define MACHINE \
    {draw_normals, draw_uniforms, inherit, draw_gammas, log_gammas, rows, scalars, sources, width, normals}
#define IMPOSSIBLE -1e30

static inline double finite_or_impossible(double x) { return fabs(x) < INFINITY ? x : IMPOSSIBLE; }

static void begin_series(Machine *m, const Stage *stages, uint64_t seed, int64_t series) {
    m->series = series, m->time = 0;
    m->random = seed + series;
    m->random = random_bits(m);
    m->next_normal = m->last_normal = m->normals;
    stages[0](m);
}

static void read_row(double *out, const void *numbers, int64_t start, int n, int64_t is_double) {
    for (int i = 0; i < n; i++) out[i] = number_at(numbers, start + i, is_double);
}

static void write_row(void *numbers, int64_t start, const double *in, int n, int64_t is_double) {
    if (is_double) memcpy((double *)numbers + start, in, n * sizeof *in);
    else for (int i = 0; i < n; i++) ((float *)numbers)[start + i] = in[i];
}

/* Leaves exp(logs + extra) in `weights`, up to a factor, and returns the logarithm of its mean. */
static double weigh(double *restrict weights, const double *logs, const double *extra, int n) {
    double top = IMPOSSIBLE, total = 0;
#pragma omp simd reduction(max : top)
    for (int i = 0; i < n; i++) {
        weights[i] = finite_or_impossible(logs[i] + extra[i]);
        top = weights[i] > top ? weights[i] : top;
    }
#pragma omp simd reduction(+ : total)
    for (int i = 0; i < n; i++) {
        double gap = weights[i] - top;
        total += weights[i] = exp(gap < -40 ? -40 : gap);
    }
    return top + log(total / n);
}

/* Systematic resampling. If `kept` is not negative, it is conditional on that particle's having a
   child, which is returned. `parents` has room for n + 1. */
static int resample(Machine *m, int32_t *parents, double *weights, int n, int kept) {
    double sum = 0;
    for (int i = 0; i < n; i++) weights[i] = sum += weights[i];
    double scale = n / sum, shift = uniform(m);
    int child = -1;
    if (kept >= 0) {
        double lower = kept ? weights[kept - 1] : 0;
        double position = (lower + (weights[kept] - lower) * shift) * scale;
        child = position < n ? (int)position : n - 1;
        shift = child + 1 - position;
    }
    memset(parents, 0, (n + 1) * sizeof *parents);
    for (int i = 0; i < n - 1; i++) {
        int end = (int)(shift + weights[i] * scale);
        parents[end < n ? end : n] = i + 1;
    }
    for (int i = 1, parent = parents[0]; i < n; i++)
        parents[i] = parent = parents[i] > parent ? parents[i] : parent;
    parents[n] = 0;
    if (kept >= 0) parents[child] = kept;
    return child;
}

/* Goes on from the first step, which is stored. Of the steps it keeps all, or else the last. */
int filter(CALL, int64_t size, int64_t n, int64_t n_steps, int64_t n_kept, int64_t is_double,
           const int64_t *lengths, const void *retained, const int64_t *followers, void *states,
           int16_t *ancestors, void *log_weights, double *log_likelihoods) {
    enum { AVERAGED = 1, MASS, DRAW, WEIGHT };
    Machine m = MACHINE;
    double *before = rows, *now = before + size * width, *averaged = now + size * width;
    double *average = averaged + width, *log_mass = average + width, *logs = log_mass + width;
    double *weights = calloc(3 * width + 1, sizeof *weights), *zeros = weights + width;
    if (!weights) return 1;
    int32_t *parents = (int32_t *)(zeros + width);
    m.parents = parents;

    for (int64_t series = first; series < last; series++) {
        begin_series(&m, stages, seed, series);
        int follower = retained ? followers[series] : -1;
        for (int k = 0; k < size; k++) {
            read_row(now + k * width, states, (series * n_kept * size + k) * n, n, is_double);
            for (int i = n; i < width; i++) now[k * width + i] = now[k * width];
        }
        read_row(logs, log_weights, series * n_kept * n, n, is_double);
        for (m.time = 1; m.time < n_steps; m.time++) {
            if (m.time < lengths[series]) {
                memcpy(before, now, size * width * sizeof *now);
                if (stages[AVERAGED]) {
                    stages[AVERAGED](&m);
                    double mean = weigh(weights, logs, averaged, n) - weigh(weights, logs, zeros, n);
                    for (int i = 0; i < width; i++) average[i] = mean;
                }
                stages[MASS](&m);
                log_likelihoods[series] += weigh(weights, logs, log_mass, n);
                follower = resample(&m, parents, weights, n, follower);
                stages[DRAW](&m);
                for (int k = 0; retained && k < size; k++)
                    now[k * width + follower] =
                        number_at(retained, (series * n_steps + m.time) * size + k, is_double);
                stages[WEIGHT](&m);
            } else {
                for (int i = 0; i < n; i++) parents[i] = i;
            }
            if (n_kept < n_steps && m.time < n_steps - 1) continue;
            int64_t row = series * n_kept + m.time % n_kept;
            for (int k = 0; k < size; k++)
                write_row(states, (row * size + k) * n, now + k * width, n, is_double);
            write_row(log_weights, row * n, logs, n, is_double);
            for (int i = 0; i < n; i++) ancestors[row * n + i] = parents[i];
        }
    }
    free(weights);
    return 0;
}

/* Backward sampling from the particles in `chosen`, (series, draw), which it changes. Each draw has
   `n_options` lanes: its parent, and random particles. `paths` is (state, draw, series, step). */
int smooth(CALL, int64_t size, int64_t n, int64_t n_steps, int64_t n_series, int64_t is_double,
           const int64_t *lengths, const void *states, const int16_t *ancestors,
           const void *log_weights, int64_t n_draws, int64_t n_options, const float *gumbels,
           int64_t *chosen, void *paths) {
    Machine m = MACHINE;
    double *before = rows, *now = before + size * width, *logs = now + size * width;
    int32_t *options = malloc(width * sizeof *options);
    if (!options) return 1;

    for (int64_t series = first; series < last; series++) {
        int64_t *own = chosen + series * n_draws;
        begin_series(&m, stages, seed, series);
        for (m.time = n_steps - 1; m.time >= 0; m.time--) {
            int64_t row = series * n_steps + m.time;
            for (int64_t draw = 0; draw < n_draws; draw++) {
                for (int k = 0; k < size; k++) {
                    double x = number_at(states, (row * size + k) * n + own[draw], is_double);
                    int64_t place = ((k * n_draws + draw) * n_series + series) * n_steps + m.time;
                    write_row(paths, place, &x, 1, is_double);
                    for (int i = 0; i < n_options; i++) now[k * width + draw * n_options + i] = x;
                }
                own[draw] = ancestors[row * n + own[draw]];
            }
            if (n_options == 1 || !m.time || m.time >= lengths[series]) continue;
            for (int lane = 0; lane < width; lane++) {
                int is_parent = lane % n_options == 0 && lane / n_options < n_draws;
                options[lane] = is_parent ? own[lane / n_options] : (random_bits(&m) >> 32) * n >> 32;
                for (int k = 0; k < size; k++) {
                    int64_t place = ((row - 1) * size + k) * n + options[lane];
                    before[k * width + lane] = number_at(states, place, is_double);
                    if (lane >= n_draws * n_options) now[k * width + lane] = now[k * width];
                }
            }
            stages[1](&m);
            const float *noise = gumbels + random_bits(&m) % TABLE_SIZE;
            for (int64_t draw = 0; draw < n_draws; draw++) {
                double best = IMPOSSIBLE;
                for (int i = 0, lane = draw * n_options; i < n_options; i++, lane++) {
                    double weight = number_at(log_weights, (row - 1) * n + options[lane], is_double);
                    double merit = finite_or_impossible(logs[lane] + weight + noise[lane]);
                    if (merit > best) best = merit, own[draw] = options[lane];
                }
            }
        }
    }
    free(options);
    return 0;
}

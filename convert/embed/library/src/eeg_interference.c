/* Finds and removes a window's steady rhythmic interference, for the second look.
 *
 * A source is one rhythm that reaches several pairs in fixed proportions, as a tapped lead does. A line keeps its
 * phase through the whole window, as a machine's does. A seizure changes its rate and spreads, so it is neither.
 *
 * The rules are the host's. To fit a few kB, the signal is read from the window's counts each time that it is
 * needed, and the fine spectrum is computed only around the peaks of a coarse one.
 */
#include "eeg_internal.h"

#if EEG_SECOND_LOOK

#define PI 3.14159265f
#define LOOK_HZ 50
#define SAMPLES EEG_LOOK_SAMPLES
#define DECIMATION (EEG_WINDOW_SAMPLES / SAMPLES)
#define EMPHASIS 0.8f
#define POWER_SPAN 25 /* samples */
#define LOUD 1.5f     /* times the window's median amplitude */
#define FULL_WEIGHT 255.0f

#define FEWEST_PAIRS 3
#define CANDIDATES 3
#define QUARTER_LAGS EEG_MIN(280, SAMPLES) /* periods of up to 1.4 s, in quarters of a sample */
#define LAGS (QUARTER_LAGS / 4 + EEG_DELAY_TAPS / 2 + 1)
#define FIRST_DELAY_TAP (1 - EEG_DELAY_TAPS / 2)
#define PERIODIC 0.45f
#define LOADING 1e-3f

#define FINE_BINS (4 * SAMPLES)                          /* in LOOK_HZ */
#define HALF_BAND (FINE_BINS / LOOK_HZ / 2)              /* the fine bins in 0.5 Hz */
#define COARSE_HALF_BAND (EEG_FFT_SAMPLES / LOOK_HZ / 2) /* rounded down, so that a peak's share is overrated */
#define LOWEST_BIN (FINE_BINS * 4 / 5 / LOOK_HZ)         /* 0.8 Hz */
#define SAME_LINE_BINS 4
#define BINS_AT_ONCE 5
#define MOST_PEAKS 16
#define WEAKEST_UV 8.0f
/* The share of its band's power that one sinusoid explains. Few seizures reach PURE on any pair. */
#define PURE 0.7f
#define PRESENT 0.3f
#define PROMISING 0.5f /* in two coarse bins, which hold at least 81% of a sinusoid */
#define DRIFT_TERMS 3
#define WAVES (2 * DRIFT_TERMS)

typedef struct {
    const eeg_interference *found;
    const eeg_window *window;
} view;

/* Every pair at one sample of the window, less the source if one is known. A dead pair reads 0. */
static void read_pairs(view signal, int sample, float uv[EEG_PAIRS]) {
    const int8_t *counts = eeg_window_at(signal.window, sample);
    for (int pair = 0; pair < EEG_PAIRS; pair++) {
        uv[pair] = EEG_HAS(signal.found->usable, pair) ? eeg_count_uv(counts[pair]) : 0;
    }
    if (signal.found->has_source) {
        float source = eeg_dot(signal.found->beam, uv, EEG_PAIRS);
        for (int pair = 0; pair < EEG_PAIRS; pair++) uv[pair] -= signal.found->spread[pair] * source;
    }
}

static float read_pair(view signal, int sample, int pair) {
    float uv[EEG_PAIRS];
    if (!signal.found->has_source) return eeg_count_uv(eeg_window_at(signal.window, sample)[pair]);
    read_pairs(signal, sample, uv);
    return uv[pair];
}

static float weight_of(view signal, int n) { return (float)signal.found->weights[n / 2] * (1 / FULL_WEIGHT); }

/* The pairs at 50 Hz, high-passed since drift would outweigh any rhythm. Only before a source is known. */
static void read_emphasized(view signal, int n, float weight, float uv[EEG_PAIRS]) {
    const int8_t *now = eeg_window_at(signal.window, n * DECIMATION);
    const int8_t *before = eeg_window_at(signal.window, EEG_MAX(n - 1, 0) * DECIMATION);
    for (int pair = 0; pair < EEG_PAIRS; pair++) {
        float change = eeg_count_uv(now[pair]) - EMPHASIS * eeg_count_uv(before[pair]);
        uv[pair] = EEG_HAS(signal.found->usable, pair) ? weight * change : 0;
    }
}

/* By bisection, which needs no copy to sort. */
static float median_power(const float *power) {
    float low = 1e-6f, high = 1e10f;
    for (int step = 0; step < 14; step++) {
        float middle = sqrtf(low * high);
        int below = 0;
        for (int n = 0; n < SAMPLES; n++) below += power[n] < middle;
        *(below < SAMPLES / 2 ? &low : &high) = middle;
    }
    return high;
}

/* Give less weight to a movement, which would dominate every estimate. */
EEG_NOINLINE static void weigh_samples(eeg_interference *found, eeg_workspace *work, view signal) {
    float *power = work->series, before[EEG_PAIRS], span[POWER_SPAN], sum = 0, loud;
    read_pairs(signal, 0, before);
    for (int n = 0; n < SAMPLES; n++) {
        float uv[EEG_PAIRS];
        read_pairs(signal, n * DECIMATION, uv);
        power[n] = 0;
        for (int pair = 0; pair < EEG_PAIRS; pair++) {
            float change = uv[pair] - EMPHASIS * before[pair];
            power[n] += change * change;
            before[pair] = uv[pair];
        }
    }
    /* A centred moving sum, mirrored at both ends. `span` keeps the values that it has overwritten. */
    for (int i = 0, n = -POWER_SPAN / 2; i < POWER_SPAN; i++, n++) sum += span[i] = power[n < 0 ? -1 - n : n];
    for (int n = 0; n < SAMPLES; n++) {
        int next = n + POWER_SPAN / 2 + 1, mirrored = 2 * SAMPLES - 1 - next;
        float entering = next < SAMPLES ? power[next] : span[(mirrored + POWER_SPAN / 2) % POWER_SPAN];
        power[n] = sum;
        sum += entering - span[n % POWER_SPAN];
        span[n % POWER_SPAN] = entering;
    }
    loud = LOUD * LOUD * median_power(power);
    for (int n = 0; n < SAMPLES; n += 2) {
        found->weights[n / 2] = (uint8_t)(FULL_WEIGHT * loud / EEG_MAX(power[n], loud) + 0.5f);
    }
}

/* ---- The source ---- */

/* The pairs' symmetric covariance at a lag of so many quarter samples, up to a factor. */
static void covariance_at(view signal, int quarters, float matrix[EEG_PAIRS][EEG_PAIRS]) {
    int whole = quarters % 4 == 0;
    memset(matrix, 0, EEG_PAIRS * sizeof matrix[0]);
    for (int n = 0; n < SAMPLES; n++) {
        float uv[EEG_PAIRS], later[EEG_PAIRS] = {0};
        for (int tap = whole ? -FIRST_DELAY_TAP : 0; tap <= (whole ? -FIRST_DELAY_TAP : EEG_DELAY_TAPS - 1); tap++) {
            int m = n + quarters / 4 + FIRST_DELAY_TAP + tap;
            if (m < 0 || m >= SAMPLES) continue;
            read_emphasized(signal, m, weight_of(signal, m) * eeg_quarter_delays[quarters % 4][tap], uv);
            for (int pair = 0; pair < EEG_PAIRS; pair++) later[pair] += uv[pair];
        }
        read_emphasized(signal, n, weight_of(signal, n), uv);
        for (int row = 0; row < EEG_PAIRS; row++) {
            for (int column = 0; column < EEG_PAIRS; column++) matrix[row][column] += uv[row] * later[column];
        }
    }
    for (int row = 1; row < EEG_PAIRS; row++) {
        for (int column = 0; column < row; column++) {
            matrix[row][column] = matrix[column][row] = (matrix[row][column] + matrix[column][row]) / 2;
        }
    }
}

/* The highest autocorrelation after its first fall below zero, or 0. Its lag goes to `quarters`. */
EEG_NOINLINE static float periodicity(const float *series, int *quarters) {
    float products[LAGS], best = 0;
    int has_fallen = 0;
    for (int lag = 0; lag < LAGS; lag++) products[lag] = eeg_dot(series, series + lag, SAMPLES - lag);
    for (int lag = 0; lag < QUARTER_LAGS && products[0] > 0; lag++) {
        float correlation = 0;
        for (int tap = 0; tap < EEG_DELAY_TAPS; tap++) {
            int at = lag / 4 + FIRST_DELAY_TAP + tap;
            correlation += eeg_quarter_delays[lag % 4][tap] * products[at < 0 ? -at : at];
        }
        correlation /= products[0] * (1 - (float)lag / (4 * SAMPLES));
        has_fallen |= correlation < 0;
        if (has_fallen && correlation > best) {
            best = correlation;
            *quarters = lag;
        }
    }
    return best;
}

/* The period of the most periodic of the strongest components, in quarter samples, or 0 if none is periodic. */
static int source_period(eeg_workspace *work, view signal) {
    float components[CANDIDATES][EEG_PAIRS], best = PERIODIC;
    int period = 0;
    covariance_at(signal, 0, work->matrices[0]);
    eeg_strongest_eigenvectors(work, components, CANDIDATES);
    for (int candidate = 0; candidate < CANDIDATES; candidate++) {
        float correlation;
        int quarters = 0;
        for (int n = 0; n < SAMPLES; n++) {
            float uv[EEG_PAIRS];
            read_emphasized(signal, n, weight_of(signal, n), uv);
            work->series[n] = eeg_dot(components[candidate], uv, EEG_PAIRS);
        }
        correlation = periodicity(work->series, &quarters);
        if (correlation >= best) {
            best = correlation;
            period = quarters;
        }
    }
    return period;
}

static void find_source(eeg_interference *found, eeg_workspace *work, view signal) {
    float(*covariance)[EEG_PAIRS] = work->matrices[0], trace = 0, gain;
    int period = source_period(work, signal);
    if (!period) return;
    /* EEG is hardly correlated a period later, so the lagged covariance gives the source's spatial pattern. */
    covariance_at(signal, period, work->matrices[0]);
    eeg_strongest_eigenvectors(work, &found->spread, 1);
    /* A minimum-variance beamformer: it passes the source whole, and as little else as possible. */
    covariance_at(signal, 0, covariance);
    for (int pair = 0; pair < EEG_PAIRS; pair++) trace += covariance[pair][pair];
    for (int pair = 0; pair < EEG_PAIRS; pair++) covariance[pair][pair] += LOADING * trace;
    memcpy(found->beam, found->spread, sizeof found->beam);
    eeg_solve((float *)covariance, found->beam, EEG_PAIRS);
    gain = eeg_dot(found->beam, found->spread, EEG_PAIRS);
    for (int pair = 0; pair < EEG_PAIRS; pair++) found->beam[pair] /= gain;
    found->has_source = 1;
}

/* ---- The lines ---- */

static void load_series(eeg_workspace *work, view signal, int pair) {
    for (int n = 0; n < EEG_FFT_SAMPLES; n++) {
        work->series[n] = n < SAMPLES ? weight_of(signal, n) * read_pair(signal, n * DECIMATION, pair) : 0;
    }
}

/* The power in five fine bins, by Goertzel's recurrence. */
static void fine_power(const float *series, int first_bin, float power[BINS_AT_ONCE]) {
    float c[BINS_AT_ONCE], a[BINS_AT_ONCE] = {0}, b[BINS_AT_ONCE] = {0};
    for (int i = 0; i < BINS_AT_ONCE; i++) c[i] = 2 * cosf(2 * PI / FINE_BINS * (float)(first_bin + i));
    for (int n = 0; n < SAMPLES; n += 2) { /* An odd length is padded with a zero, which changes no power. */
        float x = series[n], y = series[n + 1];
#define TWO_STEPS(i) (a[i] = x - a[i] + c[i] * b[i], b[i] = y - b[i] + c[i] * a[i])
        TWO_STEPS(0), TWO_STEPS(1), TWO_STEPS(2), TWO_STEPS(3), TWO_STEPS(4);
    }
    for (int i = 0; i < BINS_AT_ONCE; i++) power[i] = a[i] * a[i] + b[i] * b[i] - c[i] * a[i] * b[i];
}

static float total_weight(view signal, int squared) {
    float sum = 0;
    for (int n = 0; n < SAMPLES; n++) sum += weight_of(signal, n) * (squared ? weight_of(signal, n) : 1);
    return sum;
}

/* The number of equally weighted samples that would give as sharp a peak. */
static float effective_samples(view signal) {
    float sum = total_weight(signal, 0);
    return sum * sum / total_weight(signal, 1);
}

/* Whether one sinusoid explains more than this share of the 1 Hz around a fine bin. */
static int explains(const float *series, int bin, float share, float samples) {
    float power[BINS_AT_ONCE], allowed, band = 0;
    fine_power(series, bin, power);
    allowed = power[0] / (share * samples / FINE_BINS);
    for (int first = bin - HALF_BAND; first <= bin + HALF_BAND && band < allowed; first += BINS_AT_ONCE) {
        fine_power(series, first, power);
        for (int i = 0; i < BINS_AT_ONCE && first + i <= bin + HALF_BAND; i++) band += power[i];
    }
    return band < allowed;
}

/* The fine bins near which a coarse spectrum has a peak that could be a line. Returns how many. */
static int promising_peaks(const float *power, float weakest, uint16_t bins[MOST_PEAKS]) {
    int count = 0, last = EEG_FFT_SAMPLES / 2 - 1;
    for (int bin = 1; bin < last && count < MOST_PEAKS; bin++) {
        int other = power[bin - 1] > power[bin + 1] ? bin - 1 : bin + 1;
        float peak = power[bin] + power[other], band = 0, place;
        if (power[bin] < power[other] || peak < PROMISING * weakest) continue;
        for (int i = EEG_MAX(0, bin - COARSE_HALF_BAND); i <= EEG_MIN(last, bin + COARSE_HALF_BAND); i++) {
            band += power[i];
        }
        if (peak < PROMISING * band) continue;
        place = (float)bin + (float)(other - bin) * sqrtf(power[other]) / (sqrtf(power[bin]) + sqrtf(power[other]));
        bins[count] = (uint16_t)(place * FINE_BINS / EEG_FFT_SAMPLES + 0.5f);
        count += bins[count] + BINS_AT_ONCE / 2 >= LOWEST_BIN;
    }
    return count;
}

/* Keep the strongest lines, and of two that nearly coincide only the stronger. */
static void note_line(eeg_interference *found, float powers[EEG_MOST_LINES], int bin, float power) {
    int place = found->line_count, weakest = 0;
    for (int line = 0; line < found->line_count; line++) {
        int apart = bin - found->line_bins[line];
        if (-SAME_LINE_BINS <= apart && apart <= SAME_LINE_BINS) place = line;
        if (powers[line] < powers[weakest]) weakest = line;
    }
    if (place == EEG_MOST_LINES) place = weakest;
    if (place == found->line_count) {
        found->line_count++;
    } else if (power <= powers[place]) {
        return;
    }
    found->line_bins[place] = (uint16_t)bin;
    powers[place] = power;
}

EEG_NOINLINE static void find_lines(eeg_interference *found, eeg_workspace *work, view signal) {
    float line_powers[EEG_MOST_LINES], samples = effective_samples(signal);
    float weakest = WEAKEST_UV * total_weight(signal, 0) / 2;
    weakest *= weakest;
    for (int pair = 0; pair < EEG_PAIRS; pair++) {
        uint16_t peaks[MOST_PEAKS];
        int count;
        if (!EEG_HAS(found->usable, pair)) continue;
        load_series(work, signal, pair);
        eeg_power_spectrum(work->series);
        count = promising_peaks(work->series, weakest, peaks);
        if (count) load_series(work, signal, pair);
        for (int peak = 0; peak < count; peak++) {
            float power[BINS_AT_ONCE];
            int first = EEG_MAX(peaks[peak] - BINS_AT_ONCE / 2, LOWEST_BIN), best = 0;
            fine_power(work->series, first, power);
            for (int i = 1; i < BINS_AT_ONCE; i++) best = power[i] > power[best] ? i : best;
            if (power[best] > weakest && explains(work->series, first + best, PURE, samples)) {
                note_line(found, line_powers, first + best, power[best]);
            }
        }
    }
}

/* Returns whether a whole window has a source or a line. */
int eeg_find_interference(eeg_interference *found, eeg_workspace *work, const eeg_window *window, eeg_mask usable) {
    view signal = {found, window};
    found->usable = usable;
    found->has_source = found->line_count = 0;
    weigh_samples(found, work, signal);
    /* The source goes first: fitting lines pair by pair would spoil its fixed proportions. */
    if (EEG_PAIRS >= FEWEST_PAIRS && eeg_count(usable) >= FEWEST_PAIRS) find_source(found, work, signal);
    if (found->has_source) weigh_samples(found, work, signal);
    find_lines(found, work, signal);
    return found->has_source || found->line_count;
}

/* ---- Removing them ---- */

typedef struct {
    float cosine, sine, real, imaginary;
} oscillator;

static oscillator oscillator_at(int bin) {
    float angle = 2 * PI / (FINE_BINS * DECIMATION) * (float)bin;
    oscillator line = {cosf(angle), sinf(angle), 1, 0};
    return line;
}

/* A sinusoid times the first Legendre polynomials, so that its amplitude and phase may drift a little. */
static inline void next_waves(oscillator *line, int sample, float waves[WAVES]) {
    float x = (float)sample * (2.0f / (EEG_WINDOW_SAMPLES - 1)) - 1, bend = 1.5f * x * x - 0.5f;
    float real = line->real, imaginary = line->imaginary;
    waves[0] = real;
    waves[1] = real * x;
    waves[2] = real * bend;
    waves[3] = imaginary;
    waves[4] = imaginary * x;
    waves[5] = imaginary * bend;
    line->real = real * line->cosine - imaginary * line->sine;
    line->imaginary = real * line->sine + imaginary * line->cosine;
}

/* A weighted least-squares fit. */
static void subtract_line(int16_t *residual, view signal, int bin) {
    float overlaps[WAVES][WAVES] = {{0}}, amounts[WAVES] = {0}, waves[WAVES];
    oscillator line = oscillator_at(bin);
    for (int sample = 0; sample < EEG_WINDOW_SAMPLES; sample++) {
        float weight = weight_of(signal, sample / DECIMATION);
        next_waves(&line, sample, waves);
        for (int row = 0; row < WAVES; row++) {
            float weighted = weight * waves[row];
            amounts[row] += weighted * (float)residual[sample];
            for (int column = 0; column <= row; column++) overlaps[row][column] += weighted * waves[column];
        }
    }
    for (int row = 0; row < WAVES; row++) {
        overlaps[row][row] += 1e-3f;
        for (int column = 0; column < row; column++) overlaps[column][row] = overlaps[row][column];
    }
    eeg_solve((float *)overlaps, amounts, WAVES);
    line = oscillator_at(bin);
    for (int sample = 0; sample < EEG_WINDOW_SAMPLES; sample++) {
        next_waves(&line, sample, waves);
        residual[sample] = eeg_to_int16((float)residual[sample] - eeg_dot(amounts, waves, WAVES));
    }
}

/* Leave a usable pair, without the source and those lines that it carries, in `work->residual`. */
void eeg_clean_pair(const eeg_interference *found, eeg_workspace *work, const eeg_window *window, int pair) {
    view signal = {found, window};
    eeg_mask carried = 0;
    if (found->line_count) {
        float samples = effective_samples(signal);
        load_series(work, signal, pair);
        for (int line = 0; line < found->line_count; line++) {
            if (explains(work->series, found->line_bins[line], PRESENT, samples)) carried |= EEG_BIT(line);
        }
    }
    for (int sample = 0; sample < EEG_WINDOW_SAMPLES; sample++) {
        work->residual[sample] = eeg_to_int16(read_pair(signal, sample, pair) / EEG_RESIDUAL_UV);
    }
    for (int line = 0; line < found->line_count; line++) {
        if (EEG_HAS(carried, line)) subtract_line(work->residual, signal, found->line_bins[line]);
    }
}

#endif

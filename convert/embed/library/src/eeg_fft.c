/* The power spectrum of EEG_FFT_SAMPLES real values, in place. That number has no prime factor but 2 and 5. */
#include "eeg_internal.h"

#if EEG_SPECTROGRAM || EEG_SECOND_LOOK

#define POINTS (EEG_FFT_SAMPLES / 2)

static inline eeg_complex point_at(const float *parts, int index) {
    return (eeg_complex){parts[2 * index], parts[2 * index + 1]};
}

static inline void store(float *parts, int index, eeg_complex z) {
    parts[2 * index] = z.x;
    parts[2 * index + 1] = z.y;
}

static inline eeg_complex plus(eeg_complex a, eeg_complex b) { return (eeg_complex){a.x + b.x, a.y + b.y}; }

static inline eeg_complex minus(eeg_complex a, eeg_complex b) { return (eeg_complex){a.x - b.x, a.y - b.y}; }

static inline eeg_complex times(eeg_complex a, eeg_complex b) {
    return (eeg_complex){a.x * b.x - a.y * b.y, a.x * b.y + a.y * b.x};
}

static inline eeg_complex times_i(eeg_complex a) { return (eeg_complex){-a.y, a.x}; }

static inline eeg_complex weighted(float p, eeg_complex a, float q, eeg_complex b) {
    return (eeg_complex){p * a.x + q * b.x, p * a.y + q * b.y};
}

/* Join each two neighbouring transforms of `length` points. */
static void join_twos(float *parts, int length) {
    for (int first = 0; first < length; first++) {
        eeg_complex turn = eeg_fft_turns[first * (POINTS / length)];
        for (int i = first; i < POINTS; i += 2 * length) {
            eeg_complex a = point_at(parts, i), b = times(point_at(parts, i + length), turn);
            store(parts, i, plus(a, b));
            store(parts, i + length, minus(a, b));
        }
    }
}

#if POINTS % 5 == 0
static void join_fives(float *parts, int length) {
    const eeg_complex one = eeg_fft_turns[EEG_FFT_SAMPLES / 5], two = eeg_fft_turns[2 * EEG_FFT_SAMPLES / 5];
    for (int first = 0; first < length; first++) {
        int turn = first * (EEG_FFT_SAMPLES / 5 / length);
        for (int i = first; i < POINTS; i += 5 * length) {
            float *at = parts + 2 * i;
            eeg_complex a = point_at(at, 0), b = times(point_at(at, length), eeg_fft_turns[turn]);
            eeg_complex c = times(point_at(at, 2 * length), eeg_fft_turns[2 * turn]);
            eeg_complex d = times(point_at(at, 3 * length), eeg_fft_turns[3 * turn]);
            eeg_complex e = times(point_at(at, 4 * length), eeg_fft_turns[4 * turn]);
            eeg_complex even_1 = plus(a, weighted(one.x, plus(b, e), two.x, plus(c, d)));
            eeg_complex even_2 = plus(a, weighted(two.x, plus(b, e), one.x, plus(c, d)));
            eeg_complex odd_1 = times_i(weighted(one.y, minus(b, e), two.y, minus(c, d)));
            eeg_complex odd_2 = times_i(weighted(two.y, minus(b, e), -one.y, minus(c, d)));
            store(at, 0, plus(a, plus(plus(b, e), plus(c, d))));
            store(at, length, plus(even_1, odd_1));
            store(at, 2 * length, plus(even_2, odd_2));
            store(at, 3 * length, minus(even_2, odd_2));
            store(at, 4 * length, minus(even_1, odd_1));
        }
    }
}
#endif

/* Of POINTS complex numbers whose parts alternate. */
static void fft(float *parts) {
    int length = 1;
    for (int i = 0; i < POINTS; i++) {
        eeg_complex was = point_at(parts, i);
        store(parts, i, point_at(parts, eeg_fft_swaps[i]));
        store(parts, eeg_fft_swaps[i], was);
    }
    for (; POINTS / length % 2 == 0; length *= 2) join_twos(parts, length);
#if POINTS % 5 == 0
    for (; length < POINTS; length *= 5) join_fives(parts, length);
#endif
}

static inline float quarter_power(eeg_complex z) { return (z.x * z.x + z.y * z.y) / 4; }

/* The first half of `series` becomes the power in each bin. */
void eeg_power_spectrum(float series[EEG_FFT_SAMPLES]) {
    fft(series);
    series[0] = (series[0] + series[1]) * (series[0] + series[1]);
    /* The even and odd samples were transformed as one complex series. Two mirrored bins separate them. */
    for (int bin = 1; bin <= POINTS / 2; bin++) {
        eeg_complex low = point_at(series, bin), high = point_at(series, POINTS - bin);
        eeg_complex even = {low.x + high.x, low.y - high.y}, odd = {low.y + high.y, high.x - low.x};
        odd = times(odd, eeg_fft_turns[bin]);
        series[2 * bin] = quarter_power(plus(even, odd));
        series[2 * (POINTS - bin)] = quarter_power(minus(even, odd));
    }
    for (int bin = 1; bin < POINTS; bin++) series[bin] = series[2 * bin];
}

#endif

/* One pair's steady lines: the peaks that most of its latest ordinary segments have. They are divided out.
 *
 * A logarithm is kept in a byte, as steps above the lowest. So a segment that has not been seen has no line.
 */
#include "eeg_internal.h"

#if EEG_SPECTROGRAM

/* A power is summed in the upper half of a float, which keeps its range and two of its digits. */
static uint16_t shortened(float power) {
    uint32_t bits;
    memcpy(&bits, &power, sizeof bits);
    return (uint16_t)((bits + 0x8000u) >> 16);
}

static float widened(uint16_t upper) {
    uint32_t bits = (uint32_t)upper << 16;
    float power;
    memcpy(&power, &bits, sizeof power);
    return power;
}

void eeg_lines_add(eeg_lines *lines, const float power[EEG_BINS]) {
    for (int bin = 0; bin < EEG_BINS; bin++) lines->sums[bin] = shortened(widened(lines->sums[bin]) + power[bin]);
    lines->spectra++;
}

/* Learn the segment before the one that is ending. */
void eeg_lines_learn(eeg_lines *lines) {
    EEG_AGE(lines->learnt);
    memcpy(lines->learnt[0], lines->undecided, sizeof lines->undecided);
}

void eeg_lines_end_segment(eeg_lines *lines) {
    for (int bin = 0; bin < EEG_BINS; bin++) {
        float power = widened(lines->sums[bin]) / (float)EEG_MAX(lines->spectra, 1) + EEG_LEAST_POWER;
        lines->undecided[bin] = eeg_to_byte((logf(power) - EEG_LINE_LOWEST_LOG) * (1 / EEG_LINE_LOG_STEP));
        lines->sums[bin] = 0;
    }
    lines->spectra = 0;
}

static float lower_median(float *values, int count) {
    eeg_sort(values, count);
    return values[(count - 1) / 2];
}

void eeg_lines_estimate(eeg_lines *lines) {
    float usual[EEG_BINS], values[EEG_MAX(EEG_LINE_SEGMENTS, EEG_LINE_BINS)];
    for (int bin = 0; bin < EEG_BINS; bin++) {
        for (int age = 0; age < EEG_LINE_SEGMENTS; age++) values[age] = lines->learnt[age][bin];
        usual[bin] = lower_median(values, EEG_LINE_SEGMENTS);
    }
    for (int bin = 0; bin < EEG_BINS; bin++) {
        for (int i = 0; i < EEG_LINE_BINS; i++) {
            values[i] = usual[EEG_MIN(EEG_MAX(bin + i - EEG_LINE_BINS / 2, 0), EEG_BINS - 1)];
        }
        lines->excess[bin] = eeg_to_byte(usual[bin] - lower_median(values, EEG_LINE_BINS));
    }
}

void eeg_lines_divide(const eeg_lines *lines, float power[EEG_BINS]) {
    for (int bin = 0; bin < EEG_BINS; bin++) {
        if (lines->excess[bin] > (int)(EEG_LINE_EXCESS / EEG_LINE_LOG_STEP)) {
            power[bin] *= expf(EEG_LINE_EXCESS - EEG_LINE_LOG_STEP * (float)lines->excess[bin]);
        }
    }
}

#endif

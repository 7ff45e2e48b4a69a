/* From raw channels to band-passed pairs at 200 Hz, and each second's RMS of those.
 *
 * The filters take the steps between samples. So an electrode's offset never enters them, and a jump can be cut out.
 */
#include "eeg_internal.h"

#define FADE_SAMPLES (EEG_SECOND_SAMPLES / 10)
#define LONG_GAP_SAMPLES (2 * FADE_SAMPLES)
#define BITS_OF_1E12 0x5368D4A5u

/* NaN, infinite or absurd. It tests the bits, since -ffast-math would remove a comparison with NaN. */
static int is_missing(const float *uv) {
    uint32_t bits;
    memcpy(&bits, uv, sizeof bits);
    return (bits & 0x7FFFFFFFu) >= BITS_OF_1E12;
}

static float step_to(eeg_filters *filters, int channel, float uv) {
    float step_uv = uv - filters->held_uv[channel];
    if (filters->missing_run[channel] >= LONG_GAP_SAMPLES) {
        filters->fading[channel] = FADE_SAMPLES; /* Mains hum that starts abruptly is a click. */
    }
    if (!EEG_HAS(filters->seen, channel) || fabsf(step_uv) > EEG_LARGEST_STEP_UV) step_uv = 0;
    if (filters->fading[channel]) {
        float done = 1 - (float)filters->fading[channel]-- / FADE_SAMPLES;
        step_uv *= done * done * (3 - 2 * done);
    }
    filters->held_uv[channel] = uv;
    filters->missing_run[channel] = 0;
    filters->seen |= EEG_BIT(channel);
    return step_uv;
}

static inline float band_pass(const float (*sections)[5], float (*state)[2], int count, float x) {
    for (int section = 0; section < count; section++) {
        const float *c = sections[section];
        float y = c[0] * x + state[section][0];
        state[section][0] = c[1] * x - c[3] * y + state[section][1];
        state[section][1] = c[2] * x - c[4] * y;
        x = y;
    }
    return x;
}

/* Take one sample of each electrode, or NULL for none. Returns the channels that are missing, which are held. */
eeg_mask eeg_filters_push(eeg_filters *filters, const float uv[EEG_ELECTRODES]) {
    float steps_uv[EEG_CHANNELS];
    eeg_mask missing = 0;
    for (int channel = 0; channel < EEG_CHANNELS; channel++) {
        if (uv && !is_missing(&uv[eeg_channel_inputs[channel]])) {
            steps_uv[channel] = step_to(filters, channel, uv[eeg_channel_inputs[channel]]);
        } else {
            steps_uv[channel] = 0;
            missing |= EEG_BIT(channel);
            if (filters->missing_run[channel] < LONG_GAP_SAMPLES) filters->missing_run[channel]++;
        }
    }
    filters->newest = (filters->newest ? filters->newest : EEG_RESAMPLER_SAMPLES) - 1;
    for (int pair = 0; pair < EEG_PAIRS; pair++) {
        filters->recent_uv[filters->newest][pair] =
            band_pass(eeg_sections, filters->sections[pair], EEG_SECTIONS, eeg_derive(pair, steps_uv));
    }
    filters->phase += EEG_RESAMPLER_UP;
    return missing;
}

/* The polyphase resampler's next sample, if one is due. Call it until it returns 0. */
int eeg_filters_pull(eeg_filters *filters, float pair_uv[EEG_PAIRS]) {
    float sums[EEG_PAIRS] = {0};
    int at = filters->newest;
    if (filters->phase < EEG_RESAMPLER_DOWN) return 0;
    for (int tap = EEG_RESAMPLER_UP - filters->phase; tap < EEG_RESAMPLER_TAPS; tap += EEG_RESAMPLER_UP) {
        if (tap >= 0) {
            float weight = eeg_resampler_taps[tap];
            for (int pair = 0; pair < EEG_PAIRS; pair++) sums[pair] += weight * filters->recent_uv[at][pair];
        }
        if (++at == EEG_RESAMPLER_SAMPLES) at = 0;
    }
    filters->phase -= EEG_RESAMPLER_DOWN;
    memcpy(pair_uv, sums, sizeof sums);
    return 1;
}

/* A sample that was `lost` moves the bands' filters on, but its silence is not measured. */
void eeg_meter_push(eeg_meter *meter, const float pair_uv[EEG_PAIRS], int lost) {
    for (int pair = 0; pair < EEG_PAIRS; pair++) {
        meter->sum_uv[pair] += pair_uv[pair];
        if (!lost) eeg_add(&meter->moments[EEG_WHOLE][pair], pair_uv[pair]);
    }
    meter->samples += !lost;
    if (++meter->phase < EEG_BAND_STEP) return;
    for (int band = 0; band < EEG_MEASURES - EEG_ALPHA; band++) {
        for (int pair = 0; pair < EEG_PAIRS; pair++) {
            float uv = meter->sum_uv[pair] / EEG_BAND_STEP;
            uv = band_pass(eeg_band_sections[band], meter->sections[band][pair], EEG_BAND_SECTIONS, uv);
            if (!lost) eeg_add(&meter->moments[EEG_ALPHA + band][pair], uv);
        }
    }
    memset(meter->sum_uv, 0, sizeof meter->sum_uv);
    meter->band_samples += !lost;
    meter->phase = 0;
}

void eeg_meter_end_second(eeg_meter *meter, eeg_rms *rms) {
    for (int measure = 0; measure < EEG_MEASURES; measure++) {
        int samples = EEG_MAX(measure == EEG_WHOLE ? meter->samples : meter->band_samples, 1);
        for (int pair = 0; pair < EEG_PAIRS; pair++) {
            rms->uv[measure][pair] = eeg_deviation(meter->moments[measure][pair], samples);
        }
    }
    memset(meter->moments, 0, sizeof meter->moments);
    meter->samples = meter->band_samples = 0;
}

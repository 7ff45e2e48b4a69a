/* From raw channels to band-passed pairs at 200 Hz.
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

static float band_pass(float state[EEG_SECTIONS][2], float x) {
    for (int section = 0; section < EEG_SECTIONS; section++) {
        const float *c = eeg_sections[section];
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
        filters->recent_uv[filters->newest][pair] = band_pass(filters->sections[pair], eeg_derive(pair, steps_uv));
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

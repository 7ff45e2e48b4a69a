/* Judges each second of each raw channel, and so which pairs can be scored. It keeps sums, not samples. */
#include "eeg_internal.h"

#define PATCHY_PERCENT 15
#define MOST_FAULTY_S 4 /* of the recent seconds, in a pair that is still usable */

void eeg_quality_init(eeg_quality *quality) { eeg_no_eeg_init(quality); }

/* `uv` holds the last value of a channel that is missing. */
void eeg_quality_push(eeg_quality *quality, const float uv[EEG_CHANNELS], eeg_mask missing) {
    int sample = quality->samples++, in_mains_span = sample - (EEG_SECOND_SAMPLES - EEG_MAINS_SAMPLES);
    float centred_uv[EEG_CHANNELS];

    if (sample >= EEG_SECOND_SAMPLES) return; /* At a rate that is no whole number, some seconds have one more. */
    for (int channel = 0; channel < EEG_CHANNELS; channel++) {
        eeg_channel_second *second = &quality->channels[channel];
        float x;
        if (sample == 0) second->origin_uv = uv[channel];
        centred_uv[channel] = x = uv[channel] - second->origin_uv;
        eeg_add(&second->whole, x);
        if (in_mains_span >= 0) {
            eeg_add(&second->mains_span, x);
            for (int i = 0; i < EEG_MAINS_WAVES; i++) second->mains[i] += x * eeg_mains_waves[in_mains_span][i];
        }
        if (quality->rail_uv > 0 && fabsf(uv[channel] - quality->centre_uv) >= quality->rail_uv) second->railed++;
        if (EEG_HAS(missing, channel)) {
            second->missing++;
        } else {
            eeg_loop_push(&quality->loops[channel], uv[channel]);
        }
    }
    /* Six waves at a time, which stay in registers for all the channels. */
    for (int first = 0; first < 2 * EEG_BAND_WAVES; first += 6) {
        const int16_t *waves = &eeg_band_waves[sample][first];
        float a = waves[0], b = waves[1], c = waves[2], d = waves[3], e = waves[4], f = waves[5];
        for (int channel = 0; channel < EEG_CHANNELS; channel++) {
            float x = centred_uv[channel], *sums = &quality->channels[channel].bands[first];
            sums[0] += x * a;
            sums[1] += x * b;
            sums[2] += x * c;
            sums[3] += x * d;
            sums[4] += x * e;
            sums[5] += x * f;
        }
    }
    for (int pair = 0; pair < EEG_PAIRS; pair++) eeg_add(&quality->pairs[pair], eeg_derive(pair, centred_uv));
}

/* Each pair's level in the band that begins with this wave. */
static void measure_pairs(const eeg_quality *quality, int first_wave, float level_uv[EEG_PAIRS]) {
    memset(level_uv, 0, EEG_PAIRS * sizeof *level_uv);
    for (int wave = first_wave; wave < first_wave + EEG_BAND_WAVES; wave++) {
        float products[EEG_CHANNELS];
        for (int channel = 0; channel < EEG_CHANNELS; channel++) {
            products[channel] = quality->channels[channel].bands[wave];
        }
        for (int pair = 0; pair < EEG_PAIRS; pair++) {
            float product = eeg_derive(pair, products);
            level_uv[pair] += product * product;
        }
    }
    for (int pair = 0; pair < EEG_PAIRS; pair++) level_uv[pair] = sqrtf(level_uv[pair]);
}

static void measure(eeg_quality *quality, eeg_levels *levels) {
    levels->patchy = levels->mostly_hum = 0;
    for (int channel = 0; channel < EEG_CHANNELS; channel++) {
        eeg_channel_second *second = &quality->channels[channel];
        float at_50_hz = eeg_dot(second->mains, second->mains, 2);
        float at_60_hz = eeg_dot(second->mains + 2, second->mains + 2, 2);
        for (int i = 0; i < 2 * EEG_BAND_WAVES; i++) second->bands[i] *= EEG_BAND_WAVE_UNIT;
        levels->eeg_uv[channel] = sqrtf(eeg_dot(second->bands, second->bands, EEG_BAND_WAVES));
        levels->hum_uv[channel] = sqrtf(EEG_MAX(at_50_hz, at_60_hz));
        if (levels->hum_uv[channel] > eeg_deviation(second->mains_span, EEG_MAINS_SAMPLES)) {
            levels->mostly_hum |= EEG_BIT(channel);
        }
        if (100 * second->missing > PATCHY_PERCENT * EEG_SECOND_SAMPLES) levels->patchy |= EEG_BIT(channel);
    }
    measure_pairs(quality, 0, levels->pair_eeg_uv);
    measure_pairs(quality, EEG_BAND_WAVES, levels->pair_fast_uv);
}

static void find_channel_faults(eeg_quality *quality, const eeg_levels *levels) {
    float sorted[EEG_CHANNELS], swamping_uv;
    int unswamped = 0;
    memcpy(sorted, levels->hum_uv, sizeof sorted);
    eeg_sort(sorted, EEG_CHANNELS);
    swamping_uv = EEG_MIN(EEG_MAINS_UV, EEG_MAX(EEG_LONE_MAINS_UV, 4 * sorted[EEG_CHANNELS / 4]));
    for (int channel = 0; channel < EEG_CHANNELS; channel++) {
        const eeg_channel_second *second = &quality->channels[channel];
        float hum_uv = levels->hum_uv[channel], deviation_uv = eeg_deviation(second->whole, EEG_SECOND_SAMPLES);
        eeg_fault fault = EEG_GOOD;
        if (2 * second->missing > EEG_SECOND_SAMPLES) {
            fault = EEG_MISSING;
        } else if (2 * second->railed > EEG_SECOND_SAMPLES) {
            fault = EEG_RAILED;
        } else if (deviation_uv < EEG_FLAT_UV) {
            fault = EEG_FLAT;
        } else if (hum_uv > swamping_uv && EEG_HAS(levels->mostly_hum, channel)) {
            fault = EEG_MAINS;
        } else if (deviation_uv > EEG_ERRATIC_UV) {
            fault = EEG_ERRATIC;
        } else if (quality->loops[channel].returns == EEG_LOOP_RETURNS) {
            fault = EEG_LOOPED;
        }
        quality->faults[channel] = (uint8_t)fault;
        if (fault != EEG_MAINS) sorted[unswamped++] = deviation_uv; /* The size of hum says nothing of the gain. */
    }
    eeg_sort(sorted, unswamped);
    quality->level_uv = unswamped ? sorted[unswamped / 2] : 0;
}

/* A pair is usable while its latest second is good, and most of the recent ones were. */
static eeg_mask usable_pairs(const eeg_mask recent_good[EEG_RECENT_S]) {
    eeg_mask usable = recent_good[0];
    for (int pair = 0; pair < EEG_PAIRS; pair++) {
        int faulty_s = 0;
        /* A second with no good pair is in no window, so it counts against none. */
        for (int age = 0; age < EEG_RECENT_S; age++) faulty_s += recent_good[age] && !EEG_HAS(recent_good[age], pair);
        if (faulty_s > MOST_FAULTY_S) usable &= ~EEG_BIT(pair);
    }
    return usable;
}

/* Give the verdict on the second that has just ended, and begin the next. */
void eeg_quality_judge(eeg_quality *quality) {
    eeg_levels levels;
    eeg_mask suspect, broken = 0, doubted = 0, good = 0;
    int all_missing = 1;

    measure(quality, &levels);
    find_channel_faults(quality, &levels);
    suspect = eeg_find_no_eeg(quality, &levels);
    for (int channel = 0; channel < EEG_CHANNELS; channel++) {
        int fault = quality->faults[channel];
        if (fault >= EEG_QUIET) {
            doubted |= EEG_BIT(channel);
        } else if (fault) {
            broken |= EEG_BIT(channel);
        }
        all_missing &= fault == EEG_MISSING;
    }
    quality->ordinary = quality->doubted = 0;
    for (int pair = 0; pair < EEG_PAIRS; pair++) {
        eeg_mask members = eeg_pairs[pair].members;
        int bridged = !(members & broken) && eeg_deviation(quality->pairs[pair], EEG_SECOND_SAMPLES) < EEG_FLAT_UV;
        quality->faults[EEG_CHANNELS + pair] = bridged ? EEG_FLAT : EEG_GOOD;
        if (bridged || (members & broken)) continue;
        good |= EEG_BIT(pair);
        if (!(members & suspect)) quality->ordinary |= EEG_BIT(pair);
        if (members & doubted) quality->doubted |= EEG_BIT(pair);
    }
    EEG_AGE(quality->recent_good);
    quality->recent_good[0] = good;
    quality->cut = !good && !all_missing;
    if (!all_missing) quality->usable = usable_pairs(quality->recent_good); /* A gap says nothing of the leads. */

    memset(quality->channels, 0, sizeof quality->channels);
    memset(quality->pairs, 0, sizeof quality->pairs);
    quality->samples = 0;
}

/* Finds channels that are neither flat nor swamped, and yet carry no EEG.
 *
 * Leads that float, read alike or loop are found in seconds. Signal that is merely too quiet may be a suppressed
 * EEG, so it is doubted only after a long time, and is still scored.
 */
#include "eeg_internal.h"

#define FOUND_S 5
#define HELD_S 12
#define QUIET_HEAD_START_S 15
#define HUM_UV 7.0f
#define LOUD_UV (3 * EEG_QUIET_UV)
#define LONE_QUIET_UV (0.5f * EEG_QUIET_UV)
#define FAINT_UV (0.2f * EEG_QUIET_UV) /* at 19 to 31 Hz */
#define DEEP_UV (0.35f * EEG_QUIET_UV) /* little but the amplifier's noise */
#define DEEP_HELD_S 60
#define BURST_STEP (-20) /* Two seconds of activity, as in burst suppression, clear a doubt. */
#define NOISE_UV 1.5f
#define WHITE_RATIO 1.45f
#define LINE_SHARE 0.7f
#define ALIKE_UV 0.15f
#define ALIKE_SHARE 0.2f
#define FEWEST_ALIKE (EEG_CHANNELS < 3 ? 2 : 3) /* Two among more are a bridge of paste. */
#define LONGEST_LOOP_SAMPLES (5 * (EEG_SECOND_SAMPLES + 1))

typedef struct {
    eeg_mask suspect;
    int steps[EEG_CHANNELS];
} evidence;

void eeg_no_eeg_init(eeg_quality *quality) {
    for (int channel = 0; channel < EEG_CHANNELS; channel++) quality->quiet[channel].count = QUIET_HEAD_START_S;
}

/* Finds a replayed buffer without storing one: a rolling hash that returns to an earlier value has looped. */
void eeg_loop_push(eeg_loop *loop, float uv) {
    uint32_t bits, before = loop->hash;
    memcpy(&bits, &uv, sizeof bits);
    bits = (bits ^ bits >> 15) * 0x9E3779B1u;
    loop->hash = (loop->hash << 1) + (bits ^ bits >> 16);
    /* A constant value gives a constant hash. That is a flat or clipped stretch, and no loop. */
    if (loop->hash == before) {
        loop->anchor = ~before;
    } else if (loop->hash == loop->anchor) {
        if (loop->returns < EEG_LOOP_RETURNS) loop->returns++;
        loop->anchor_age = 0;
    }
    if (++loop->anchor_age > LONGEST_LOOP_SAMPLES) {
        loop->anchor = loop->hash;
        loop->anchor_age = loop->returns = 0;
    }
}

static eeg_mask sound_channels(const eeg_quality *quality) {
    eeg_mask sound = 0;
    for (int channel = 0; channel < EEG_CHANNELS; channel++) sound |= quality->faults[channel] ? 0 : EEG_BIT(channel);
    return sound;
}

/* Several channels that differ by no more than the amplifier's noise. */
static void alike(const eeg_quality *quality, const eeg_levels *levels, eeg_mask sound, evidence *found) {
    found->suspect = 0;
    for (int channel = 0; channel < EEG_CHANNELS; channel++) {
        float near_uv = EEG_MIN(ALIKE_UV, ALIKE_SHARE * levels->eeg_uv[channel]);
        int near = 0;
        for (int other = 0; other < EEG_CHANNELS; other++) {
            float squares = 0;
            for (int i = 0; i < EEG_BAND_WAVES; i++) {
                float difference = quality->channels[channel].bands[i] - quality->channels[other].bands[i];
                squares += difference * difference;
            }
            near += squares < near_uv * near_uv;
        }
        if (near >= FEWEST_ALIKE) found->suspect |= EEG_BIT(channel) & sound;
    }
    for (int channel = 0; channel < EEG_CHANNELS; channel++) {
        /* While half the channels read alike, a little noise on another does not show that it is on a head. */
        int unmoved = 2 * eeg_count(found->suspect) >= EEG_CHANNELS && levels->eeg_uv[channel] < LOUD_UV;
        found->steps[channel] = unmoved ? 0 : -1;
    }
}

/* Whether two neighbouring frequencies hold most of a band's power. The cosines' products come first. */
static int has_line(const float products[EEG_BAND_WAVES]) {
    float limit = LINE_SHARE * eeg_dot(products, products, EEG_BAND_WAVES);
    for (const float *at = products; at + 1 < products + EEG_BAND_WAVES / 2; at++) {
        const float *sines = at + EEG_BAND_WAVES / 2;
        if (eeg_dot(at, at, 2) + eeg_dot(sines, sines, 2) > limit) return 1;
    }
    return 0;
}

/* Hum over nothing but faint white noise. */
static void floating(const eeg_quality *quality, const eeg_levels *levels, eeg_mask sound, evidence *found) {
    found->suspect = 0;
    for (int channel = 0; channel < EEG_CHANNELS; channel++) {
        const float *fast = quality->channels[channel].bands + EEG_BAND_WAVES;
        float eeg_uv = levels->eeg_uv[channel], fast_uv = sqrtf(eeg_dot(fast, fast, EEG_BAND_WAVES));
        int is_noise = eeg_uv < NOISE_UV && fast_uv < NOISE_UV && eeg_uv < WHITE_RATIO * fast_uv;
        /* A harmonic of the hum can alias into the fast band, and make a suppression look white. */
        if (is_noise && levels->hum_uv[channel] > HUM_UV && !has_line(fast)) found->suspect |= EEG_BIT(channel) & sound;
        found->steps[channel] = eeg_uv > LOUD_UV ? -3 : -1;
    }
}

/* The channels that have a pair for which most of the good peers are among `met`. */
static eeg_mask in_most_pairs(eeg_mask met, eeg_mask good) {
    eeg_mask channels = 0;
    for (int pair = 0; pair < EEG_PAIRS; pair++) {
        eeg_mask peers = eeg_pairs[pair].peers & good;
        if (2 * eeg_count(peers & met) > eeg_count(peers)) channels |= eeg_pairs[pair].members;
    }
    return channels;
}

/* Count a second's evidence. A channel is settled on from reaching `set_at` until its count is 0 again. */
static eeg_mask settle(eeg_latch latches[EEG_CHANNELS], const evidence *found, eeg_mask sound, int set_at, int most) {
    eeg_mask settled = 0;
    for (int channel = 0; channel < EEG_CHANNELS; channel++) {
        eeg_latch *latch = &latches[channel];
        int step = EEG_HAS(found->suspect, channel) ? 1 : found->steps[channel] * EEG_HAS(sound, channel);
        latch->count = (uint8_t)EEG_MIN(EEG_MAX(latch->count + step, 0), most);
        latch->set = latch->count >= (latch->set ? 1 : set_at);
        if (latch->set) settled |= EEG_BIT(channel);
    }
    return settled;
}

/* A seizure at too low a gain passes for low-voltage EEG. So 5 s of next to nothing are remembered for a minute. */
static eeg_mask lately_silent(eeg_quality *quality, eeg_mask deep, eeg_mask loud, eeg_mask sound) {
    evidence found;
    found.suspect = 0;
    for (int channel = 0; channel < EEG_CHANNELS; channel++) {
        int fall = EEG_HAS(loud, channel) ? DEEP_HELD_S / 2 : 1;
        found.steps[channel] = EEG_HAS(deep, channel) ? DEEP_HELD_S / FOUND_S : -fall;
    }
    return settle(quality->deep, &found, sound, DEEP_HELD_S, DEEP_HELD_S);
}

/* Most pairs on the channel's side of the head are quiet, or it is very quiet itself, and hums. */
static void quiet(eeg_quality *quality, const eeg_levels *levels, eeg_mask sound, evidence *found) {
    eeg_mask good = 0, deep = 0, low = 0, faint = 0, loud = 0, counted;
    for (int pair = 0; pair < EEG_PAIRS; pair++) {
        if (!(eeg_pairs[pair].members & ~sound)) good |= EEG_BIT(pair);
        if (levels->pair_eeg_uv[pair] < DEEP_UV) deep |= EEG_BIT(pair);
        if (levels->pair_eeg_uv[pair] < EEG_QUIET_UV) low |= EEG_BIT(pair);
        if (levels->pair_eeg_uv[pair] > LOUD_UV) loud |= EEG_BIT(pair);
        if (levels->pair_fast_uv[pair] < FAINT_UV) faint |= EEG_BIT(pair);
    }
    /* Loud EEG at too low a gain lacks fast activity. Ordinary EEG has such seconds too, so they only count. */
    counted = in_most_pairs(low | (faint & ~loud), good);
    found->suspect = in_most_pairs(low, good) & sound;
    loud = in_most_pairs(loud, good);
    for (int channel = 0; channel < EEG_CHANNELS; channel++) {
        float eeg_uv = levels->eeg_uv[channel];
        if (eeg_uv < LONE_QUIET_UV && levels->hum_uv[channel] > HUM_UV) found->suspect |= EEG_BIT(channel) & sound;
        if (eeg_uv <= EEG_QUIET_UV) loud &= ~EEG_BIT(channel);
    }
    counted |= lately_silent(quality, in_most_pairs(deep, good), loud, sound) & ~loud;
    for (int channel = 0; channel < EEG_CHANNELS; channel++) {
        found->steps[channel] = EEG_HAS(counted, channel) ? 1 : EEG_HAS(loud, channel) ? BURST_STEP : -1;
    }
}

static void blame(eeg_quality *quality, eeg_mask channels, eeg_fault fault) {
    for (int channel = 0; channel < EEG_CHANNELS; channel++) {
        if (EEG_HAS(channels, channel) && !quality->faults[channel]) quality->faults[channel] = (uint8_t)fault;
    }
}

/* Add to the channels' faults. Returns the channels that are suspected or settled on. */
eeg_mask eeg_find_no_eeg(eeg_quality *quality, const eeg_levels *levels) {
    evidence found;
    eeg_mask sound = sound_channels(quality), settled, suspect, humming = 0;

    alike(quality, levels, sound, &found); /* A gap is the same on every channel, so it hides no likeness. */
    settled = settle(quality->alike, &found, sound, FOUND_S, HELD_S);
    blame(quality, settled, EEG_ALIKE);
    suspect = found.suspect | settled;

    sound = sound_channels(quality) & ~levels->patchy;
    floating(quality, levels, sound, &found);
    settled = settle(quality->floating, &found, sound, FOUND_S, HELD_S);
    blame(quality, settled, EEG_FLOATING);
    suspect |= found.suspect | settled;

    sound = sound_channels(quality) & ~levels->patchy;
    quiet(quality, levels, sound, &found);
    settled = settle(quality->quiet, &found, sound, EEG_QUIET_FOR_S, EEG_QUIET_FOR_S);
    for (int channel = 0; channel < EEG_CHANNELS; channel++) {
        if (levels->hum_uv[channel] > HUM_UV) humming |= EEG_BIT(channel);
    }
    blame(quality, settled & humming, EEG_HUM_ONLY);
    blame(quality, settled, EEG_QUIET);
    return suspect | found.suspect | settled;
}

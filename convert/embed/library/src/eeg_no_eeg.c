/* Finds channels that are neither flat nor swamped, and yet carry no EEG.
 *
 * White noise under hum, leads that read alike and loops are found in seconds. Signal that is too quiet, or that
 * hums and is unrelated to the other leads, may be a suppressed EEG. It is only doubted, and is still scored.
 */
#include "eeg_internal.h"

#define LOUD_UV (EEG_LOUD_RATIO * EEG_QUIET_UV)
#define LONE_QUIET_UV (EEG_LONE_QUIET_RATIO * EEG_QUIET_UV)
#define FAINT_UV (EEG_FAINT_RATIO * EEG_QUIET_UV) /* at 19 to 31 Hz */
#define DEEP_UV (EEG_DEEP_RATIO * EEG_QUIET_UV)   /* little but the amplifier's noise */
#define LONGEST_LOOP_SAMPLES (EEG_LONGEST_LOOP_S * (EEG_SECOND_SAMPLES + 1))
#define FEWEST_ALIKE (EEG_CHANNELS < EEG_FEWEST_ALIKE ? 2 : EEG_FEWEST_ALIKE)
#define WHOLE 32767.0f /* an agreement of 1 */
#define FREQUENCIES (EEG_BAND_WAVES / 2)

typedef struct {
    eeg_mask suspect;
    int steps[EEG_CHANNELS];
} evidence;

void eeg_no_eeg_init(eeg_quality *quality) {
    for (int channel = 0; channel < EEG_CHANNELS; channel++) quality->quiet[channel] = EEG_QUIET_HEAD_START_S;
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

/* The channels with no fault, doubts aside. */
static eeg_mask sound_channels(const eeg_quality *quality) {
    eeg_mask sound = 0;
    for (int channel = 0; channel < EEG_CHANNELS; channel++) {
        if (!quality->faults[channel] || quality->faults[channel] >= EEG_QUIET) sound |= EEG_BIT(channel);
    }
    return sound;
}

/* Several channels that differ by no more than the amplifier's noise, whatever their polarity. */
static void alike(eeg_quality *quality, const eeg_levels *levels, eeg_mask sound, evidence *found) {
    found->suspect = 0;
    for (int channel = 0; channel < EEG_CHANNELS; channel++) {
        float eeg_uv = levels->eeg_uv[channel], near_uv = EEG_MIN(EEG_ALIKE_UV, EEG_ALIKE_SHARE * eeg_uv);
        float still_uv = EEG_STILL_ALIKE_RATIO * near_uv;
        int near = 0, still = 0; /* Each counts the channel itself. */
        for (int other = 0; other < EEG_CHANNELS; other++) {
            const float *own = quality->channels[channel].bands, *theirs = quality->channels[other].bands;
            float sign = eeg_dot(own, theirs, EEG_BAND_WAVES) < 0 ? -1.0f : 1.0f, squares = 0;
            for (int i = 0; i < EEG_BAND_WAVES; i++) {
                float difference = own[i] - sign * theirs[i];
                squares += difference * difference;
            }
            near += squares < near_uv * near_uv;
            still += squares < still_uv * still_uv;
        }
        if (near >= FEWEST_ALIKE) found->suspect |= EEG_BIT(channel) & sound;
        /* A board that lies about crackles now and then, so it takes less to keep this fault than to find it. */
        found->steps[channel] = still > 1 && quality->alike[channel] < 0 ? EEG_HELD_S : -1;
    }
}

/* Whether two neighbouring frequencies hold most of a band's power. The cosines' products come first. */
static int has_line(const float products[EEG_BAND_WAVES]) {
    float limit = EEG_LINE_SHARE * eeg_dot(products, products, EEG_BAND_WAVES);
    for (const float *at = products; at + 1 < products + FREQUENCIES; at++) {
        const float *sines = at + FREQUENCIES;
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
        int is_noise = eeg_uv < EEG_NOISE_UV && fast_uv < EEG_NOISE_UV && eeg_uv < EEG_WHITE_RATIO * fast_uv;
        /* A harmonic of the hum can alias into the fast band, and make a suppression look white. */
        if (is_noise && levels->hum_uv[channel] > EEG_HUM_UV && !has_line(fast)) {
            found->suspect |= EEG_BIT(channel) & sound;
        }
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
        int was_set = latches[channel] < 0, count = was_set ? -latches[channel] : latches[channel];
        int step = found->steps[channel] * EEG_HAS(sound, channel);
        if (EEG_HAS(found->suspect, channel)) step = EEG_MAX(step, 1);
        count = EEG_MIN(EEG_MAX(count + step, 0), most);
        latches[channel] = (eeg_latch)(was_set || count >= set_at ? -count : count);
        if (latches[channel] < 0) settled |= EEG_BIT(channel);
    }
    return settled;
}

/* A seizure at too low a gain passes for low-voltage EEG. So 5 s of next to nothing are remembered for a minute. */
static eeg_mask lately_silent(eeg_quality *quality, eeg_mask deep, eeg_mask loud, eeg_mask sound) {
    evidence found;
    found.suspect = 0;
    for (int channel = 0; channel < EEG_CHANNELS; channel++) {
        int fall = EEG_HAS(loud, channel) ? EEG_DEEP_HELD_S / 2 : 1;
        found.steps[channel] = EEG_HAS(deep, channel) ? EEG_DEEP_HELD_S / EEG_FOUND_S : -fall;
    }
    return settle(quality->deep, &found, sound, EEG_DEEP_HELD_S, EEG_DEEP_HELD_S);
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
        if (eeg_uv < LONE_QUIET_UV && levels->hum_uv[channel] > EEG_HUM_UV) found->suspect |= EEG_BIT(channel) & sound;
        if (eeg_uv <= EEG_QUIET_UV) loud &= ~EEG_BIT(channel);
    }
    counted |= lately_silent(quality, in_most_pairs(deep, good), loud, sound) & ~loud;
    for (int channel = 0; channel < EEG_CHANNELS; channel++) {
        found->steps[channel] = EEG_HAS(counted, channel) ? 1 : EEG_HAS(loud, channel) ? EEG_BURST_STEP : -1;
    }
}

/* The mean over frequencies of the cosine of two channels' difference in phase. */
static float phase_agreement(const float own[EEG_BAND_WAVES], const float theirs[EEG_BAND_WAVES]) {
    float sum = 0;
    for (int cosine = 0, sine = FREQUENCIES; cosine < FREQUENCIES; cosine++, sine++) {
        float along = own[cosine] * theirs[cosine] + own[sine] * theirs[sine];
        float across = own[sine] * theirs[cosine] - own[cosine] * theirs[sine];
        float size = sqrtf(along * along + across * across);
        if (size > 0) sum += along / size;
    }
    return sum / FREQUENCIES;
}

static int16_t *agreement_of(eeg_quality *quality, int channel, int other) {
    int row = EEG_MAX(channel, other);
    return &quality->agreements[row * (row + 1) / 2 + EEG_MIN(channel, other)];
}

/* Only seconds in which either channel is faint count. A channel agrees wholly with itself, so its own mean is the
 * share of the memory that is filled. */
static void follow_agreements(eeg_quality *quality, eeg_mask faint, eeg_mask sound) {
    for (int channel = 0; channel < EEG_CHANNELS; channel++) {
        for (int other = 0; other <= channel; other++) {
            const float *own = quality->channels[channel].bands, *theirs = quality->channels[other].bands;
            eeg_mask both = EEG_BIT(channel) | EEG_BIT(other);
            int16_t *mean = agreement_of(quality, channel, other);
            float latest = (both & faint) && !(both & ~sound) ? WHOLE * phase_agreement(own, theirs) : 0;
            *mean = (int16_t)(*mean + (int)((latest - (float)*mean) / EEG_AGREEMENT_MEMORY_S));
        }
    }
}

/* Mostly hum, over a signal that agrees with no other channel, or equally with all that hum. Drift can have the
 * level and the spectrum of EEG. But on a head, near leads agree more than far ones. */
static void unrelated(eeg_quality *quality, const eeg_levels *levels, eeg_mask sound, evidence *found) {
    eeg_mask faint = 0, lone = 0, compared = 0;
    eeg_moments z = {0, 0};
    float least_hum_uv = levels->hum_uv[0], squares;
    int count = 0, equal;
    for (int channel = 0; channel < EEG_CHANNELS; channel++) {
        int hums = EEG_HAS(levels->mostly_hum & sound, channel) && levels->hum_uv[channel] > EEG_HUM_UV;
        if (hums && levels->eeg_uv[channel] < EEG_DRIFT_UV) faint |= EEG_BIT(channel);
        least_hum_uv = EEG_MIN(least_hum_uv, levels->hum_uv[channel]);
        found->steps[channel] = hums ? -1 : -3;
    }
    follow_agreements(quality, faint, sound);
    for (int channel = 0; channel < EEG_CHANNELS; channel++) {
        int stands_out = levels->hum_uv[channel] > EEG_LONE_HUM_RATIO * least_hum_uv, peers = 0, humming_peers = 0;
        float best = 0, filled = *agreement_of(quality, channel, channel);
        if (!EEG_HAS(sound, channel) || filled <= EEG_AGREEMENT_KNOWN * WHOLE) continue;
        for (int other = 0; other < EEG_CHANNELS; other++) {
            float other_filled = *agreement_of(quality, other, other);
            float agreement = *agreement_of(quality, channel, other) / EEG_MAX(filled, other_filled);
            if (other == channel || !EEG_HAS(sound, other)) continue;
            if (fabsf(agreement) < EEG_COPY_AGREEMENT) {
                peers++;
                best = EEG_MAX(best, fabsf(agreement));
            }
            if (other_filled > EEG_AGREEMENT_KNOWN * WHOLE) {
                /* Chance moves Fisher's z equally at any agreement, so drift that the leads share changes nothing. */
                agreement = EEG_MIN(EEG_MAX(agreement, -EEG_COPY_AGREEMENT), EEG_COPY_AGREEMENT);
                eeg_add(&z, logf((1 + agreement) / (1 - agreement)) / 2);
                humming_peers++;
            }
        }
        if (best < EEG_LONE_AGREEMENT && peers >= (stands_out ? EEG_FEWEST_PEERS : EEG_ENOUGH_PEERS)) {
            lone |= EEG_BIT(channel);
        }
        if (humming_peers >= EEG_FEWEST_PEERS) compared |= EEG_BIT(channel);
        count += humming_peers;
    }
    squares = z.squares - z.sum * z.sum / (float)EEG_MAX(count, 1);
    equal = squares < (float)(count - 2) * EEG_EQUAL_SPREAD * EEG_EQUAL_SPREAD; /* Each agreement is there twice. */
    found->suspect = faint & (equal ? lone | compared : lone);
}

static void blame(eeg_quality *quality, eeg_mask channels, eeg_fault fault) {
    for (int channel = 0; channel < EEG_CHANNELS; channel++) {
        if (EEG_HAS(channels, channel)) quality->faults[channel] = (uint8_t)fault;
    }
}

/* Add to the channels' faults. Returns the channels that are suspected or settled on. */
eeg_mask eeg_find_no_eeg(eeg_quality *quality, const eeg_levels *levels) {
    evidence found;
    eeg_mask sound = sound_channels(quality) & ~levels->patchy, settled, suspect, humming = 0;

    unrelated(quality, levels, sound, &found);
    settled = settle(quality->unrelated, &found, sound, EEG_UNRELATED_FOR_S, EEG_UNRELATED_HELD_S);
    blame(quality, settled & sound, EEG_HUM_ONLY);
    suspect = found.suspect | settled;

    sound = sound_channels(quality);
    alike(quality, levels, sound, &found); /* A gap is the same on every channel, so it hides no likeness. */
    settled = settle(quality->alike, &found, sound, EEG_FOUND_S, EEG_HELD_S);
    blame(quality, settled & sound, EEG_ALIKE);
    suspect |= found.suspect | settled;

    sound = sound_channels(quality) & ~levels->patchy;
    quiet(quality, levels, sound, &found);
    settled = settle(quality->quiet, &found, sound, EEG_QUIET_FOR_S, EEG_QUIET_FOR_S);
    for (int channel = 0; channel < EEG_CHANNELS; channel++) {
        if (levels->hum_uv[channel] > EEG_HUM_UV) humming |= EEG_BIT(channel);
    }
    blame(quality, settled & sound, EEG_QUIET);
    blame(quality, settled & sound & humming, EEG_HUM_ONLY);
    suspect |= found.suspect | settled;

    /* Last, so that the doubts are counted meanwhile, and hold if this lapses. */
    floating(quality, levels, sound, &found);
    settled = settle(quality->floating, &found, sound, EEG_FOUND_S, EEG_HELD_S);
    blame(quality, settled & sound, EEG_FLOATING);
    return suspect | found.suspect | settled;
}

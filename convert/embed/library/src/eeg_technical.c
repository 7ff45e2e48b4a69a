/* Technical alarms: whatever stops or degrades the scoring becomes an event. Each starts quickly and ends slowly. */
#include "eeg_internal.h"

#define DS_A_SECOND EEG_FRAMES_A_SECOND
#define LONG_AGO 60000 /* Counts stop here, in place of overflowing. */
#define COUNT_UP(count) ((count) < LONG_AGO ? (count) + 1 : LONG_AGO)
#define REFILL_S (EEG_WINDOW_FRAMES / DS_A_SECOND + 5)
#define BAD_OF_RECENT_S 3
#define SPREADS_WITHIN_S 10
#define NEW_STRETCH 0x80 /* in `minute`: a run of unscored hops began in this second */
#define MINUTE_FRAMES (EEG_MINUTE_S * DS_A_SECOND)
#define SCATTERED_FRAMES 20 /* the least blind time, outside its longest stretch, that is intermittent */
#define CLEAR_RATIO 0.4f

void eeg_technical_init(eeg_technical *technical) { technical->since_loss_s = LONG_AGO; }

void eeg_technical_on_hop(eeg_technical *technical, int scored) {
    if (scored) {
        technical->unscored_frames = 0;
        return;
    }
    technical->began_stretch |= !technical->unscored_frames;
    technical->unscored_frames = EEG_MIN(technical->unscored_frames + EEG_HOP_FRAMES, LONG_AGO);
    technical->blind_frames += EEG_HOP_FRAMES;
}

static eeg_fault commonest_fault(const uint8_t faults[EEG_ROWS]) {
    uint8_t counts[EEG_FAULT_KINDS] = {0};
    int commonest = EEG_GOOD;
    for (int row = 0; row < EEG_ROWS; row++) {
        if (faults[row] && ++counts[faults[row]] > counts[commonest]) commonest = faults[row];
    }
    return (eeg_fault)commonest;
}

static void watch_electrodes(eeg_technical *technical, eeg_conditions *all, const uint8_t faults[EEG_ROWS]) {
    int any_good = memchr(faults, EEG_GOOD, EEG_CHANNELS) != NULL, lost = eeg_is_open(all, EEG_SIGNAL_LOST);
    for (int row = 0; row < EEG_ROWS; row++) {
        int bad = any_good && faults[row], first_age = 0; /* When all fail, none is to blame: that is signal_lost. */
        eeg_mask recent = ((eeg_mask)technical->bad_seconds[row] << 1 | (eeg_mask)bad) & EEG_FIRST(EEG_RECENT_S);
        technical->bad_seconds[row] = (uint16_t)recent;
        technical->good_s[row] = (uint16_t)(bad ? 0 : COUNT_UP(technical->good_s[row]));
        if (lost || !faults[row]) {
            technical->spreading_s[row] = 0;
        } else if (technical->spreading_s[row] < SPREADS_WITHIN_S) {
            technical->spreading_s[row]++;
        }
        /* These are found on one channel after another. If they reach most, one signal_lost names the cause. */
        if (faults[row] >= EEG_ALIKE && technical->spreading_s[row] < SPREADS_WITHIN_S) continue;
        if (bad && eeg_count(recent) >= BAD_OF_RECENT_S) {
            while (recent >>= 1) first_age++;
            eeg_start_electrode(all, row, eeg_ago(all, (first_age + 1) * DS_A_SECOND), (eeg_fault)faults[row]);
        } else if (any_good && !lost && technical->good_s[row] >= EEG_ELECTRODE_RECOVERY_S) {
            eeg_end_electrode(all, row, 0);
        }
    }
}

/* `fault` is EEG_GOOD while good signal is filling the window again. */
static void watch_loss(eeg_technical *technical, eeg_conditions *all, int watched, eeg_fault fault, int urgent) {
    /* While signal_intermittent is on, a brief loss is already reported. */
    int known_s = eeg_is_open(all, EEG_SIGNAL_INTERMITTENT) ? EEG_MOST_CUT_FRAMES / DS_A_SECOND : 0, late_s;
    if (watched) {
        technical->blind_s = technical->faulty_s = 0;
        eeg_end(all, EEG_SIGNAL_LOST, 0);
        return;
    }
    technical->blind_s = COUNT_UP(technical->blind_s);
    if (fault) technical->faulty_s = COUNT_UP(technical->faulty_s);
    late_s = technical->blind_s - (fault ? 0 : REFILL_S);
    if (fault ? technical->faulty_s >= EEG_MAX(EEG_SIGNAL_LOST_S, known_s) : late_s >= 0) {
        eeg_priority priority = urgent || late_s >= EEG_SIGNAL_LOST_URGENT_S ? EEG_HIGH : EEG_MEDIUM;
        eeg_start(all, EEG_SIGNAL_LOST, priority, eeg_ago(all, technical->blind_s * DS_A_SECOND), fault);
    }
}

/* Many stretches without a score in one minute. A single long one is signal_lost. */
static void watch_blind_time(eeg_technical *technical, eeg_conditions *all, eeg_fault fault, int urgent) {
    int lost = eeg_is_open(all, EEG_SIGNAL_LOST), blind = technical->blind_frames > 0;
    int total = 0, stretch = 0, longest = 0, oldest_s = 0, began = 0;
    float share;

    EEG_AGE(technical->minute);
    technical->minute[0] = (uint8_t)EEG_MIN(technical->blind_frames, NEW_STRETCH - 1);
    if (technical->began_stretch) technical->minute[0] |= NEW_STRETCH;
    technical->blind_frames = technical->began_stretch = 0;
    technical->since_loss_s = technical->was_lost && !lost ? 0 : COUNT_UP(technical->since_loss_s);
    technical->was_lost = lost;
    for (int age = 0; age < EEG_MINUTE_S; age++) {
        int frames = technical->minute[age] & (NEW_STRETCH - 1);
        total += frames;
        stretch += frames;
        longest = EEG_MAX(longest, stretch);
        if (frames) oldest_s = age + 1;
        if (technical->minute[age] & NEW_STRETCH) stretch = 0;
    }
    share = (float)total / MINUTE_FRAMES;

    if (!eeg_is_open(all, EEG_SIGNAL_INTERMITTENT)) {
        int scattered = share >= EEG_BLIND_SHARE && total - longest >= SCATTERED_FRAMES;
        began = scattered || (lost && technical->since_loss_s <= EEG_MINUTE_S);
        if (!began) return;
        technical->intermittent_s = technical->steady_s = 0;
    } else {
        int poor = share >= CLEAR_RATIO * EEG_BLIND_SHARE || longest >= EEG_SIGNAL_LOST_S * DS_A_SECOND;
        technical->intermittent_s = COUNT_UP(technical->intermittent_s);
        technical->steady_s = blind && poor ? 0 : technical->steady_s + 1;
    }
    if (technical->steady_s >= EEG_MINUTE_S) {
        eeg_end(all, EEG_SIGNAL_INTERMITTENT, 0);
    } else if (blind || began) {
        int overdue = share >= 0.5f && technical->intermittent_s >= EEG_SIGNAL_LOST_URGENT_S;
        eeg_priority priority = urgent || overdue ? EEG_HIGH : EEG_MEDIUM;
        eeg_start(all, EEG_SIGNAL_INTERMITTENT, priority, eeg_ago(all, oldest_s * DS_A_SECOND), fault);
    }
}

/* Gaps too short to cost a score still distort the EEG. A single one is not a poor link. */
static void watch_sample_loss(eeg_technical *technical, eeg_conditions *all, const eeg_second *second) {
    int percent = 0, seconds = 0;
    EEG_AGE(technical->lost_percent);
    technical->lost_percent[0] = (uint8_t)(second->scored ? second->lost_percent : 0);
    for (int age = 0; age < EEG_RECENT_S; age++) {
        percent += technical->lost_percent[age];
        seconds += technical->lost_percent[age] > 0;
    }
    technical->good_link_s = COUNT_UP(technical->good_link_s);
    if ((float)percent > EEG_SAMPLE_LOSS_SHARE * 100 * EEG_RECENT_S && seconds >= BAD_OF_RECENT_S) {
        technical->good_link_s = 0;
        eeg_start(all, EEG_SAMPLE_LOSS, EEG_MEDIUM, eeg_ago(all, seconds * DS_A_SECOND), EEG_MISSING);
    } else if (second->scored && technical->good_link_s >= EEG_ELECTRODE_RECOVERY_S) {
        eeg_end(all, EEG_SAMPLE_LOSS, 0);
    }
}

/* A wrong gain or unit looks like EEG, but breaks every limit in uV. A seizure explains a rise within it. */
static void watch_amplitude(eeg_technical *technical, eeg_conditions *all, const eeg_second *second) {
    float level_uv = second->quality->level_uv;
    int raised = eeg_is_open(all, EEG_IMPLAUSIBLE_AMPLITUDE);
    int explained = eeg_is_open(all, EEG_SEIZURE) && !raised && !technical->contrary_s;
    int implausible = level_uv < EEG_PLAUSIBLE_LOW_UV || (level_uv > EEG_PLAUSIBLE_HIGH_UV && !explained);
    if (level_uv < (second->after_seizure ? EEG_PLAUSIBLE_LOW_UV : EEG_FLAT_UV)) return;
    technical->contrary_s = implausible != raised ? technical->contrary_s + 1 : 0;
    if (technical->contrary_s < (implausible ? EEG_IMPLAUSIBLE_FOR_S : EEG_ELECTRODE_RECOVERY_S)) return;
    technical->contrary_s = 0;
    if (implausible) {
        uint32_t onset_ds = eeg_ago(all, EEG_IMPLAUSIBLE_FOR_S * DS_A_SECOND);
        eeg_start(all, EEG_IMPLAUSIBLE_AMPLITUDE, EEG_MEDIUM, onset_ds, EEG_GOOD);
    } else {
        eeg_end(all, EEG_IMPLAUSIBLE_AMPLITUDE, 0);
    }
}

void eeg_technical_on_second(eeg_technical *technical, eeg_conditions *all, const eeg_second *second) {
    const eeg_quality *quality = second->quality;
    /* Doubted signal is still scored, in case it is EEG, but it does not count as watched. */
    int in_doubt = quality->doubted && eeg_count(quality->usable & ~quality->doubted) < EEG_FEWEST_PAIRS;
    eeg_fault fault = second->has_signal && !in_doubt ? EEG_GOOD : commonest_fault(quality->faults);
    /* If the wearer had EEG, signal that is too quiet may be a suppression. */
    int fell_quiet = in_doubt && second->settled && memchr(quality->faults, EEG_QUIET, EEG_ROWS);
    watch_electrodes(technical, all, quality->faults);
    watch_loss(technical, all, second->scored && !in_doubt, fault, second->after_seizure || fell_quiet);
    if (!fault && second->lost_percent) fault = EEG_MISSING;
    watch_blind_time(technical, all, fault, second->after_seizure);
    watch_sample_loss(technical, all, second);
    watch_amplitude(technical, all, second);
}

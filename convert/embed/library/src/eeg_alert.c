/* The alert rule. A seizure starts when the scores' moving average reaches one threshold. It goes on until that has
 * stayed below another, and while the EEG keeps its ictal amplitude. It has ended only when the EEG is back near the
 * background, and is else unresolved. A hop with no score changes nothing. */
#include "eeg_internal.h"

#define UNITS 16777216.0f /* Scores are summed as integers, so that rounding errors cannot accumulate. */
#define LONGEST_WAIT_HOPS (EEG_MOST_CUT_FRAMES / EEG_HOP_FRAMES)
/* One average covers this much signal, and crosses a threshold when about half of it has changed. */
#define COVERED_DS (EEG_WINDOW_FRAMES + (EEG_SMOOTHING_HOPS - 1) * EEG_HOP_FRAMES)
#define DS(seconds) ((uint32_t)(seconds) * EEG_FRAMES_A_SECOND)

static int reaches(const eeg_alert *alert, uint32_t units) {
    return alert->held && alert->sum >= (uint64_t)units * (uint32_t)alert->held;
}

static void start_seizure(eeg_alert *alert, eeg_conditions *all, const eeg_background *background, uint32_t onset_ds) {
    int follows_closely = alert->had_seizure && onset_ds < alert->ended_ds + DS(EEG_SEIZURE_LULL_S);
    if (!follows_closely) alert->first_onset_ds = onset_ds;
    eeg_ending_begin(&alert->ending, background, follows_closely);
    alert->had_seizure = 1;
    alert->unresolved = 0;
    alert->last_scored_ds = all->now_ds;
    alert->last_sign_ds = onset_ds;
    eeg_start(all, EEG_SEIZURE, EEG_HIGH, onset_ds, EEG_GOOD);
}

static void end_seizure(eeg_alert *alert, eeg_conditions *all, uint32_t ended_ds, int unresolved) {
    alert->ended_ds = ended_ds;
    alert->unresolved = unresolved != 0;
    alert->awaits_fall = 0;
    eeg_end(all, EEG_PROLONGED_SEIZURE, unresolved);
    eeg_end(all, EEG_SEIZURE, unresolved);
}

void eeg_alert_on_hop(eeg_alert *alert, eeg_conditions *all, const eeg_background *background, float score) {
    int was_full = alert->held == EEG_SMOOTHING_HOPS;
    if (score < 0) {
        if (alert->unscored_hops < LONGEST_WAIT_HOPS) {
            alert->unscored_hops++;
        } else {
            alert->sum = 0;
            alert->held = alert->hops_below = 0;
        }
        return;
    }
    alert->unscored_hops = 0;
    if (was_full) {
        alert->sum -= alert->recent[alert->next];
    } else {
        alert->held++;
    }
    alert->sum += alert->recent[alert->next] = (uint32_t)(score * UNITS);
    alert->next = (alert->next + 1) % EEG_SMOOTHING_HOPS;
    if (alert->held < EEG_SMOOTHING_HOPS) return;

    if (alert->awaits_fall) {
        alert->hops_below = reaches(alert, EEG_OFF_UNITS) ? 0 : alert->hops_below + 1;
        if (alert->hops_below == 1) alert->fell_ds = eeg_ago(all, COVERED_DS / 2);
        if (alert->hops_below > EEG_RELEASE_HOPS) {
            alert->awaits_fall = 0;
            alert->last_sign_ds = EEG_MAX(alert->last_sign_ds, alert->fell_ds);
        }
    } else if (reaches(alert, EEG_ON_UNITS)) {
        /* If even the first average is high, date the onset at the start of all that it covers. */
        uint32_t onset_ds = eeg_ago(all, was_full ? COVERED_DS / 2 : COVERED_DS);
        /* An open seizure that no longer shows itself may have been false. It must not hide this one. */
        if (eeg_is_open(all, EEG_SEIZURE) && alert->unsure_s && all->now_ds - alert->last_sign_ds >= DS(EEG_PAUSE_S)) {
            end_seizure(alert, all, all->now_ds, 1);
        }
        alert->awaits_fall = 1;
        alert->hops_below = alert->unsure_s = 0;
        if (!eeg_is_open(all, EEG_SEIZURE)) start_seizure(alert, all, background, onset_ds);
    }
}

static void watch_seizure(eeg_alert *alert, eeg_conditions *all, int scored) {
    int is_ictal = eeg_is_still_ictal(&alert->ending), score_high = scored && reaches(alert, EEG_OFF_UNITS);
    int is_prolonged = all->now_ds - alert->first_onset_ds >= DS(EEG_PROLONGED_SEIZURE_S);
    if (scored) alert->last_scored_ds = all->now_ds;
    if (is_ictal) alert->last_sign_ds = all->now_ds;
    if (is_prolonged && (is_ictal || (alert->awaits_fall && score_high))) {
        eeg_start(all, EEG_PROLONGED_SEIZURE, EEG_HIGH, alert->first_onset_ds, EEG_GOOD);
    }
    if (is_ictal || alert->awaits_fall) {
        alert->unsure_s = 0;
    } else if (scored && !score_high && eeg_is_back_to_ordinary(&alert->ending)) {
        end_seizure(alert, all, alert->last_sign_ds, 0);
    } else if (scored && ++alert->unsure_s >= EEG_UNSURE_S) {
        end_seizure(alert, all, all->now_ds, 1);
    }
}

void eeg_alert_on_second(eeg_alert *alert, eeg_conditions *all, const eeg_observation *seen) {
    eeg_ending_on_second(&alert->ending, seen, eeg_is_open(all, EEG_SEIZURE), alert->awaits_fall);
    if (!eeg_is_open(all, EEG_SEIZURE)) {
        /* A lull counts only from when it could be seen. */
        if (alert->unresolved && !seen->scored && all->now_ds - alert->last_scored_ds <= DS(EEG_AFTER_SEIZURE_S)) {
            alert->ended_ds = all->now_ds;
        }
    } else if (all->now_ds - alert->last_scored_ds > DS(EEG_LONGEST_UNSEEN_S)) {
        end_seizure(alert, all, all->now_ds, 1);
    } else {
        watch_seizure(alert, all, seen->scored);
    }
}

/* Whether the wearer is in a seizure, or had one so lately that losing the signal is an alarm. */
int eeg_alert_is_recent(const eeg_alert *alert, const eeg_conditions *all) {
    uint32_t seen_ds = alert->unresolved ? alert->last_scored_ds : alert->ended_ds;
    return eeg_is_open(all, EEG_SEIZURE) || (alert->had_seizure && all->now_ds - seen_ds < DS(EEG_AFTER_SEIZURE_S));
}

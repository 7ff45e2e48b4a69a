/* The alert rule: a seizure starts when the scores' moving average reaches one threshold, and ends once it has
 * stayed below another. A hop with no score does neither. */
#include "eeg_internal.h"

#define UNITS 16777216.0f /* Scores are summed as integers, so that rounding errors cannot accumulate. */
#define LONGEST_WAIT_HOPS (EEG_MOST_CUT_FRAMES / EEG_HOP_FRAMES)
/* One average covers this much signal, and crosses a threshold when about half of it has changed. */
#define COVERED_DS (EEG_WINDOW_FRAMES + (EEG_SMOOTHING_HOPS - 1) * EEG_HOP_FRAMES)
#define DS(seconds) ((uint32_t)(seconds) * EEG_FRAMES_A_SECOND)

static int reaches(const eeg_alert *alert, uint32_t units) {
    return alert->held && alert->sum >= (uint64_t)units * (uint32_t)alert->held;
}

static void start_seizure(eeg_alert *alert, eeg_conditions *all, uint32_t onset_ds) {
    if (!alert->had_seizure || onset_ds >= alert->ended_ds + DS(EEG_SEIZURE_LULL_S)) alert->first_onset_ds = onset_ds;
    alert->had_seizure = 1;
    alert->unresolved = alert->hops_below = 0;
    alert->last_scored_ds = all->now_ds;
    eeg_start(all, EEG_SEIZURE, EEG_HIGH, onset_ds, EEG_GOOD);
}

static void end_seizure(eeg_alert *alert, eeg_conditions *all, uint32_t ended_ds, int unresolved) {
    alert->ended_ds = ended_ds;
    alert->unresolved = unresolved;
    eeg_end(all, EEG_PROLONGED_SEIZURE, unresolved);
    eeg_end(all, EEG_SEIZURE, unresolved);
}

void eeg_alert_on_hop(eeg_alert *alert, eeg_conditions *all, float score) {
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

    if (eeg_is_open(all, EEG_SEIZURE)) {
        alert->hops_below = reaches(alert, EEG_OFF_UNITS) ? 0 : alert->hops_below + 1;
        if (alert->hops_below == 1) alert->fell_ds = eeg_ago(all, COVERED_DS / 2);
        if (alert->hops_below > EEG_RELEASE_HOPS) end_seizure(alert, all, alert->fell_ds, 0);
    } else if (reaches(alert, EEG_ON_UNITS)) {
        /* If even the first average is high, date the onset at the start of all that it covers. */
        start_seizure(alert, all, eeg_ago(all, was_full ? COVERED_DS / 2 : COVERED_DS));
    }
}

void eeg_alert_on_second(eeg_alert *alert, eeg_conditions *all, int scored) {
    if (!eeg_is_open(all, EEG_SEIZURE)) {
        /* A lull counts only from when it could be seen. */
        if (alert->unresolved && !scored && all->now_ds - alert->last_scored_ds <= DS(EEG_AFTER_SEIZURE_S)) {
            alert->ended_ds = all->now_ds;
        }
    } else if (all->now_ds - alert->last_scored_ds > DS(EEG_LONGEST_UNSEEN_S)) {
        end_seizure(alert, all, all->now_ds, 1);
    } else if (scored) {
        alert->last_scored_ds = all->now_ds;
        if (reaches(alert, EEG_OFF_UNITS) && all->now_ds - alert->first_onset_ds >= DS(EEG_PROLONGED_SEIZURE_S)) {
            eeg_start(all, EEG_PROLONGED_SEIZURE, EEG_HIGH, alert->first_onset_ds, EEG_GOOD);
        }
    }
}

/* Whether the wearer is in a seizure, or had one so lately that losing the signal is an alarm. */
int eeg_alert_is_recent(const eeg_alert *alert, const eeg_conditions *all) {
    uint32_t seen_ds = alert->unresolved ? alert->last_scored_ds : alert->ended_ds;
    return eeg_is_open(all, EEG_SEIZURE) || (alert->had_seizure && all->now_ds - seen_ds < DS(EEG_AFTER_SEIZURE_S));
}

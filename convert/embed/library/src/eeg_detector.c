/* Takes each sample through the filters, the window, the network and the alarms, in edge-scan's order. */
#include "eeg_internal.h"

#define FRAME_FILTERED (EEG_FILTERED_HZ / EEG_FRAMES_A_SECOND)
#define RAIL_SHARE_OF_RANGE 0.99f

void eeg_detector_init(eeg_detector *detector, eeg_event_fn on_event, void *context) {
    memset(detector, 0, sizeof *detector);
    detector->conditions.on_event = on_event;
    detector->conditions.context = context;
    detector->score = EEG_NO_SCORE;
    eeg_quality_init(&detector->quality);
    eeg_background_init(&detector->background);
    eeg_scorer_init(&detector->scorer);
    eeg_technical_init(&detector->technical);
}

void eeg_detector_set_rails(eeg_detector *detector, float lowest_uv, float highest_uv) {
    detector->quality.centre_uv = (lowest_uv + highest_uv) / 2;
    detector->quality.rail_uv = RAIL_SHARE_OF_RANGE * fabsf(highest_uv - lowest_uv) / 2;
}

static int has_enough_pairs(const eeg_detector *detector) {
    return eeg_count(detector->quality.usable) >= EEG_FEWEST_PAIRS;
}

static void on_hop(eeg_detector *detector, float score) {
    eeg_conditions *all = &detector->conditions;
    if (score >= 0) {
        score = eeg_background_score(&detector->background, score);
        if (!detector->has_scored) {
            detector->has_scored = 1;
            eeg_start(all, EEG_MONITORING, EEG_LOW, all->now_ds, EEG_GOOD);
            if (EEG_BACKGROUND) eeg_start(all, EEG_SETTLING, EEG_LOW, all->now_ds, EEG_GOOD);
        }
    }
    detector->score = score;
    eeg_technical_on_hop(&detector->technical, score >= 0);
    eeg_alert_on_hop(&detector->alert, all, &detector->background, score);
}

EEG_NOINLINE static void on_second(eeg_detector *detector) {
    eeg_conditions *all = &detector->conditions;
    uint32_t seconds = detector->frames / EEG_FRAMES_A_SECOND;
    eeg_second second;
    eeg_rms rms;
    eeg_observation seen = {&rms, detector->quality.recent_good[0], 0};
    eeg_meter_end_second(&detector->meter, &rms);
    second.quality = &detector->quality;
    second.has_signal = has_enough_pairs(detector) && detector->missing_frames < EEG_FRAMES_A_SECOND;
    second.scored = second.has_signal && !eeg_window_is_refilling(&detector->window, detector->frames);
    seen.scored = second.scored;
    second.lost_percent = (100 * detector->second_lost + EEG_SECOND_SAMPLES / 2) / EEG_SECOND_SAMPLES;
    second.after_seizure = eeg_alert_is_recent(&detector->alert, all);
    second.settled = detector->background.settled;
    detector->second_lost = detector->missing_frames = 0;
    eeg_technical_on_second(&detector->technical, all, &second);
    eeg_alert_on_second(&detector->alert, all, &seen);
    if (detector->background.settled) eeg_end(all, EEG_SETTLING, 0);
    eeg_background_end_second(&detector->background, seconds, &rms, detector->quality.ordinary);
}

/* Returns whether the frame ends a hop. */
static int end_frame(eeg_detector *detector) {
    eeg_window *window = &detector->window;
    uint32_t frame = detector->frames++;
    int kept = 2 * detector->lost <= detector->received;
    int ends_second = detector->frames % EEG_FRAMES_A_SECOND == 0;
    int ends_hop = detector->frames % EEG_HOP_FRAMES == 0 && detector->frames >= EEG_WINDOW_FRAMES;
    float score = EEG_NO_SCORE;

    detector->conditions.now_ds = detector->frames;
    detector->second_lost += detector->lost;
    detector->missing_frames += !kept;
    detector->filtered = detector->received = detector->lost = 0;
    eeg_window_end_frame(window, frame, kept);
    if (ends_second) {
        eeg_quality_judge(&detector->quality);
        if (detector->quality.cut) {
            eeg_window_cut_second(window, frame);
            kept = 0;
            eeg_scorer_cut_second(&detector->scorer, frame / EEG_FRAMES_A_SECOND);
        }
    }
    if (kept) {
        int scorable = ends_hop && has_enough_pairs(detector) && eeg_window_is_whole(window);
        score = eeg_scorer_push(&detector->scorer, &detector->background, window, detector->frames,
                                detector->quality.usable, scorable);
    }
    if (ends_hop) on_hop(detector, score);
    if (ends_second) on_second(detector);
    return ends_hop;
}

/* `uv` is NULL for a sample that is missing on every channel. */
static int advance(eeg_detector *detector, const float *uv) {
    eeg_mask missing = eeg_filters_push(&detector->filters, uv);
    int lost = missing == EEG_FIRST(EEG_CHANNELS), ended_hop = 0;
    float pair_uv[EEG_PAIRS];

    eeg_quality_push(&detector->quality, detector->filters.held_uv, missing);
    detector->received++;
    detector->lost += lost;
    while (eeg_filters_pull(&detector->filters, pair_uv)) {
        eeg_meter_push(&detector->meter, pair_uv, lost);
        if (detector->filtered % EEG_STEP == 0) {
            for (int pair = 0; pair < EEG_PAIRS; pair++) pair_uv[pair] *= detector->background.gains[pair];
            eeg_window_push(&detector->window, detector->filtered / EEG_STEP, pair_uv);
        }
        if (++detector->filtered == FRAME_FILTERED) ended_hop = end_frame(detector);
    }
    return ended_hop;
}

int eeg_detector_push(eeg_detector *detector, const float uv[EEG_ELECTRODES]) { return advance(detector, uv); }

void eeg_detector_skip(eeg_detector *detector, uint32_t samples) {
    for (; samples > 0; samples--) advance(detector, NULL);
}

void eeg_detector_finish(eeg_detector *detector) {
    for (int row = 0; row < EEG_ROWS; row++) eeg_end_electrode(&detector->conditions, row, 1);
    for (int kind = EEG_EVENT_KINDS - 1; kind > EEG_MONITORING; kind--) {
        eeg_end(&detector->conditions, (eeg_event_kind)kind, 1);
    }
}

float eeg_detector_score(const eeg_detector *detector) { return detector->score; }

int eeg_detector_is_watching(const eeg_detector *detector) {
    return detector->has_scored && detector->technical.unscored_frames < EEG_SIGNAL_LOST_S * EEG_FRAMES_A_SECOND &&
           !eeg_is_open(&detector->conditions, EEG_SIGNAL_LOST);
}

eeg_priority eeg_detector_priority(const eeg_detector *detector, eeg_event_kind kind) {
    return (eeg_priority)detector->conditions.open[kind].priority;
}

uint32_t eeg_detector_time_ds(const eeg_detector *detector) { return detector->frames; }

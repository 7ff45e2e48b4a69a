/* The least firmware that holds the whole detector, for `make size`. */
#include "board.h"
#include "eeg_detector.h"

static eeg_detector detector;

int main(void) {
    float uv[EEG_ELECTRODES];
    eeg_detector_init(&detector, NULL, NULL);
    while (board_read(uv, sizeof uv)) eeg_detector_push(&detector, uv);
    return 0;
}

/* Linked into `detect` with --wrap=eeg_lane_push, it copies each of the network's inputs to stderr. */
#include <stdio.h>

#include "eeg_internal.h"

int __real_eeg_lane_push(eeg_lane *lane, const int8_t *input, int8_t *features);

int __wrap_eeg_lane_push(eeg_lane *lane, const int8_t *input, int8_t *features) {
    fwrite(input, 1, EEG_LANE_INPUTS, stderr);
    return __real_eeg_lane_push(lane, input, features);
}

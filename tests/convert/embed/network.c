/* The network alone. From frames of counts for each lane, to the pooled features and the logit of each window. */
#include "eeg_internal.h"

#ifdef ON_BOARD
#include "board.h"
#define READ(array) board_read(array, sizeof array)
#define WRITE(count) board_uart_put(NULL, (uint8_t)(count))
#else
#include <stdio.h>
#define READ(array) fread(array, sizeof array, 1, stdin)
#define WRITE(count) putchar(count)
#endif

int main(void) {
    static eeg_lane lanes[EEG_LANES];
    int8_t inputs[EEG_LANES][EEG_LANE_INPUTS], features[EEG_FEATURES] = {0}, pooled[EEG_FEATURES];
    for (int frames = 1; READ(inputs); frames++) {
        eeg_pool_reset(pooled);
        for (int lane = 0; lane < EEG_LANES; lane++) {
            eeg_lane_push(&lanes[lane], inputs[lane], features);
            eeg_pool(pooled, features);
        }
        if (frames < EEG_WINDOW_FRAMES) continue;
        for (int i = 0; i < EEG_FEATURES; i++) WRITE(pooled[i]);
        WRITE(eeg_head(pooled));
    }
    return 0;
}

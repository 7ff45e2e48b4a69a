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

static eeg_lane lanes[EEG_LANES];

/* Frames that are taken back must leave no trace. */
static void push_and_take_back(eeg_lane *lane) {
    int8_t input[EEG_LANE_INPUTS], features[EEG_FEATURES];
    for (int i = 0; i < EEG_LANE_INPUTS; i++) input[i] = (int8_t)(i % 3 * 100 - 100);
    for (int i = 0; i < EEG_SPARE_FRAMES; i++) eeg_lane_push(lane, input, features);
    for (int i = 0; i < EEG_SPARE_FRAMES; i++) eeg_lane_take_back(lane);
}

int main(void) {
    int8_t inputs[EEG_LANES][EEG_LANE_INPUTS], features[EEG_FEATURES], logit;
    for (int windows = 0; READ(inputs);) {
        eeg_pool pool;
        eeg_pool_reset(&pool);
        for (int lane = 0; lane < EEG_LANES; lane++) {
            if (lane % 2) push_and_take_back(&lanes[lane]);
            /* The first window pools every lane, and each later one a lane fewer, in turn. */
            if (eeg_lane_push(&lanes[lane], inputs[lane], features) && lane < EEG_LANES - windows % EEG_LANES) {
                eeg_pool_add(&pool, features);
            }
        }
        if (!pool.lanes) continue;
        logit = eeg_head(&pool);
        for (size_t i = 0; i < sizeof pool.joined; i++) WRITE(((const int8_t *)pool.joined)[i]);
        WRITE(logit);
        windows++;
    }
    return 0;
}

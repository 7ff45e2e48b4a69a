/* QEMU's mps2-an386, a Cortex-M4 board. A file on the host, read by semihosting, stands in for the converter. */
#ifndef BOARD_H
#define BOARD_H

#include <stddef.h>
#include <stdint.h>

#define BOARD_CLOCK_HZ 25000000u

/* Fill `bytes` from the file eeg.f32 in QEMU's working folder. Returns 0 at its end. */
int board_read(void *bytes, size_t count);

void board_uart_put(void *context, uint8_t byte);

/* Ticks of the board's clock since reset. It wraps. */
uint32_t board_ticks(void);

/* Sleep until the next interrupt, for a millisecond at most. */
void board_sleep(void);

#endif

#include "board.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define COPROCESSOR_ACCESS REGISTER(0xE000ED88)
#define SYSTICK_CONTROL REGISTER(0xE000E010)
#define SYSTICK_RELOAD REGISTER(0xE000E014)
#define TIMER_CONTROL REGISTER(0x40000000)
#define TIMER_VALUE REGISTER(0x40000004)
#define TIMER_RELOAD REGISTER(0x40000008)
#define UART_DATA REGISTER(0x40004000)
#define UART_STATE REGISTER(0x40004004)
#define UART_CONTROL REGISTER(0x40004008)
#define UART_DIVIDER REGISTER(0x40004010)

enum { SYS_OPEN = 0x01, SYS_WRITE0 = 0x04, SYS_READ = 0x06, SYS_EXIT = 0x18 };
enum { EXIT_DONE = 0x20026, EXIT_FAILED = 0x20023, READ_BINARY = 1 };

extern uint32_t data_image[], data_start[], data_end[], bss_start[], bss_end[], stack_top[];
int main(void);
void board_reset(void);

static int32_t semihost(uint32_t operation, uintptr_t argument) {
    register uint32_t r0 __asm__("r0") = operation;
    register uintptr_t r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
    return (int32_t)r0;
}

static void fail(const char *message) {
    semihost(SYS_WRITE0, (uintptr_t)message);
    semihost(SYS_EXIT, EXIT_FAILED);
}

int board_read(void *bytes, size_t count) {
    static const char name[] = "eeg.f32";
    static int32_t file = -1;
    if (file < 0) file = semihost(SYS_OPEN, (uintptr_t)(uintptr_t[]){(uintptr_t)name, READ_BINARY, sizeof name - 1});
    if (file < 0) fail("There is no eeg.f32 in QEMU's working folder. Write float32 uV to it.\n");
    return semihost(SYS_READ, (uintptr_t)(uintptr_t[]){(uintptr_t)file, (uintptr_t)bytes, count}) == 0;
}

void board_uart_put(void *context, uint8_t byte) {
    (void)context;
    while (UART_STATE & 1) continue;
    UART_DATA = byte;
}

uint32_t board_ticks(void) { return ~TIMER_VALUE; }

void board_sleep(void) {
    SYSTICK_RELOAD = BOARD_CLOCK_HZ / 1000;
    SYSTICK_CONTROL = 7; /* counting the processor's clock, with an interrupt */
    __asm__ volatile("wfi");
}

void board_reset(void) {
    COPROCESSOR_ACCESS |= 0xFu << 20; /* the floating-point unit */
    __asm__ volatile("dsb\nisb");
    for (uint32_t *from = data_image, *to = data_start; to < data_end;) *to++ = *from++;
    for (uint32_t *to = bss_start; to < bss_end;) *to++ = 0;
    TIMER_RELOAD = TIMER_VALUE = UINT32_MAX;
    TIMER_CONTROL = 1;
    UART_DIVIDER = BOARD_CLOCK_HZ / 115200;
    UART_CONTROL = 1;
    semihost(SYS_EXIT, main() ? EXIT_FAILED : EXIT_DONE);
}

static void on_fault(void) { fail("The processor faulted.\n"); }

static void on_systick(void) {}

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*handlers[15])(void);
} vectors = {stack_top, {board_reset, on_fault, on_fault, [14] = on_systick}};

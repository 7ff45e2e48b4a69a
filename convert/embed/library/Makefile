# make host       ./detect, which reads float32 µV on stdin and prints events as JSON lines
# make firmware   ./firmware.elf, for QEMU's Cortex-M4 board: samples and events as frames on its UART
# make measure    ./measure.elf, which counts instructions and stack on that board
# make size       the library's flash and static RAM on a Cortex-M4

CFLAGS ?= -O2
ARM_CC ?= arm-none-eabi-gcc
ARM_SIZE ?= arm-none-eabi-size
ARM_CFLAGS ?= -O2

COMMON = -std=c99 -Wall -Wextra -Wpedantic -Wshadow -Wconversion -Wdouble-promotion -Isrc
CORTEX_M4 = -mthumb -mcpu=cortex-m4 -mfloat-abi=hard -mfpu=fpv4-sp-d16 -ffp-contract=fast -fno-math-errno \
    -ffunction-sections -fdata-sections -Wl,--gc-sections --specs=nano.specs -nostartfiles -T extras/mps2/memory.ld
SOURCES = $(wildcard src/*.c)
LIBRARY = $(SOURCES) $(wildcard src/*.h)

.PHONY: host firmware measure size clean

host: detect
firmware: firmware.elf
measure: measure.elf

detect: extras/host/detect.c $(LIBRARY)
	$(CC) $(COMMON) $(CPPFLAGS) $(CFLAGS) $< $(SOURCES) $(LDFLAGS) -lm -o $@

%.elf: extras/mps2/%.c $(wildcard extras/mps2/*) $(LIBRARY)
	$(ARM_CC) $(COMMON) $(CORTEX_M4) $(ARM_CFLAGS) $< extras/mps2/board.c $(SOURCES) -lm -o $@

size: smallest.elf
	$(ARM_SIZE) $<

clean:
	rm -f detect *.elf

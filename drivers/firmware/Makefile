# make host | avr | flash PORT=/dev/ttyUSB0 | simulate, with ROWS=16 COLUMNS=16 BITS=1 and the like. See docs/boards.md.
OUT ?= build
CORE := rishil_frames.c rishil_commands.c rishil_playback.c
WARNINGS := -std=c99 -Wall -Wextra -Wshadow -I.
NUMBERS := ROWS COLUMNS BITS PROFILES LARGEST_FRAME SCHEDULE_SLOTS SHORTEST_SLOT_US BAUD CODEBOOK_SLOT_US CODEBOOK_TRIGGER
# From the command line only: a shell may export COLUMNS as its own width.
given = $(filter command,$(origin $(1)))
SETTINGS := $(foreach name,$(NUMBERS),$(if $(call given,$(name)),-D$(name)=$($(name))))
SETTINGS += $(if $(call given,CODEBOOK),-DCODEBOOK='"$(CODEBOOK)"')
# The linker refuses a build that leaves the stack less than 192 bytes of the 2 KB.
AVR := -mmcu=atmega328p -DF_CPU=16000000 -Os -Wl,--defsym=__DATA_REGION_ORIGIN__=0x800100,--defsym=__DATA_REGION_LENGTH__=1856
UPLOAD_BAUD ?= 115200

# Every target is rebuilt each time: that is quick, and the settings may have changed.
.PHONY: host avr flash simulate

host: | $(OUT)
	$(CC) $(WARNINGS) -O2 $(CFLAGS) $(SETTINGS) $(CORE) host/main.c -o $(OUT)/rishil-host

avr: | $(OUT)
	avr-gcc $(WARNINGS) $(AVR) $(CFLAGS) $(SETTINGS) $(CORE) avr/main.c -o $(OUT)/rishil-avr.elf
	avr-objcopy -O ihex -R .eeprom $(OUT)/rishil-avr.elf $(OUT)/rishil-avr.hex
	avr-size $(OUT)/rishil-avr.elf

flash: avr
	$(if $(call given,PORT),,$(error name the Arduino's port: make flash PORT=/dev/ttyUSB0))
	avrdude -p atmega328p -c arduino -P $(PORT) -b $(UPLOAD_BAUD) -U flash:w:$(OUT)/rishil-avr.hex:i

simulate: avr
	$(CC) -std=gnu99 -Wall -Wextra -I. -O2 $(CFLAGS) avr/simulate.c -lsimavr -lelf -o $(OUT)/simulate

$(OUT):
	mkdir -p $@

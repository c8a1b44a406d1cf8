/* What both ports share: the settings, which `make NAME=VALUE` overrides, the memory, and booting. */
#include "rishil.h"

#ifdef CODEBOOK
#include CODEBOOK
#endif

#ifndef ROWS
#define ROWS 16
#endif
#ifndef COLUMNS
#define COLUMNS 16
#endif
#ifndef BITS
#define BITS 1
#endif
#ifndef LARGEST_FRAME
#define LARGEST_FRAME 64
#endif
#ifndef CODEBOOK_SLOT_US
#define CODEBOOK_SLOT_US 10000
#endif
#ifndef CODEBOOK_TRIGGER
#define CODEBOOK_TRIGGER 0
#endif

/* Each port has its own defaults for these three. */
#if !defined(PROFILES) || !defined(SCHEDULE_SLOTS) || !defined(SHORTEST_SLOT_US)
#error "define PROFILES, SCHEDULE_SLOTS and SHORTEST_SLOT_US before including port.h"
#endif

#define PROFILE_BYTES ((1ul * ROWS * COLUMNS * BITS + 7) / 8)

#if ROWS < 1 || COLUMNS < 1 || BITS < 1 || BITS > 8 || LARGEST_FRAME < 48 || SCHEDULE_SLOTS < 1
#error "BITS must be 1 to 8, LARGEST_FRAME at least 48, and ROWS, COLUMNS and SCHEDULE_SLOTS at least 1"
#elif PROFILES < 1
#error "not even one profile fits this board's memory"
#endif

#ifdef CODEBOOK
#if RISHIL_CODEBOOK_VERSION != 1
#error "the codebook has a format that this firmware does not know"
#elif RISHIL_CODEBOOK_ROWS != ROWS || RISHIL_CODEBOOK_COLUMNS != COLUMNS || RISHIL_CODEBOOK_BITS != BITS
#error "the codebook is for another board: set ROWS, COLUMNS and BITS as at its top"
#elif CODEBOOK_SLOT_US < SHORTEST_SLOT_US || CODEBOOK_SLOT_US > 60000000
#error "CODEBOOK_SLOT_US must be from SHORTEST_SLOT_US to 60000000"
#endif
#endif

static struct rishil_board board;

static void boot(uint32_t boot_id)
{
    static uint8_t frame[LARGEST_FRAME], memory[PROFILES * PROFILE_BYTES], complete[(PROFILES + 7) / 8];
    static uint16_t schedule[SCHEDULE_SLOTS];
    const struct rishil_config config = {
        .rows = ROWS, .columns = COLUMNS, .bits = BITS, .profiles = PROFILES, .largest_frame = LARGEST_FRAME,
        .boot_id = boot_id, .frame = frame, .memory = memory, .complete = complete,
        .abilities = RISHIL_TIMER | RISHIL_TRIGGER, .shortest_slot_us = SHORTEST_SLOT_US,
        .schedule_slots = SCHEDULE_SLOTS, .schedule = schedule,
    };
    rishil_boot(&board, &config);
#ifdef CODEBOOK
    static const struct rishil_codebook codebook = RISHIL_CODEBOOK;
    rishil_play_codebook(&board, &codebook, CODEBOOK_SLOT_US, CODEBOOK_TRIGGER);
#endif
}

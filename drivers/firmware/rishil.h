/* firmware_protocol.md in portable C99, with no heap.
 *
 * A port defines the five rishil_hw_ hooks, calls rishil_boot once, and then for ever passes each received byte to
 * rishil_receive and calls rishil_poll. Call none of these from an interrupt.
 */
#ifndef RISHIL_H
#define RISHIL_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __AVR__ /* constants stay in flash, which has an address space of its own */
#include <avr/pgmspace.h>
#define RISHIL_ROM PROGMEM
#define RISHIL_ROM_COPY memcpy_P
#else
#define RISHIL_ROM
#define RISHIL_ROM_COPY memcpy
#endif

#ifdef __cplusplus
extern "C" {
#endif

#define RISHIL_PROFILE_BYTES(rows, columns, bits) (((uint32_t)(rows) * (columns) * (bits) + 7) / 8)
#define RISHIL_TIMER 1u
#define RISHIL_TRIGGER 2u
#define RISHIL_NEVER UINT32_MAX

/* ---- The hooks. Without timed playback, the last three may do nothing and return 0. ---- */

/* Send one byte to the host. With timed playback, queue it rather than wait for it to leave. */
void rishil_hw_send(uint8_t byte);
/* Put a packed profile on the surface, and return once it has latched; false if that failed. Keep no pointer. */
bool rishil_hw_show(const uint8_t *profile, size_t bytes);
/* Microseconds since any moment, wrapping at 2^32. */
uint32_t rishil_hw_micros(void);
/* Set the sync output. */
void rishil_hw_sync(bool high);
/* Rising edges on the trigger input since the last call; any number above 1 may stand for more. */
uint8_t rishil_hw_edges(void);

/* ---- What the board is, and the memory that the port lends it. ---- */

struct rishil_config {
    uint16_t rows, columns;
    uint8_t bits;
    uint16_t profiles;      /* at least 1 */
    uint16_t largest_frame; /* at least 48 */
    uint32_t boot_id;
    uint8_t *frame;    /* largest_frame bytes */
    uint8_t *memory;   /* profiles * RISHIL_PROFILE_BYTES(rows, columns, bits) bytes */
    uint8_t *complete; /* (profiles + 7) / 8 bytes */

    uint32_t abilities; /* 0, RISHIL_TIMER, or RISHIL_TIMER | RISHIL_TRIGGER; with 0 the rest is unused */
    uint32_t shortest_slot_us;
    uint16_t schedule_slots;
    uint16_t *schedule; /* schedule_slots entries */
};

/* Constant profiles and their schedule. A header from `rishil export` defines RISHIL_CODEBOOK to initialize one. */
struct rishil_codebook {
    uint8_t format_version;
    uint16_t rows, columns;
    uint8_t bits;
    uint16_t slots;
    const uint8_t *profiles;  /* in RISHIL_ROM, packed as on the wire, one after another */
    const uint16_t *schedule; /* in RISHIL_ROM, a profile's index for each slot */
};

/* The port allocates this, and touches none of it. The names are those of firmware_protocol.md. */
struct rishil_board {
    struct rishil_config config;
    size_t profile_bytes;
    struct {
        uint16_t size;
        uint8_t block_left;
        bool zero_due, too_long;
    } decoder;
    uint32_t session, last, latched;
    uint16_t loading, selected;
    size_t received;
    struct {
        uint8_t result, small[6];
        const uint8_t *body; /* `small`, or a piece of a profile */
        uint16_t size;
    } reply;
    struct {
        const struct rishil_codebook *codebook;
        uint32_t slot_us, began_us;
        uint16_t scheduled, begun;
        uint8_t playing;
        bool triggered, sync;
    } playback;
};

/* Forget everything, and put state 0 on the whole surface. */
void rishil_boot(struct rishil_board *board, const struct rishil_config *config);
void rishil_receive(struct rishil_board *board, uint8_t byte);
/* Step timed playback. Returns the microseconds until it next has something to do, or RISHIL_NEVER. */
uint32_t rishil_poll(struct rishil_board *board);
/* After rishil_boot: play `codebook` round and round until a host opens a session. It must outlive the playback.
 * False if it is for another board or format, or if the board cannot play such slots. */
bool rishil_play_codebook(struct rishil_board *board, const struct rishil_codebook *codebook, uint32_t slot_us,
                          bool trigger);

#ifdef __cplusplus
}
#endif
#endif

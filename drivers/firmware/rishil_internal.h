/* What the three core files share. Ports include only rishil.h. */
#ifndef RISHIL_INTERNAL_H
#define RISHIL_INTERNAL_H

#include <string.h>

#include "rishil.h"

enum { IDENTIFY = 1, OPEN, LOAD, SELECT, READ, STATUS, LIMITS, SCHEDULE, PLAY, PROGRESS };
enum { OK, UNKNOWN_COMMAND, BAD_LENGTH, NO_SESSION, OUT_OF_ORDER, BAD_INDEX, BAD_RANGE, NOT_LOADED, HARDWARE_FAULT };
enum { HEADER_BYTES = 9, CRC_BYTES = 4 };
#define NO_PROFILE 0xFFFFu

static inline uint16_t get16(const uint8_t *at) { return (uint16_t)(at[0] | (uint16_t)at[1] << 8); }
static inline uint32_t get32(const uint8_t *at) { return get16(at) | (uint32_t)get16(at + 2) << 16; }

/* These return the place after the number. */
static inline uint8_t *put16(uint8_t *at, uint16_t value)
{
    at[0] = (uint8_t)value;
    at[1] = (uint8_t)(value >> 8);
    return at + 2;
}
static inline uint8_t *put32(uint8_t *at, uint32_t value)
{
    return put16(put16(at, (uint16_t)value), (uint16_t)(value >> 16));
}

static inline uint8_t *profile_at(const struct rishil_board *board, uint16_t index)
{
    return board->config.memory + index * board->profile_bytes;
}

static inline bool is_complete(const struct rishil_board *board, uint16_t index)
{
    return board->config.complete[index / 8] >> index % 8 & 1;
}

static inline void forget_surface(struct rishil_board *board)
{
    board->latched = 0;
    board->selected = NO_PROFILE;
}

/* The reply's body is reply.small, up to `end`. */
static inline uint8_t small_reply(struct rishil_board *board, const uint8_t *end)
{
    board->reply.size = (uint16_t)(end - board->reply.small);
    return OK;
}

/* Replace the request of `size` bytes in the frame buffer with its reply, and return that one's size. */
uint16_t rishil_answer(struct rishil_board *board, uint16_t size);
uint8_t rishil_execute_playback(struct rishil_board *board, uint8_t command, const uint8_t *body, uint16_t size);
void rishil_break_off(struct rishil_board *board);

#endif

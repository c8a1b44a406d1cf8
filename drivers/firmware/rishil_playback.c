/* Timed playback: commands 7 to 10, and the built-in codebook. */
#include "rishil_internal.h"

enum { IDLE, RUNNING, DONE, BROKEN };
#define LONGEST_SLOT_US 60000000ul
#define CODEBOOK_VERSION 1

static void set_sync(struct rishil_board *board, bool high)
{
    if (board->playback.sync != high)
        rishil_hw_sync(board->playback.sync = high);
}

void rishil_break_off(struct rishil_board *board)
{
    if (board->playback.playing == RUNNING)
        board->playback.playing = BROKEN;
    set_sync(board, false);
}

static bool can_play(const struct rishil_config *config, uint32_t slot_us, bool trigger)
{
    return config->abilities & (trigger ? RISHIL_TRIGGER : RISHIL_TIMER) && slot_us &&
           slot_us >= config->shortest_slot_us && slot_us <= LONGEST_SLOT_US;
}

static void start(struct rishil_board *board, uint32_t slot_us, bool trigger)
{
    forget_surface(board);
    set_sync(board, false);
    rishil_hw_edges(); /* those from before do not count */
    board->playback.playing = RUNNING;
    board->playback.begun = 0;
    board->playback.slot_us = slot_us;
    board->playback.triggered = trigger;
}

static const uint8_t *next_profile(struct rishil_board *board)
{
    const struct rishil_codebook *codebook = board->playback.codebook;
    if (!codebook)
        return profile_at(board, board->config.schedule[board->playback.begun]);
    uint16_t index;
    RISHIL_ROM_COPY(&index, codebook->schedule + board->playback.begun, sizeof index);
    /* No session is open, so the first profile's memory is free. */
    RISHIL_ROM_COPY(board->config.memory, codebook->profiles + index * board->profile_bytes, board->profile_bytes);
    return board->config.memory;
}

static void begin_slot(struct rishil_board *board, uint32_t due_us)
{
    if (board->playback.begun == board->playback.scheduled)
        board->playback.begun = 0; /* a codebook goes round */
    if (!rishil_hw_show(next_profile(board), board->profile_bytes)) {
        rishil_break_off(board);
        return;
    }
    set_sync(board, true);
    board->playback.begun++;
    board->playback.began_us = due_us;
}

static void step(struct rishil_board *board, uint32_t now_us)
{
    uint32_t slot_us = board->playback.slot_us, age_us = now_us - board->playback.began_us;
    /* A codebook has no host to tell and nobody to start it again, so it rides out what breaks off a schedule. */
    bool strict = !board->playback.codebook;
    if (age_us >= slot_us / 2)
        set_sync(board, false);

    if (strict && board->playback.begun == board->playback.scheduled) {
        if (age_us >= slot_us)
            board->playback.playing = DONE;
    } else if (board->playback.triggered) {
        uint8_t edges = rishil_hw_edges();
        if (strict && edges && (edges > 1 || board->playback.sync))
            rishil_break_off(board);
        else if (edges && !board->playback.sync)
            begin_slot(board, now_us);
    } else if (!board->playback.begun) {
        begin_slot(board, now_us);
    } else if (age_us >= slot_us) {
        if (age_us - slot_us <= slot_us / 4)
            begin_slot(board, board->playback.began_us + slot_us);
        else if (strict)
            rishil_break_off(board);
        else
            begin_slot(board, now_us);
    }
}

uint32_t rishil_poll(struct rishil_board *board)
{
    if (board->playback.playing != RUNNING)
        return RISHIL_NEVER;
    step(board, rishil_hw_micros());
    uint32_t slot_us = board->playback.slot_us, age_us = rishil_hw_micros() - board->playback.began_us;
    bool more = board->playback.codebook || board->playback.begun < board->playback.scheduled;
    if (board->playback.playing != RUNNING || (board->playback.triggered && more && !board->playback.sync))
        return RISHIL_NEVER;
    uint32_t next_us = board->playback.sync ? slot_us / 2 : slot_us;
    return age_us < next_us ? next_us - age_us : 0;
}

bool rishil_play_codebook(struct rishil_board *board, const struct rishil_codebook *codebook, uint32_t slot_us,
                          bool trigger)
{
    const struct rishil_config *config = &board->config;
    bool fits = codebook->format_version == CODEBOOK_VERSION && codebook->rows == config->rows &&
                codebook->columns == config->columns && codebook->bits == config->bits && codebook->slots;
    if (!fits || board->session || !can_play(config, slot_us, trigger))
        return false;
    board->playback.codebook = codebook;
    board->playback.scheduled = codebook->slots;
    start(board, slot_us, trigger);
    return true;
}

static uint8_t extend_schedule(struct rishil_board *board, uint16_t offset, const uint8_t *indexes, uint16_t count)
{
    if ((offset && offset != board->playback.scheduled) || count > board->config.schedule_slots - offset)
        return BAD_RANGE;
    for (uint16_t i = 0; i < count; i++)
        if (get16(indexes + 2 * i) >= board->config.profiles)
            return BAD_INDEX;
    rishil_break_off(board);
    for (uint16_t i = 0; i < count; i++)
        board->config.schedule[offset + i] = get16(indexes + 2 * i);
    board->playback.scheduled = (uint16_t)(offset + count);
    return OK;
}

static uint8_t play(struct rishil_board *board, uint16_t slots, uint32_t slot_us, uint8_t trigger)
{
    if (!slots || slots != board->playback.scheduled || trigger > 1 || !can_play(&board->config, slot_us, trigger))
        return BAD_RANGE;
    for (uint16_t i = 0; i < slots; i++)
        if (!is_complete(board, board->config.schedule[i]))
            return NOT_LOADED;
    start(board, slot_us, trigger);
    return OK;
}

uint8_t rishil_execute_playback(struct rishil_board *board, uint8_t command, const uint8_t *body, uint16_t size)
{
    uint8_t *small = board->reply.small;
    switch (command) {
    case LIMITS:
        if (size)
            return BAD_LENGTH;
        return small_reply(board, put32(put16(small, board->config.schedule_slots), board->config.shortest_slot_us));
    case SCHEDULE:
        if (!size || size % 2)
            return BAD_LENGTH;
        return extend_schedule(board, get16(body), body + 2, (uint16_t)(size / 2 - 1));
    case PLAY:
        return size == 7 ? play(board, get16(body), get32(body + 2), body[6]) : BAD_LENGTH;
    case PROGRESS:
        if (size)
            return BAD_LENGTH;
        small[0] = board->playback.playing;
        return small_reply(board, put16(small + 1, board->playback.begun));
    default:
        return UNKNOWN_COMMAND;
    }
}

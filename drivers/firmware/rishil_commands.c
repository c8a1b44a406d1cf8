/* Sessions, and commands 1 to 6. */
#include "rishil_internal.h"

static void begin_session(struct rishil_board *board, uint32_t session)
{
    rishil_break_off(board);
    memset(&board->playback, 0, sizeof board->playback);
    memset(board->config.complete, 0, (size_t)((board->config.profiles + 7ul) / 8));
    board->session = session;
    board->last = 0;
    board->loading = NO_PROFILE;
    board->received = 0;
    forget_surface(board);
}

void rishil_boot(struct rishil_board *board, const struct rishil_config *config)
{
    memset(board, 0, sizeof *board);
    board->config = *config;
    board->profile_bytes = (size_t)RISHIL_PROFILE_BYTES(config->rows, config->columns, config->bits);
    begin_session(board, 0);
    memset(config->memory, 0, board->profile_bytes);
    rishil_hw_sync(false);
    rishil_hw_show(config->memory, board->profile_bytes);
}

static uint8_t *put_identity(const struct rishil_board *board, uint8_t *at)
{
    const struct rishil_config *config = &board->config;
    *at++ = 1; /* the protocol's version */
    at = put16(at, config->rows);
    at = put16(at, config->columns);
    *at++ = config->bits;
    at = put16(at, config->profiles);
    at = put16(at, config->largest_frame);
    at = put32(at, config->abilities);
    at = put32(at, config->boot_id);
    return put32(at, board->session);
}

static uint8_t open_session(struct rishil_board *board, uint32_t session, const uint8_t *body, uint16_t size)
{
    if (size != 8)
        return BAD_LENGTH;
    if (!session || get32(body) != board->config.boot_id)
        return NO_SESSION;
    if (session == board->session)
        return OK;
    if (get32(body + 4) != board->session)
        return NO_SESSION;
    begin_session(board, session);
    return OK;
}

static bool within_profile(const struct rishil_board *board, uint32_t offset, uint16_t count)
{
    return offset <= board->profile_bytes && count <= board->profile_bytes - offset;
}

static uint8_t check_stored(const struct rishil_board *board, uint16_t index)
{
    if (index >= board->config.profiles)
        return BAD_INDEX;
    return is_complete(board, index) ? OK : NOT_LOADED;
}

static uint8_t load(struct rishil_board *board, uint16_t index, uint32_t offset, const uint8_t *data, uint16_t count)
{
    if (index >= board->config.profiles)
        return BAD_INDEX;
    bool continues = index == board->loading && offset == board->received;
    if ((offset && !continues) || !within_profile(board, offset, count))
        return BAD_RANGE;
    rishil_break_off(board);
    if (board->selected == index)
        board->selected = NO_PROFILE;
    memcpy(profile_at(board, index) + offset, data, count);
    board->loading = index;
    board->received = (size_t)offset + count;
    uint8_t *flags = &board->config.complete[index / 8], flag = (uint8_t)(1 << index % 8);
    *flags = (uint8_t)(board->received == board->profile_bytes ? *flags | flag : *flags & ~flag);
    return OK;
}

static uint8_t select_profile(struct rishil_board *board, uint16_t index)
{
    uint8_t refusal = check_stored(board, index);
    if (refusal)
        return refusal;
    rishil_break_off(board);
    forget_surface(board);
    if (!rishil_hw_show(profile_at(board, index), board->profile_bytes))
        return HARDWARE_FAULT;
    board->latched = board->last;
    board->selected = index;
    return OK;
}

static uint8_t read_profile(struct rishil_board *board, uint16_t index, uint32_t offset, uint16_t count)
{
    uint8_t refusal = check_stored(board, index);
    if (refusal)
        return refusal;
    uint16_t most = (uint16_t)(board->config.largest_frame - (HEADER_BYTES + 1 + CRC_BYTES));
    if (!count || count > most || !within_profile(board, offset, count))
        return BAD_RANGE;
    /* No copy: only a later request can change these bytes, and then this reply is no longer the last. */
    board->reply.body = profile_at(board, index) + offset;
    board->reply.size = count;
    return OK;
}

static uint8_t execute(struct rishil_board *board, uint8_t command, const uint8_t *body, uint16_t size)
{
    board->reply.body = board->reply.small;
    board->reply.size = 0;
    switch (command) {
    case LOAD:
        return size > 6 ? load(board, get16(body), get32(body + 2), body + 6, (uint16_t)(size - 6)) : BAD_LENGTH;
    case SELECT:
        return size == 2 ? select_profile(board, get16(body)) : BAD_LENGTH;
    case READ:
        return size == 8 ? read_profile(board, get16(body), get32(body + 2), get16(body + 6)) : BAD_LENGTH;
    case STATUS:
        if (size)
            return BAD_LENGTH;
        return small_reply(board, put16(put32(board->reply.small, board->latched), board->selected));
    default:
        if (board->config.abilities & RISHIL_TIMER)
            return rishil_execute_playback(board, command, body, size);
        return UNKNOWN_COMMAND;
    }
}

uint16_t rishil_answer(struct rishil_board *board, uint16_t size)
{
    uint8_t *message = board->config.frame, command = message[0];
    uint32_t session = get32(message + 1), sequence = get32(message + 5);
    uint8_t *body = message + HEADER_BYTES, *end = body + 1, result;
    size -= HEADER_BYTES;

    if (command == IDENTIFY) {
        result = OK;
        end = put_identity(board, end);
    } else if (command == OPEN) {
        result = open_session(board, session, body, size);
    } else if (!session || session != board->session) {
        result = NO_SESSION;
    } else if (!sequence || (sequence != board->last && sequence - 1 != board->last)) {
        result = OUT_OF_ORDER;
    } else {
        if (sequence != board->last) {
            board->last = sequence;
            board->reply.result = execute(board, command, body, size);
        }
        result = board->reply.result;
        memcpy(end, board->reply.body, board->reply.size);
        end += board->reply.size;
    }
    message[0] |= 0x80;
    *body = result;
    return (uint16_t)(end - message);
}

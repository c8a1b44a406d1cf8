/* Frames: COBS and CRC-32. Bytes are decoded as they arrive, so one buffer serves request and reply. */
#include "rishil_internal.h"

static uint32_t crc32(const uint8_t *data, uint16_t size)
{
    uint32_t crc = 0xFFFFFFFFu;
    while (size--) {
        crc ^= *data++;
        for (uint8_t bit = 0; bit < 8; bit++)
            crc = crc & 1 ? crc >> 1 ^ 0xEDB88320u : crc >> 1;
    }
    return ~crc;
}

static void send_frame(uint8_t *frame, uint16_t message_size)
{
    const uint8_t *end = put32(frame + message_size, crc32(frame, message_size));
    rishil_hw_send(0);
    for (;;) {
        uint8_t run = 0;
        while (run < 254 && frame + run < end && frame[run])
            run++;
        rishil_hw_send((uint8_t)(run + 1));
        for (uint8_t i = 0; i < run; i++)
            rishil_hw_send(*frame++);
        if (frame == end)
            break;
        if (run < 254)
            frame++; /* the zero that the code byte stands for */
    }
    rishil_hw_send(0);
}

static void keep(struct rishil_board *board, uint8_t byte)
{
    if (board->decoder.size < board->config.largest_frame)
        board->config.frame[board->decoder.size++] = byte;
    else
        board->decoder.too_long = true;
}

static void end_frame(struct rishil_board *board)
{
    uint8_t *frame = board->config.frame;
    uint16_t size = board->decoder.size;
    bool whole = !board->decoder.too_long && !board->decoder.block_left && size >= HEADER_BYTES + CRC_BYTES;
    memset(&board->decoder, 0, sizeof board->decoder);
    if (!whole || frame[0] & 0x80)
        return;
    size -= CRC_BYTES;
    if (crc32(frame, size) == get32(frame + size))
        send_frame(frame, rishil_answer(board, size));
}

void rishil_receive(struct rishil_board *board, uint8_t byte)
{
    if (!byte) {
        end_frame(board);
    } else if (board->decoder.block_left) {
        keep(board, byte);
        board->decoder.block_left--;
    } else {
        if (board->decoder.zero_due)
            keep(board, 0);
        board->decoder.block_left = (uint8_t)(byte - 1);
        board->decoder.zero_due = byte < 255;
    }
}

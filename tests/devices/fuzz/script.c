/* Runs a script of requests, noise, time and faults on the firmware's core: the libFuzzer target, and the C half of
 * the comparison with Python. fuzz_script.py describes scripts and traces.
 */
#include <stdlib.h>
#include <string.h>

#include "rishil.h"

static struct rishil_board board;
static uint32_t now_us;
static uint8_t edges, *trace;
static size_t traced, trace_room;
static bool faulty;

static void record(uint8_t kind, uint8_t byte)
{
    if (traced + 2 <= trace_room) {
        trace[traced++] = kind;
        trace[traced++] = byte;
    }
}

void rishil_hw_send(uint8_t byte) { record('t', byte); }
uint32_t rishil_hw_micros(void) { return now_us; }

bool rishil_hw_show(const uint8_t *profile, size_t bytes)
{
    for (size_t i = 0; i < bytes && !faulty; i++)
        record('s', profile[i]);
    return !faulty;
}

void rishil_hw_sync(bool high)
{
    if (high)
        record('y', (uint8_t)now_us);
}

uint8_t rishil_hw_edges(void)
{
    uint8_t seen = edges;
    edges = 0;
    return seen;
}

static void receive(uint8_t byte)
{
    rishil_receive(&board, byte);
    rishil_poll(&board);
}

/* Framing of its own, so that the fuzzer gets past the CRC. */
static void receive_message(uint8_t *message, size_t size)
{
    uint32_t crc = ~0u;
    for (size_t i = 0; i < 8 * size; i++)
        crc = crc >> 1 ^ ((crc ^ message[i / 8] >> i % 8) & 1 ? 0xEDB88320u : 0);
    for (int i = 0; i < 4; i++)
        message[size++] = (uint8_t)(~crc >> 8 * i);
    receive(0);
    for (size_t at = 0, run; at <= size; at += run + (run < 254)) {
        for (run = 0; run < 254 && at + run < size && message[at + run];)
            run++;
        receive((uint8_t)(run + 1));
        for (size_t i = 0; i < run; i++)
            receive(message[at + i]);
    }
    receive(0);
}

static void pass_time(uint32_t left_us)
{
    for (uint32_t wait_us; (wait_us = rishil_poll(&board)) <= left_us; left_us -= wait_us)
        now_us += wait_us;
    now_us += left_us;
}

size_t run_script(const uint8_t *script, size_t size, uint8_t *out, size_t room)
{
    static const uint16_t boards[4][6] = {
        {2, 3, 2, 3, 48, 5}, {9, 16, 2, 2, 48, 0}, {1, 1, 1, 9, 64, 30}, {20, 20, 6, 2, 280, 4}};
    if (!size)
        return 0;
    const uint16_t *b = boards[script[0] % 4];
    /* Each buffer is allocated to the byte, so that AddressSanitizer sees any step outside it. */
    struct rishil_config config = {
        .rows = b[0], .columns = b[1], .bits = (uint8_t)b[2], .profiles = b[3], .largest_frame = b[4],
        .frame = malloc(b[4]), .memory = malloc(b[3] * RISHIL_PROFILE_BYTES(b[0], b[1], b[2])),
        .complete = malloc((b[3] + 7u) / 8), .abilities = b[5] ? RISHIL_TIMER | RISHIL_TRIGGER : 0,
        .shortest_slot_us = 100, .schedule_slots = b[5], .schedule = b[5] ? malloc(2u * b[5]) : NULL,
    };
    trace = out, trace_room = room, traced = 0, faulty = false, edges = 0;
    now_us = -(uint32_t)1024; /* the timer wraps early on */
    rishil_boot(&board, &config);

    uint32_t sequence = 0;
    for (size_t at = 1; at + 2 <= size;) {
        uint8_t kind = script[at] % 8, message[9 + 255 + 4] = {(uint8_t)(script[at] / 8), 1};
        size_t number = script[at + 1], count = kind > 3 ? 0 : number < size - at - 2 ? number : size - at - 2;
        const uint8_t *data = script + at + 2;
        at += 2 + count;
        if (kind == 0) {
            for (size_t i = 0; i < count; i++)
                receive(data[i]);
        } else if (kind == 1) {
            receive_message(memcpy(message, data, count), count);
        } else if (kind <= 3) {
            sequence += kind == 2 && message[0] != 1 && message[0] != 2;
            for (int i = 0; i < 4; i++)
                message[5 + i] = (uint8_t)(sequence >> 8 * i);
            memcpy(message + 9, data, count);
            receive_message(message, 9 + count);
        } else if (kind == 4) {
            pass_time((uint32_t)(number * number));
        } else if (kind == 5) {
            edges = 1;
            rishil_poll(&board);
        } else if (kind == 6) {
            faulty = number & 1;
        } else {
            sequence = 0;
            rishil_boot(&board, &config);
        }
    }
    free(config.frame), free(config.memory), free(config.complete), free(config.schedule);
    return traced;
}

int LLVMFuzzerTestOneInput(const uint8_t *script, size_t size)
{
    static uint8_t out[1 << 16];
    run_script(script, size, out, sizeof out);
    return 0;
}

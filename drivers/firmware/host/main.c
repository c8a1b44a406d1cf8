/* The firmware on a POSIX pseudo-terminal.
 *
 * It prints its address, then "show MICROSECONDS HEX" for each profile latched and "sync MICROSECONDS" for each sync
 * pulse; with -q, only the address. SIGUSR1 reboots it, and SIGUSR2 is a trigger edge.
 */
#define _GNU_SOURCE
#include <string.h>
#include <sys/select.h>

#include "host/pty.h"

#ifndef PROFILES
#define PROFILES 256
#endif
#ifndef SCHEDULE_SLOTS
#define SCHEDULE_SLOTS 4096
#endif
#ifndef SHORTEST_SLOT_US
#define SHORTEST_SLOT_US 1000
#endif
#include "port.h"

static int device;
static bool quiet;
static uint8_t outbox[4096];
static size_t queued;

static void flush(void)
{
    ssize_t sent = queued ? write(device, outbox, queued) : 0;
    (void)sent; /* like a UART, it drops what nobody reads */
    queued = 0;
}

void rishil_hw_send(uint8_t byte)
{
    outbox[queued++] = byte;
    if (queued == sizeof outbox)
        flush();
}

bool rishil_hw_show(const uint8_t *profile, size_t bytes)
{
    if (!quiet)
        print_surface(monotonic_us(), profile, bytes);
    return true;
}

uint32_t rishil_hw_micros(void) { return (uint32_t)monotonic_us(); }

void rishil_hw_sync(bool high)
{
    if (high && !quiet)
        printf("sync %llu\n", monotonic_us());
}

uint8_t rishil_hw_edges(void)
{
    uint8_t edges = edges_asked > 1 ? 2 : (uint8_t)edges_asked;
    edges_asked = 0;
    return edges;
}

int main(int argc, char **argv)
{
    quiet = argc > 1 && !strcmp(argv[1], "-q");
    /* Signals arrive only inside pselect, so none is missed and none interrupts a command. */
    sigset_t pins, waiting;
    sigemptyset(&pins);
    sigaddset(&pins, SIGUSR1);
    sigaddset(&pins, SIGUSR2);
    sigprocmask(SIG_BLOCK, &pins, &waiting);
    device = open_pty();

    for (reboots_asked = 1;;) {
        if (reboots_asked) {
            reboots_asked = 0;
            boot(rishil_hw_micros());
        }
        uint8_t inbox[4096];
        ssize_t count = read(device, inbox, sizeof inbox);
        for (ssize_t i = 0; i < count; i++) {
            rishil_poll(&board);
            rishil_receive(&board, inbox[i]);
        }
        flush();

        uint32_t wait_us = rishil_poll(&board);
        struct timespec wait = {wait_us / 1000000, wait_us % 1000000 * 1000l};
        fd_set readable;
        FD_ZERO(&readable);
        FD_SET(device, &readable);
        pselect(device + 1, &readable, NULL, NULL, &wait, &waiting);
    }
}

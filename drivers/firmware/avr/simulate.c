/* Runs the AVR build under simavr, with its UART on a pseudo-terminal and 74HC595s modelled at its pins.
 *
 * Usage: simulate FIRMWARE.elf REGISTERS. Output and signals are those of host/main.c, in the AVR's own time.
 */
#define _GNU_SOURCE
#include <simavr/avr_ioport.h>
#include <simavr/avr_uart.h>
#include <simavr/sim_avr.h>
#include <simavr/sim_elf.h>

#include "host/pty.h"

enum { CYCLES_PER_US = 16, BYTE_US = 100, MOST_REGISTERS = 2048 };

static avr_t *avr;
static int device, uart_full;
static size_t registers;
static unsigned char chain[MOST_REGISTERS]; /* QA is the top bit */

static unsigned long long avr_us(void) { return avr->cycle / CYCLES_PER_US; }
static avr_irq_t *pin(char port, int bit) { return avr_io_getirq(avr, (uint32_t)AVR_IOCTL_IOPORT_GETIRQ(port), bit); }
static avr_irq_t *uart(int line) { return avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), line); }

static void on_pin(avr_irq_t *irq, uint32_t level, void *unused)
{
    (void)unused;
    level &= 1;
    if (level == (irq->value & 1))
        return;
    if (level && irq == pin('B', 4)) {
        unsigned carry = pin('B', 3)->value & 1;
        for (size_t i = 0; i < registers; i++) {
            unsigned last = chain[i] & 1;
            chain[i] = (unsigned char)(carry << 7 | chain[i] >> 1);
            carry = last;
        }
    }
    int latched = level && irq == pin('B', 2) && !(pin('B', 1)->value & 1), enabled = !level && irq == pin('B', 1);
    if (latched || enabled)
        print_surface(avr_us(), chain, registers);
    if (level && irq == pin('D', 4))
        printf("sync %llu\n", avr_us());
}

static void on_uart(avr_irq_t *irq, uint32_t value, void *unused)
{
    (void)unused;
    if (irq == uart(UART_IRQ_OUTPUT)) {
        unsigned char byte = (unsigned char)value;
        ssize_t sent = write(device, &byte, 1);
        (void)sent;
    } else if (value) {
        uart_full = irq == uart(UART_IRQ_OUT_XOFF);
    }
}

static void run_for(unsigned us)
{
    for (unsigned long long end_us = avr_us() + us; avr_us() < end_us;) {
        int state = avr_run(avr);
        if (state == cpu_Done || state == cpu_Crashed)
            exit(1);
    }
}

int main(int argc, char **argv)
{
    static elf_firmware_t firmware;
    registers = argc == 3 ? strtoul(argv[2], NULL, 10) : 0;
    if (!registers || registers > MOST_REGISTERS || access(argv[1], R_OK)) {
        fputs("usage: simulate FIRMWARE.elf REGISTERS\n", stderr);
        return 2;
    }
    device = open_pty();
    avr = avr_make_mcu_by_name("atmega328p");
    if (!avr || elf_read_firmware(argv[1], &firmware) || avr_init(avr))
        return 1;
    firmware.frequency = CYCLES_PER_US * 1000000;
    avr_load_firmware(avr, &firmware);

    uint32_t flags = 0; /* neither echo the UART to the console nor sleep while it is polled */
    avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &flags);
    avr_irq_t *pins[] = {pin('B', 1), pin('B', 2), pin('B', 4), pin('D', 4)};
    avr_irq_t *lines[] = {uart(UART_IRQ_OUTPUT), uart(UART_IRQ_OUT_XON), uart(UART_IRQ_OUT_XOFF)};
    for (size_t i = 0; i < sizeof pins / sizeof *pins; i++)
        avr_irq_register_notify(pins[i], on_pin, NULL);
    for (size_t i = 0; i < sizeof lines / sizeof *lines; i++)
        avr_irq_register_notify(lines[i], on_uart, NULL);

    for (unsigned long long start_us = monotonic_us();;) {
        unsigned char byte;
        if (!uart_full && read(device, &byte, 1) == 1)
            avr_raise_irq(uart(UART_IRQ_INPUT), byte);
        if (reboots_asked) {
            reboots_asked = uart_full = 0;
            avr_reset(avr);
            start_us = monotonic_us() - avr_us();
        }
        if (edges_asked) {
            edges_asked = 0;
            avr_raise_irq(pin('D', 2), 0);
            avr_raise_irq(pin('D', 2), 1);
        }
        run_for(BYTE_US);
        if (avr_us() > monotonic_us() - start_us + 1000) /* never faster than the real chip */
            usleep(1000);
    }
}

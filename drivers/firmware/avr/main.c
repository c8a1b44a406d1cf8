/* The firmware on an ATmega328P at 16 MHz (Arduino Uno or Nano) that drives a chain of 74HC595 shift registers.
 *
 *   D11  PB3  SER of the first register; each QH' goes to the next one's SER
 *   D12  PB4  SRCLK of all (not D13, whose LED the bootloader blinks)
 *   D10  PB2  RCLK of all
 *   D9   PB1  /OE of all, with 10 kOhm to VCC: the outputs stay off until they hold state 0. Tie /SRCLR to VCC.
 *   D4   PD4  sync output
 *   D2   PD2  trigger input, rising edge, pulled up
 *
 * Bit k of a profile, counted from the top bit of its first byte, comes out on output k of the chain: QA to QH of the
 * first register, then of the second.
 */
#include <avr/eeprom.h>
#include <avr/interrupt.h>
#include <avr/io.h>
#include <util/atomic.h>

#ifndef BAUD
#define BAUD 115200
#endif
#ifndef PROFILES /* what fits beside the buffers and the stack in 2 KB */
#define PROFILES (1280 / PROFILE_BYTES < 255 ? 1280 / PROFILE_BYTES : 255)
#endif
#ifndef SCHEDULE_SLOTS
#define SCHEDULE_SLOTS 100
#endif
#ifndef SHORTEST_SLOT_US /* a quarter of it answers PROGRESS, and shifting ends well before sync falls */
#define SHORTEST_SLOT_US (4000 + 32 * PROFILE_BYTES)
#endif
#include "port.h"

#if F_CPU != 16000000
#error "rishil_hw_micros counts on a 16 MHz clock"
#endif

enum { ENABLE = 1 << PB1, LATCH = 1 << PB2, DATA = 1 << PB3, CLOCK = 1 << PB4 };
enum { TRIGGER = 1 << PD2, SYNC = 1 << PD4 };
enum { RING_BYTES = 32 };

struct ring {
    volatile uint8_t bytes[RING_BYTES], written, read; /* the counts wrap */
};

static struct ring inbox, outbox;
static volatile uint32_t overflow_us;
static volatile uint8_t edges;
static uint32_t EEMEM boot_count;

static uint8_t waiting(const struct ring *ring) { return (uint8_t)(ring->written - ring->read); }

static void push(struct ring *ring, uint8_t byte)
{
    ring->bytes[ring->written % RING_BYTES] = byte;
    ring->written++;
}

static uint8_t pop(struct ring *ring)
{
    uint8_t byte = ring->bytes[ring->read % RING_BYTES];
    ring->read++;
    return byte;
}

ISR(USART_RX_vect)
{
    uint8_t byte = UDR0;
    if (waiting(&inbox) < RING_BYTES) /* otherwise the CRC fails, and the host repeats the request */
        push(&inbox, byte);
}

ISR(USART_UDRE_vect)
{
    if (waiting(&outbox))
        UDR0 = pop(&outbox);
    else
        UCSR0B &= (uint8_t)~(1 << UDRIE0);
}

ISR(TIMER1_OVF_vect) { overflow_us += 32768; }

ISR(INT0_vect)
{
    if (edges < 2)
        edges++;
}

void rishil_hw_send(uint8_t byte)
{
    while (waiting(&outbox) == RING_BYTES) {
    }
    push(&outbox, byte);
    UCSR0B |= 1 << UDRIE0;
}

bool rishil_hw_show(const uint8_t *profile, size_t bytes)
{
    while (bytes--) { /* the bit that goes in first travels farthest */
        uint8_t byte = profile[bytes];
        for (uint8_t bit = 0; bit < 8; bit++, byte >>= 1) {
            if (byte & 1)
                PORTB |= DATA;
            else
                PORTB &= (uint8_t)~DATA;
            PORTB |= CLOCK;
            PORTB &= (uint8_t)~CLOCK;
        }
    }
    PORTB |= LATCH;
    PORTB &= (uint8_t)~LATCH;
    PORTB &= (uint8_t)~ENABLE;
    return true;
}

uint32_t rishil_hw_micros(void)
{
    uint32_t now_us;
    ATOMIC_BLOCK(ATOMIC_RESTORESTATE)
    {
        uint16_t ticks = TCNT1;
        bool unserved_overflow = TIFR1 & 1 << TOV1 && ticks < 0x8000;
        now_us = overflow_us + (unserved_overflow ? 32768u : 0u) + ticks / 2;
    }
    return now_us;
}

void rishil_hw_sync(bool high)
{
    if (high)
        PORTD |= SYNC;
    else
        PORTD &= (uint8_t)~SYNC;
}

uint8_t rishil_hw_edges(void)
{
    uint8_t seen;
    ATOMIC_BLOCK(ATOMIC_RESTORESTATE)
    {
        seen = edges;
        edges = 0;
    }
    return seen;
}

int main(void)
{
    PORTB = ENABLE;
    DDRB = ENABLE | LATCH | DATA | CLOCK;
    PORTD = TRIGGER;
    DDRD = SYNC;

    UCSR0A = 1 << U2X0;
    UBRR0 = (F_CPU / 8 + BAUD / 2) / BAUD - 1;
    UCSR0B = 1 << RXCIE0 | 1 << RXEN0 | 1 << TXEN0;
    TCCR1B = 1 << CS11; /* two ticks a microsecond */
    TIMSK1 = 1 << TOIE1;
    EICRA = 1 << ISC01 | 1 << ISC00;
    EIMSK = 1 << INT0;

    /* A worn-out cell only makes the boot id constant, which the protocol allows. */
    uint32_t boot_id = eeprom_read_dword(&boot_count) + 1;
    eeprom_update_dword(&boot_count, boot_id);
    sei();
    boot(boot_id);
    for (;;) {
        if (waiting(&inbox))
            rishil_receive(&board, pop(&inbox));
        rishil_poll(&board);
    }
}

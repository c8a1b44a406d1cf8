/* A pseudo-terminal for the host port and the AVR simulator, and the signals that stand for a board's pins. */
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <termios.h>
#include <time.h>
#include <unistd.h>

static volatile sig_atomic_t reboots_asked, edges_asked;

static void count_signal(int number)
{
    if (number == SIGUSR1)
        reboots_asked++;
    else
        edges_asked++;
}

/* Returns the board's end, which never blocks, and prints the address of the other. */
static int open_pty(void)
{
    struct sigaction action = {.sa_handler = count_signal, .sa_flags = SA_RESTART};
    sigaction(SIGUSR1, &action, NULL);
    sigaction(SIGUSR2, &action, NULL);

    struct termios raw;
    int device = posix_openpt(O_RDWR | O_NOCTTY), port = -1;
    /* The port's end stays open here too, so that the board outlives each client. */
    if (device >= 0 && !grantpt(device) && !unlockpt(device))
        port = open(ptsname(device), O_RDWR | O_NOCTTY);
    if (port < 0 || tcgetattr(port, &raw)) {
        perror("cannot open a pseudo-terminal");
        exit(1);
    }
    cfmakeraw(&raw);
    tcsetattr(port, TCSANOW, &raw);
    fcntl(device, F_SETFL, O_NONBLOCK);
    setvbuf(stdout, NULL, _IOLBF, 1 << 16);
    printf("serial:%s\n", ptsname(device));
    return device;
}

static unsigned long long monotonic_us(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (unsigned long long)now.tv_sec * 1000000u + (unsigned long long)now.tv_nsec / 1000u;
}

static void print_surface(unsigned long long time_us, const unsigned char *profile, size_t bytes)
{
    printf("show %llu ", time_us);
    for (size_t i = 0; i < bytes; i++)
        printf("%02x", profile[i]);
    putchar('\n');
}

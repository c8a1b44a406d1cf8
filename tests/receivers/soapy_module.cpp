// A SoapySDR device, `driver=rishiltest`, so that the real libraries can stream with no radio. UHD reaches it through
// its own Soapy module. It receives from the emulator on the Unix socket $RISHIL_TEST_RADIO, and transmits into the
// file $RISHIL_TEST_AIR. Like a real radio, it tunes to 40 GHz at most and says nothing.
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include <SoapySDR/Device.hpp>
#include <SoapySDR/Registry.hpp>
#include <cstdio>
#include <cstring>
#include <ctime>
#include <stdexcept>

using SoapySDR::Kwargs, SoapySDR::Stream;
using Names = std::vector<std::string>;

struct __attribute__((packed)) Header {  // as in reader.py
    uint32_t count;
    uint8_t flags;
    uint32_t obeyed;
    int64_t time_ns, asked_ns;
};
enum { SAMPLES = 1, LOST = 2, HAS_TIME = 4 };

class Radio : public SoapySDR::Device {
    double rate = 1e6, frequency = 1e9;
    int link = -1;
    size_t channels = 1, done = 0, sent = 0;
    bool timed;
    Header block{};
    std::vector<uint64_t> samples;  // two floats each
    FILE *air = nullptr;

    bool get(void *into, size_t bytes) { return recv(link, into, bytes, MSG_WAITALL) == ssize_t(bytes); }

public:
    explicit Radio(const Kwargs &args) : timed(!args.count("timeless")) {
        if (args.count("hang")) pause();
    }
    size_t getNumChannels(int) const override { return 2; }
    Names listAntennas(int, size_t) const override { return {"RX1", "RX2"}; }
    std::string getAntenna(int, size_t) const override { return "RX1"; }
    Names listFrequencies(int, size_t) const override { return {"RF"}; }
    SoapySDR::RangeList getFrequencyRange(int, size_t, const std::string &) const override { return {{1e6, 40e9}}; }
    void setFrequency(int, size_t, const std::string &, double hz, const Kwargs &) override {
        frequency = std::min(hz, 40e9);
    }
    double getFrequency(int, size_t, const std::string &) const override { return frequency; }
    SoapySDR::RangeList getSampleRateRange(int, size_t) const override { return {{1e3, 1e8}}; }
    void setSampleRate(int, size_t, double hz) override { rate = hz; }
    double getSampleRate(int, size_t) const override { return rate; }
    double getMasterClockRate() const override { return 1e8; }
    bool hasHardwareTime(const std::string &) const override { return timed; }
    long long getHardwareTime(const std::string &) const override {  // the clock of the emulator's stamps
        timespec now;
        clock_gettime(CLOCK_MONOTONIC, &now);
        return timed ? now.tv_sec * 1000000000LL + now.tv_nsec : 0;
    }

    Stream *setupStream(int direction, const std::string &format, const std::vector<size_t> &wanted,
                        const Kwargs &) override {
        if (format != "CF32") throw std::runtime_error("only CF32");
        channels = std::max<size_t>(1, wanted.size());
        if (direction == SOAPY_SDR_TX) air = fopen(getenv("RISHIL_TEST_AIR"), "wb");
        return reinterpret_cast<Stream *>(this);
    }

    int activateStream(Stream *, int, long long, size_t) override {
        if (air) return fprintf(air, "%.17g %.17g\n", rate, frequency) < 0;
        sockaddr_un address{AF_UNIX, {}};
        strncpy(address.sun_path, getenv("RISHIL_TEST_RADIO"), sizeof address.sun_path - 1);
        link = socket(AF_UNIX, SOCK_STREAM, 0);
        if (connect(link, reinterpret_cast<sockaddr *>(&address), sizeof address)) return SOAPY_SDR_STREAM_ERROR;
        dprintf(link, "{\"rate_hz\": %.17g, \"frequency_hz\": %.17g, \"channels\": [%s]}\n+", rate, frequency,
                channels == 2 ? "0, 1" : "0");
        for (char c = 0; c != '\n' && get(&c, 1);) {}
        puts("a library may print");
        fflush(stdout);
        return 0;
    }

    int deactivateStream(Stream *, int, long long) override { return air ? fflush(air) : 0; }

    int readStream(Stream *, void *const *buffers, size_t most, int &flags, long long &time_ns, long) override {
        if (done == block.count) {
            if (!get(&block, sizeof block)) return SOAPY_SDR_STREAM_ERROR;
            samples.resize(block.count * channels);
            if (block.flags & SAMPLES && !get(samples.data(), 8 * samples.size())) return SOAPY_SDR_STREAM_ERROR;
            done = 0;
            if (block.flags & LOST) return SOAPY_SDR_OVERFLOW;
        }
        size_t count = std::min(most, block.count - done);
        for (size_t c = 0; c < channels; c++)
            for (size_t i = 0; i < count; i++) static_cast<uint64_t *>(buffers[c])[i] = samples[(done + i) * channels + c];
        flags = timed ? SOAPY_SDR_HAS_TIME : 0;
        time_ns = timed ? block.time_ns + static_cast<long long>(done * 1e9 / rate + 0.5) : 0;
        done += count;
        return count;
    }

    // It takes less than it is given, as a radio does, and keeps the first 200,000 samples.
    int writeStream(Stream *, const void *const *buffers, size_t count, int &, long long, long) override {
        count = std::min<size_t>(count, 1000);
        if ((sent += count) <= 200000) fwrite(buffers[0], 8, count, air);
        else usleep(100);
        fflush(air);
        return count;
    }
};

static SoapySDR::KwargsList find(const Kwargs &args) { return {args}; }
static SoapySDR::Device *make(const Kwargs &args) { return new Radio(args); }
static SoapySDR::Registry registration("rishiltest", &find, &make, SOAPY_SDR_ABI_VERSION);

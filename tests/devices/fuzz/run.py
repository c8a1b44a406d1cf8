"""Coverage-guided fuzzing: python tests/devices/fuzz/run.py c|python SECONDS FOLDER

`c` needs clang, and runs libFuzzer with AddressSanitizer and UBSan. `python` needs the extra `fuzz`; it feeds the
board's and the host's parsers, and compares the board with the C firmware. FOLDER keeps the corpus and failing inputs.
"""

import subprocess
import sys
from contextlib import suppress
from pathlib import Path


def fuzz_c(folder, flags):
    from fuzz_script import SOURCES, write_seeds

    write_seeds(folder / "corpus")
    sanitizers = ["-fsanitize=fuzzer,address,undefined", "-fno-sanitize-recover=all"]
    subprocess.run(["clang", "-std=c99", "-g", "-O1", *sanitizers, *SOURCES, "-o", folder / "fuzzer"], check=True)
    sys.exit(subprocess.run([folder / "fuzzer", *flags]).returncode)


def fuzz_python(folder, flags):
    import atheris

    with atheris.instrument_imports(include=["rishil_drivers", "rishil_sim.emulators"]):
        from rishil_drivers.session import Session
        from rishil_drivers.wire.frames import FrameDecoder, encode_frame
        from rishil_drivers.wire.messages import Command, decode_request
        from rishil_sim.emulators import native  # noqa: F401

    from fuzz_script import build_c_trace, python_trace, write_seeds

    from rishil import DeviceError

    class Answering:
        """A link to a board that sends `noise`, and then a well-framed reply with `noise` as result and body."""

        name, advice, seconds_per_byte = "fuzz", "", 0.0

        def __init__(self, noise):
            self.noise = noise

        def send(self, frame):
            self.header = decode_request(FrameDecoder().feed(frame)[0]).reply_header()

        def receive(self, timeout_s):
            return self.noise + encode_frame(self.header + self.noise)

    write_seeds(folder / "corpus")
    c_trace = build_c_trace(folder)

    def run_one(script):
        assert python_trace(script) == c_trace(script)
        session = Session(Answering(script), timeout_s=0.001, retry_s=1)
        with suppress(DeviceError):
            session.open(session.identify())
            session.call(Command.STATUS, reply_bytes=6)

    atheris.Setup([sys.argv[0], *flags], run_one)
    atheris.Fuzz()


if __name__ == "__main__":
    if len(sys.argv) != 4 or sys.argv[1] not in ("c", "python"):
        sys.exit(__doc__)
    language, seconds, folder = sys.argv[1], sys.argv[2], Path(sys.argv[3]).resolve()
    flags = [f"-max_total_time={seconds}", "-max_len=2048", "-timeout=60", f"-artifact_prefix={folder}/"]
    {"c": fuzz_c, "python": fuzz_python}[language](folder, [*flags, "-print_final_stats=1", str(folder / "corpus")])

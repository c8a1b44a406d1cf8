"""Whether `trusted` means right, on random benches that each suffer one mishap of a random size.

python benchmarks/integrity.py [--trials N] [--seed N] [--bench TEXT] [--picture FILE] [MISHAP ...]

A fix is misleading if it is trusted and its error is over 5 times `sigma_m`. A good fix is refused if it is untrusted,
although its error is below the 90 % point of the same bench without a mishap. Each mishap gets N trials.
"""

import argparse
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from zlib import crc32

import numpy as np
from mishaps import BENCHES, MISHAPS, drawn, fix_of
from threadpoolctl import threadpool_limits

import rishil

BOARDS = 3  # of each bench; each costs a calibration
MISLEADING, CHI2_95 = 5, 7.81


@dataclass(frozen=True)
class Result:
    mishap: str
    bench: str
    number: int
    fix: rishil.Fix
    error: np.ndarray

    @property
    def error_m(self) -> float:
        return float(np.linalg.norm(self.error))

    @property
    def misleading(self) -> bool:
        return self.fix.trusted and self.error_m > MISLEADING * self.fix.sigma_m

    @property
    def inside(self) -> bool:
        return self.error @ np.linalg.pinv(self.fix.covariance_m2, hermitian=True) @ self.error < CHI2_95


def results_of(mishap: str, benches: list[str], trials: int, seed: int) -> Iterator[Result]:
    for number in range(trials):
        rng = np.random.default_rng([seed, crc32(mishap.encode()), number])
        for bench in rng.permutation(benches).tolist():  # the first to which the mishap applies
            if trial := drawn(bench, BOARDS * seed + int(rng.integers(BOARDS)), mishap, rng):
                fix = fix_of(trial, int(rng.integers(2**31)))
                yield Result(mishap, bench, number, fix, fix.position_m - trial.user_m)
                break


def row(name: str, results: list[Result], good_m: dict[str, float]) -> str:
    trusted = [each for each in results if each.fix.trusted]
    good = [each for each in results if each.error_m < good_m.get(each.bench, 0)]
    refused = f"{np.mean([not each.fix.trusted for each in good]):.0%}" if good else ""
    text = f"| {name} | {len(results)} | {sum(each.misleading for each in results)} | {refused} "
    text += f"| {len(trusted) / len(results):.0%} "
    if not trusted:
        return text + "| | | |"
    error_mm, stated_mm = 1e3 * np.median([(each.error_m, each.fix.sigma_m) for each in trusted], axis=0)
    return text + f"| {np.mean([each.inside for each in trusted]):.0%} | {error_mm:.1f} | {stated_mm:.1f} |"


def draw(results: list[Result], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.5, 5.5), layout="constrained")
    axes = figure.subplots()
    for trusted, colour, name in ((False, "0.7", "untrusted"), (True, "tab:blue", "trusted")):
        points = [(each.fix.sigma_m, each.error_m) for each in results if each.fix.trusted == trusted]
        axes.loglog(*np.reshape(points, (-1, 2)).T, ".", color=colour, markersize=3, label=name)
    stated = np.array(axes.get_xlim())
    axes.loglog(stated, stated, color="0.3", linewidth=0.8, label="true = stated")
    axes.loglog(stated, MISLEADING * stated, color="tab:red", linewidth=0.8, label="a trusted fix above this misleads")
    axes.set(xlabel="stated error, sigma_m (m)", ylabel="true error (m)", xlim=stated)
    axes.legend(loc="upper left", frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("mishaps", nargs="*", default=[""])
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--bench", default="", help="only the benches whose names start with this")
    parser.add_argument("--picture", type=Path)
    asked = parser.parse_args()
    benches = [name for name in BENCHES if name.startswith(asked.bench)]
    results, good_m = [], {}
    print("| Mishap | Fixes | Misleading | Good, but refused | Trusted | Inside | Error (mm) | Stated (mm) |")
    print("|---" * 8 + "|")
    for mishap in MISHAPS:
        if mishap != "none" and not any(part in mishap for part in asked.mishaps):
            continue
        own = list(results_of(mishap, benches, asked.trials, asked.seed))
        for bench in {each.bench for each in own} - good_m.keys() if mishap == "none" else ():
            good_m[bench] = float(np.quantile([each.error_m for each in own if each.bench == bench], 0.9))
        if own:
            print(row(mishap, own, good_m), flush=True)
        results += own
    print(row("all", results, good_m))
    for each in (each for each in results if each.misleading):
        print(f"{each.mishap}, {each.bench}, trial {each.number}: {each.error_m:.3f} m off, ± {each.fix.sigma_m:.3f} m")
    if asked.picture:
        draw(results, asked.picture)


if __name__ == "__main__":
    with threadpool_limits(1):  # the matrices are too small to gain from threads
        main()

"""Whether a change to the estimator or the calibration moved their results.

python benchmarks/baseline.py freeze FOLDER [NAME ...]    with the code before the change
python benchmarks/baseline.py compare FOLDER [NAME ...]   with the code after it

`compare` solves the stored samples again, so both versions see the same data. It repeats each calibration from its
seed. A NAME picks the kinds that contain it, and "calibration" picks every calibration.
"""

import argparse
import json
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from baseline_cases import Case, Record, calibrations, kinds, measured_calibration

import rishil
from calibration import SPOTS, TAPE_M, calibrated
from rishil.estimator.parts import estimate_in_parts
from rishil.model.measurement import model_of
from rishil.model.prior import as_prior
from rishil.model.profiles import Slots

SAME_POSITION, SAME_COVARIANCE = 0.1, 0.05  # in stated deviations, and as a share of the variance in any direction
SAME_TOLERANCE = 0.1  # a share; a calibration writes two digits


def solve(case: Case) -> Record:
    model = model_of(case.scene)
    prior = as_prior(model, **case.prior)
    start_s = time.process_time()
    fix = estimate_in_parts(model, case.slots, case.parts, prior)
    return fix.as_dict() | {"spent_s": time.process_time() - start_s}


def calibrate(scene: rishil.Scene | None, positions: int) -> Record:
    start_s = time.process_time()
    found = measured_calibration() if scene is None else calibrated(scene, SPOTS[:positions], TAPE_M)
    surface = found.scene.surface
    pose = {"station_m": found.scene.base_station_m, "normal": surface.normal, "up": surface.up}
    return found.as_dict() | pose | {"spent_s": time.process_time() - start_s}


def store(path: Path, name: str, case: Case) -> None:
    about = {"kind": name, "scene": case.scene.as_dict(), "prior": case.prior, "result": solve(case)}
    arrays = vars(case.slots) | {"truth": case.truth, "parts": case.parts, "about": json.dumps(about)}
    np.savez_compressed(path, **{key: value for key, value in arrays.items() if value is not None})


def load(path: Path) -> tuple[Case, Record]:
    with np.load(path, allow_pickle=False) as file:
        about = json.loads(str(file["about"]))
        slots = Slots(file["profiles"], file["samples"], file.get("times_s"), bool(file["power_only"]))
        case = Case(rishil.Scene(**about["scene"]), slots, about["prior"], file.get("truth"), file.get("parts"))
    return case, about["result"]


def picked(name: str, names: list[str]) -> bool:
    return any(part in name for part in names)


def freeze(folder: Path, names: list[str]) -> None:
    for name, cases in kinds():
        if picked(name, names):
            (kind := folder / "fixes" / name).mkdir(parents=True, exist_ok=True)
            for index, case in enumerate(cases):
                store(kind / f"{index}.npz", name, case)
            print(name, flush=True)
    (folder / "calibrations").mkdir(parents=True, exist_ok=True)
    for index, (name, scene, positions) in enumerate(calibrations()):
        if picked(f"calibration, {name}", names):
            about = {"name": name, "scene": scene and scene.as_dict(), "positions": positions}
            text = json.dumps(about | {"result": calibrate(scene, positions)})
            (folder / "calibrations" / f"{index:02}.json").write_text(text, encoding="utf-8")
            print(f"calibration, {name}", flush=True)


def differences(old: Record, new: Record, free_axes: list[int]) -> tuple[float, float]:
    """The Mahalanobis distance between the positions, and the variance's largest relative change in any direction."""
    before, after = (np.array(fix["covariance_m2"])[np.ix_(free_axes, free_axes)] for fix in (old, new))
    variances, axes = np.linalg.eigh(before)
    whiten = axes / np.sqrt(np.maximum(variances, 1e-14 * variances[-1]))
    moved = np.subtract(new["position_m"], old["position_m"])[free_axes] @ whiten
    changes = np.linalg.eigvalsh(whiten.T @ (after - before) @ whiten)
    return float(np.linalg.norm(moved)), float(changes[np.argmax(np.abs(changes))])


def print_row(name: str, scores: list[tuple[float, ...]]) -> None:
    shares = "".join(f"{share:11.1%}" for share in np.mean(scores, axis=0)[:3])
    old_ms, new_ms = 1e3 * np.sum(scores, axis=0)[3:]
    print(f"{name:46}{len(scores):5}{shares}{old_ms:9.0f}{new_ms:9.0f}", flush=True)


def compare_fixes(folder: Path, names: list[str]) -> None:
    print(f"{'':46}cases   position covariance    trusted   old ms   new ms")
    total, differing = [], []
    for kind in sorted(path for path in folder.glob("fixes/*") if picked(path.name, names)):
        scores = []
        for path in sorted(kind.glob("*.npz")):
            case, old = load(path)
            new = solve(case)
            moved, changed = differences(old, new, case.scene.free_axes)
            same = moved <= SAME_POSITION, abs(changed) <= SAME_COVARIANCE, old["trusted"] == new["trusted"]
            scores.append((*same, old["spent_s"], new["spent_s"]))
            if not all(same):
                text = f"moved {moved:.2g} deviations, variance {changed:+.0%}"
                text += f", trusted {old['trusted']} -> {new['trusted']}"
                if case.truth is not None:
                    errors_mm = [1e3 * np.linalg.norm(fix["position_m"] - case.truth) for fix in (old, new)]
                    text += ", error {:.1f} -> {:.1f} mm".format(*errors_mm)
                differing.append(f"{kind.name}/{path.name}: {text}")
        print_row(kind.name, scores)
        total += scores
    if total:
        print_row("all fixes", total)
    print(*differing, sep="\n")


def calibration_differences(old: Record, new: Record) -> Iterator[str]:
    """The pose and the delay are the same if they moved by a tenth of the tolerance that the old calibration states."""
    if old["trusted"] != new["trusted"]:
        yield f"trusted {old['trusted']} -> {new['trusted']}"
    if keys := old["changes"].keys() ^ new["changes"].keys():
        yield f"only one changed {sorted(keys)}"
    stated = old["tolerances"]
    moved = {key: np.linalg.norm(np.subtract(old[key], new[key])) for key in ("station_m", "normal", "up")}
    if moved["station_m"] > SAME_POSITION * stated["position_m"]:
        yield f"station moved {1e3 * moved['station_m']:.2g} mm of {1e3 * stated['position_m']:.2g}"
    if (turn_deg := np.degrees(max(moved["normal"], moved["up"]))) > SAME_POSITION * stated["turn_deg"]:
        yield f"surface turned {turn_deg:.2g} degrees of {stated['turn_deg']:.2g}"
    if (path_m := 299_792_458 * abs((old["delay_s"] or 0) - (new["delay_s"] or 0))) > SAME_POSITION * stated[
        "position_m"
    ]:
        yield f"delay moved {1e3 * path_m:.2g} mm"
    for key, value in stated.items():
        if abs(new["tolerances"][key] - value) > SAME_TOLERANCE * value:
            yield f"tolerance {key} {value:.3g} -> {new['tolerances'][key]:.3g}"


def compare_calibrations(folder: Path, names: list[str]) -> None:
    same = []
    for path in sorted(folder.glob("calibrations/*.json")):
        about = json.loads(path.read_text(encoding="utf-8"))
        if picked(name := f"calibration, {about['name']}", names):
            old, new = about["result"], calibrate(about["scene"] and rishil.Scene(**about["scene"]), about["positions"])
            same.append(not (text := "; ".join(calibration_differences(old, new))))
            print(f"{name:56}{old['spent_s']:5.1f} s ->{new['spent_s']:5.1f} s  {text or 'same'}", flush=True)
    if same:
        print(f"{sum(same)} of {len(same)} calibrations are the same")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("action", choices=["freeze", "compare"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=[""])
    asked = parser.parse_args()
    if asked.action == "freeze":
        freeze(asked.folder, asked.names)
    elif not (asked.folder / "calibrations").is_dir():
        parser.error(f"{asked.folder} holds no baseline; freeze one first")
    else:
        compare_fixes(asked.folder, asked.names)
        compare_calibrations(asked.folder, asked.names)


if __name__ == "__main__":
    main()

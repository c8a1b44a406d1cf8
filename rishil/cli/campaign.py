"""The measuring part of `rishil study --stops`: the devices, the prompts, and a line for each fix."""

from dataclasses import replace
from pathlib import Path

from rishil.cli.bench import addresses, fresh_recording, opened
from rishil.cli.moving import ask_to_move, load_hook
from rishil.cli.output import length, say
from rishil_sim.study.campaign import Campaign, StoredCampaign
from rishil_sim.study.methods import own_function


def measure(
    campaign: Campaign,
    boards: list[str] | None,
    receivers: list[str] | None,
    hook: str | None,
    estimator: str | None,
    out: Path | None,
    overwrite: bool,
) -> Path:
    """Measure what the folder lacks, and return the folder. A finished campaign opens no device."""
    move = load_hook(hook) if hook else None
    if estimator is not None:
        own_function(estimator)
    campaign.settings()
    simulated = addresses(campaign.scene, boards, receivers)[1][0] == "sim"
    if simulated:
        start = {"user_m": [campaign.stops_m[0]], "path_m": [], "circle": None}
        campaign = replace(campaign, scene=campaign.scene.replace(simulation=start))
    stored = StoredCampaign.claim(campaign, out or fresh_recording().with_suffix(""), overwrite)
    left, count = stored.remaining(), len(campaign.stops_m)
    if done := sum(not plays for plays in left):
        say(f"resuming: {done} of {count} stops are already done", error=True)
    if done == count:
        return stored.path
    say(f"{'simulating, and ' * simulated}recording in {stored.path}", error=True)

    def announce(stop: int) -> None:
        name = campaign.label(stop)
        say(f"stop {stop + 1} of {count}" + f": {name}" * (name != str(stop + 1)), error=True)

    with opened(campaign.scene, boards, receivers) as devices:
        for play, fix, score in stored.measure(*devices, move or (None if simulated else ask_to_move), announce):
            verdict = f"{'trusted' if fix.trusted else 'UNTRUSTED'}, {'inside' if score.inside else 'outside'}"
            say(f"  {play.method}, {play.slots} slots: error {length(score.error_m)}, {verdict}", error=True)
            for warning in fix.warnings:
                say(f"    warning: {warning}", error=True)
    return stored.path

from rishil.cli.options import Json, Seed, Users, simulated
from rishil.cli.output import length, point, say, show_fix


def demo(user: Users = None, seed: Seed = None, as_json: Json = False) -> None:
    """Run the whole loop on the paper's scene, through an emulated board."""
    import math

    import rishil
    from rishil.cli.bench import opened
    from rishil.files.scene import scene_from_toml
    from rishil.files.templates import template
    from rishil_sim.emulators.bench import default_kind, emulated_bench
    from rishil_sim.world import World

    scene = simulated(scene_from_toml(template("paper"), "the demo scene"), user, seed)
    truth = scene.simulation.user_m[0]
    with (
        emulated_bench(World(scene), default_kind(scene)) as bench,
        opened(scene, bench.boards, bench.receivers[:1]) as (boards, receivers),
    ):
        fix = rishil.run(scene, boards, receivers[0], at=truth, seed=seed or 0)
    error_m, limit_m = math.dist(fix.position_m, truth), rishil.bound(scene, truth, fix.slots)
    if as_json:
        show_fix(fix, True, truth_m=list(truth), error_m=error_m, bound_m=limit_m)
        return
    say(f"estimate    {point(fix.position_m)}\ntrue error  {length(error_m)}\nbound       {length(limit_m)}")

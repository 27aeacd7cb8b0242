"""`simulate`: a policy against an environment, or a stack of either."""

from collections.abc import Sequence
from typing import Any, Literal

from jaxbandit.core.files import PathLike
from jaxbandit.results.result import Result
from jaxbandit.simulation.experiment import run_experiment
from jaxbandit.simulation.instances import Instance
from jaxbandit.simulation.recording import Record
from jaxbandit.simulation.stacking import Stack


def simulate(
    policy: Any,
    env: Any,
    horizon: int,
    runs: int = 1,
    seed: int = 0,
    *,
    record: Record | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    on_failure: Literal["raise", "mark"] = "raise",
    check_moments: bool = True,
    devices: Sequence[Any] | None = None,
    part: tuple[int, int] | None = None,
    comparator: Literal["average", "run", "round"] | None = None,
    delay: int = 0,
    state: Any = None,
    engine: Literal["fast", "plain"] = "fast",
) -> Result:
    """Play `runs` independent runs of `horizon` rounds, on all cores or devices.

    Args:
        policy, env: one of each, or a `jb.stack` of either. Two stacks pair up member by member,
            and an unstacked side is shared.
        horizon: T. Memory does not grow with it.
        runs: how many runs of each instance.
        seed: a run's randomness depends on this, on its environment's place in the stack and on its
            own number, and on nothing else. So policies see the same noise.
        record: what to keep, and when. By default regret, at about 200 log-spaced rounds.
        checkpoint: a folder in which to keep progress. After a kill, the same call goes on from it.
        progress: whether to show a progress bar. By default, on a terminal.
        on_failure: a non-finite loss or state marks its run and leaves the others alone. Then
            "raise" raises `SimulationError`, and "mark" returns the result with NaN in that run.
        check_moments: refuse a tail too heavy for the policy's epsilon, and warn of a sigma below
            the environment's moment bound.
        devices: the devices over which to shard the runs. By default all of this process's.
        part: (index, count), to play only that share of the runs; `jb.merge` joins the parts. Under
            jax.distributed it defaults to this process's index and the count of processes.
        comparator: the best arm that regret is measured against. "average" is fixed, and chosen
            after averaging over runs, as in the paper. "run" is fixed, and each run's own. "round"
            is each round's own. By default it is "round" if the environment shows contexts,
            "average" if the means can depend on actions or on the randomness of `step`, and
            otherwise "run".
        delay: each loss reaches the policy this many rounds late, with its arm's probability at
            the time of choice.
        state: where the policy starts: one state, or one for each run, such as `result.state`. The
            environment and the random numbers start afresh, so give a new seed.
        engine: "plain" is `jax.vmap` over a scan of the round, with none of our rewriting. It gives
            the same draws and shares checkpoints with "fast", so use it to check a doubtful result.

    >>> env = jb.Stochastic([0.0, 0.5], noise=jb.StudentT(df=1.8, scale=0.2))
    >>> policy = jb.BonusINF(num_arms=2, epsilon=1.5, sigma=env.moment_bound(1.5))
    >>> jb.simulate(policy, env, horizon=1000, runs=8).regret.shape
    (8, 200)
    """
    return run_experiment(
        *paired(policy, env, delay),
        horizon=horizon,
        runs=runs,
        seed=seed,
        record=record,
        checkpoint=checkpoint,
        progress=progress,
        on_failure=on_failure,
        check_moments=check_moments,
        devices=devices,
        part=part,
        comparator=comparator,
        state=state,
        engine=engine,
    )


def paired(policy: Any, env: Any, delay: int) -> tuple[list[Instance], list[dict[str, Any]] | None]:
    """The instances, and their labels if either side is a stack."""
    sizes = {len(side) for side in (policy, env) if isinstance(side, Stack)}
    if len(sizes) > 1:
        raise ValueError(
            f"stacks pair up, but there are {len(policy)} policies and {len(env)} environments; "
            "for every combination use jb.sweep"
        )
    instances = [
        Instance(
            policy[index] if isinstance(policy, Stack) else policy,
            env[index] if isinstance(env, Stack) else env,
            stream=index if isinstance(env, Stack) else 0,
            delay=delay,
        )
        for index in range(max(sizes, default=1))
    ]
    return instances, [{"instance": index} for index in range(len(instances))] if sizes else None

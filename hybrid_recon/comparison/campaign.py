"""`compare`: networks × methods × seeds under one budget, against the proven optimum."""

import hashlib
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import joblib

from hybrid_recon.comparison.folder import Folder
from hybrid_recon.comparison.results import Comparison, analyse
from hybrid_recon.comparison.runs import Record, find_reference, run_once
from hybrid_recon.engine.goal import Goal
from hybrid_recon.engine.graph.circuit import build_circuit
from hybrid_recon.errors import InputError, listed, require_number
from hybrid_recon.heuristics.registry import FRONT_METHODS
from hybrid_recon.network.network import Network
from hybrid_recon.solving.running import METHODS, Method, Settings, check_method_applies, prepare
from hybrid_recon.tasks.read import Source, read_network
from hybrid_recon.tasks.solve import goal_of

Key = tuple[str, str | None, int | None]  # network, method, seed; a reference has only the first


def compare(
    networks: Source | Sequence[Source],
    methods: Method | Sequence[Method],
    *,
    runs: int = 30,
    evaluations: int | None = None,
    time_limit: float | None = None,
    out: str | Path | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    seed: int = 0,
    warm_start: str = "none",
    refine: bool = False,
    parameters: Mapping[str, float] | None = None,
    objective: str = "loss",
    price_per_amp_km: float = 1.0,
    price_per_km: float = 100.0,
    transit_limit_kw: float | None = None,
    max_operations: int | None = None,
    gap: float = 0.01,
    proof_time_limit: float = 60.0,
    on_progress: Callable[[int, int], None] | None = None,
) -> Comparison:
    """Run each method on each network with the seeds `seed` to `seed + runs - 1`.

    The budget of a run is `evaluations` (10,000 by default) or `time_limit` seconds. A method's
    name may end in "+bx" for refinement. A parameter is "ants", for every method that has it, or
    "ioacs.ants". With `out`, finished runs are kept there, and the same call resumes.
    """
    require_number("--runs", runs, least=1, whole=True)
    require_number("--jobs", jobs, least=1, whole=True)
    require_number("--proof-time-limit", proof_time_limit, above=0)
    budget = 10_000 if evaluations is None and time_limit is None else evaluations
    common = Settings("hybrid", warm_start, refine, gap, time_limit, budget, seed, {}, 1, True)
    entrants = _entrants(methods, common, parameters or {})
    grids = _networks(networks, entrants)
    pricing = objective, price_per_amp_km, price_per_km, transit_limit_kw, max_operations
    (goal,) = {goal_of(grid, *pricing) for grid in grids}  # the same, but checked against each
    proof = Settings(gap=gap / 10, time_limit=proof_time_limit, threads=1)
    work = _work(grids, goal, entrants, proof, runs)
    folder = None if out is None else Folder(Path(out), _identity(grids, goal, entrants, runs))
    done = {_key(record): record for record in (folder.finished() if folder else ())}
    waiting = [task for key, task in work.items() if key not in done]
    for settings in (proof, *entrants) if waiting else ():
        prepare(settings)  # here first, so that the workers find the compiled code
    report = on_progress or (lambda *_: None)
    report(len(done), len(work))
    with _pool(jobs, scheduler) as results:
        for record in results(waiting):
            done[_key(record)] = record
            if folder:
                folder.append(record)
            report(len(done), len(work))
    comparison = analyse([done[key] for key in work], common, by_cost=objective == "cost")
    if folder:
        _write(folder, comparison)
    return comparison


def _entrants(
    methods: Method | Sequence[Method], common: Settings, parameters: Mapping[str, float]
) -> list[Settings]:
    if isinstance(methods, str):
        methods = [name.strip() for name in methods.split(",") if name.strip()]
    entrants, unused = [], set(parameters)
    for method in [methods] if callable(methods) else methods:
        settings = common
        if isinstance(method, str) and method.endswith("+bx"):
            method, settings = method.removesuffix("+bx"), replace(common, refine=True)
        settings = replace(settings, method=method)
        keys = {
            key: name
            for prefix in ("", f"{settings.name}.")
            for name in settings.checked_parameters().names()
            if (key := prefix + name) in parameters
        }
        unused -= keys.keys()
        entrants.append(replace(settings, parameters={n: parameters[k] for k, n in keys.items()}))
    if unused:
        raise InputError(f"none of the methods has the parameter {listed(sorted(unused))}")
    _check_distinct("method", [settings.label for settings in entrants])
    return entrants


def _networks(sources: Source | Sequence[Source], entrants: list[Settings]) -> list[Network]:
    many = sources if isinstance(sources, list | tuple) else [sources]
    networks = [replace(read_network(source), _origin=None) for source in many]
    _check_distinct("network", [network.name for network in networks])
    for circuit in map(build_circuit, networks):
        for settings in entrants:
            check_method_applies(circuit, settings)
    return networks


def _check_distinct(what: str, names: list[str]) -> None:
    if not names:
        raise InputError(f"there is no {what} to compare")
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"more than one {what} is named {listed(repeated)}")


def _work(
    networks: list[Network], goal: Goal, entrants: list[Settings], proof: Settings, runs: int
) -> dict[Key, Any]:
    work: dict[Key, Any] = {}
    fronts = goal.per_kw_loss and any(settings.name in FRONT_METHODS for settings in entrants)
    for network in networks:
        with_front = bool(fronts) and any(b.failures_per_year for b in network.branches)
        work[network.name, None, None] = joblib.delayed(find_reference)(
            network, goal, proof, with_front
        )
        for settings in entrants:
            for seed in range(settings.seed, settings.seed + runs):
                task = joblib.delayed(run_once)(network, goal, replace(settings, seed=seed))
                work[network.name, settings.label, seed] = task
    return work


def _key(record: Record) -> Key:
    return record["network"], record.get("method"), record.get("seed")


def _identity(
    networks: list[Network], goal: Goal, entrants: list[Settings], runs: int
) -> dict[str, Any]:
    """Everything that decides a campaign's runs. The number of workers does not."""
    shared = ("evaluations", "time_limit", "seed", "warm_start", "gap")
    return {
        "networks": {network.name: network._digest for network in networks},
        "methods": {s.label: asdict(s.checked_parameters()) | _code_hash(s) for s in entrants},
        "runs": runs,
        "goal": asdict(goal),
    } | {name: getattr(entrants[0], name) for name in shared}


def _code_hash(settings: Settings) -> dict[str, str]:
    """So that runs of an edited method are not mixed with its earlier ones."""
    if settings.method not in METHODS:
        with suppress(OSError, TypeError):
            return {
                "code": hashlib.sha256(inspect.getsource(settings.function).encode()).hexdigest()
            }
    return {}


@contextmanager
def _pool(
    jobs: int | None, scheduler: str | None
) -> Iterator[Callable[[list[Any]], Iterator[Record]]]:
    """A function that runs tasks and yields each result as soon as it is there."""
    if scheduler is None:
        yield joblib.Parallel(jobs or -1, return_as="generator_unordered", batch_size=1)
        return
    try:
        import distributed
    except ImportError:
        raise InputError('--scheduler needs the optional extra: pip install ".[dask]"') from None
    with ExitStack() as stack:
        try:
            client = stack.enter_context(distributed.Client(scheduler, timeout=10))
        except (OSError, ValueError) as error:
            raise InputError(f"--scheduler: cannot reach Dask at {scheduler}: {error}") from None

        def results(tasks: list[Any]) -> Iterator[Record]:
            futures = [client.submit(function, *args, pure=False) for function, args, _ in tasks]
            return (future.result() for future in distributed.as_completed(futures))

        yield results


def _write(folder: Folder, comparison: Comparison) -> None:
    folder.write_manifest(references=comparison.references)
    folder.write_table("runs.csv", comparison.runs)
    folder.write_table("summary.csv", comparison.methods)
    folder.write_table("tests.csv", comparison.tests)
    folder.write_table("convergence.csv", comparison.curves)
    folder.write_latex(comparison.brief_table())

"""`compare`: networks × methods × seeds under one budget, against the proven optimum."""

import itertools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Unpack

from hybrid_recon.comparison.folder import Folder, opened_folder
from hybrid_recon.comparison.identity import Question, identity_of
from hybrid_recon.comparison.imports import imported_runs
from hybrid_recon.comparison.results import Comparison, analyse
from hybrid_recon.comparison.runs import Record, find_reference, run_once
from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.study.measures import ENS
from hybrid_recon.engine.study.objective import Objective
from hybrid_recon.errors import InputError, listed, require_number
from hybrid_recon.formats.inputs import guarding_inputs
from hybrid_recon.heuristics.registry import FRONT_METHODS
from hybrid_recon.network.network import without_origin
from hybrid_recon.network.placing import Placing, choice_of, narrowed
from hybrid_recon.results.question import question_of
from hybrid_recon.solving.optimise import choose
from hybrid_recon.solving.preparing.objectives import Aim, Texts, objective_of
from hybrid_recon.solving.running.processes import in_processes
from hybrid_recon.solving.running.settings import METHODS, Method, Settings
from hybrid_recon.tasks.read import ONLY_SWITCHING, PlacingAndLoading, Source, apart, read_circuit

Key = tuple[str, str | None, int | None]  # network, method, seed; a reference has only the first

MOST_RUNS = 200_000  # in one command
Task = Callable[[], Record]


@guarding_inputs()
def compare(
    networks: Source | Sequence[Source],
    methods: Method | Sequence[Method] = (),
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
    objective: Aim = "loss",
    price_per_amp_km: float = 1.0,
    price_per_km: float = 100.0,
    transit_limit_kw: float | None = None,
    max_operations: int | None = None,
    gap: float = 0.01,
    proof_time_limit: float = 60.0,
    on_progress: Callable[[int, int], None] | None = None,
    limits: str = "stated",
    import_runs: str | Path | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    cap: Texts = (),
    objectives: Texts | None = None,
    **placing: Unpack[PlacingAndLoading],
) -> Comparison:
    """Run each method on each network with the seeds `seed` to `seed + runs - 1`.

    The budget of a run is `evaluations` (10,000 by default) or `time_limit` seconds. A method's
    name may end in "+bx" for refinement. A parameter is "ants", for every method that has it, or
    "ioacs.ants". With `out`, finished runs are kept there: the same call resumes, and one with
    more methods, runs or networks adds to them. `import_runs` is a table of runs made elsewhere,
    read with `encoding` and `decimal`. With the options of `place`, the methods choose units too,
    and are judged within that choice. Fronts are of the `objectives`. With a `profile`, each run
    seeks one configuration for all its rows.
    """
    require_number("--runs", runs, least=1, most=MOST_RUNS, whole=True)
    require_number("--jobs", jobs, least=1, most=1024, whole=True)
    require_number("--proof-time-limit", proof_time_limit, above=0)
    common = Settings(
        warm_start=warm_start,
        refine=refine,
        gap=gap,
        time_limit=time_limit,
        evaluations=10_000 if evaluations is None and time_limit is None else evaluations,
        seed=seed,
        threads=1,
        spends_time=True,
    )
    entrants = _entrants(methods, common, parameters or {})
    if not entrants and import_runs is None:
        raise InputError("there is no method to compare: give --methods or --import")
    aim = partial(
        objective_of,
        aim=objective,
        cap=cap,
        objectives=objectives,
        prices=(price_per_amp_km, price_per_km),
        transit_limit_kw=transit_limit_kw,
        max_operations=max_operations,
    )
    units, loading = apart(placing)
    loading |= {"encoding": encoding, "decimal": decimal}
    questions = _questions(
        networks, aim, partial(read_circuit, limits=limits, loading=loading), units
    )
    if len(questions) * len(entrants) * runs > MOST_RUNS:
        raise InputError(f"networks × methods × runs may be at most {MOST_RUNS:,} in one command")
    for question, settings in itertools.product(questions, entrants):
        if question.cases and (
            question.choice or question.objective.watched or settings.name in FRONT_METHODS
        ):
            raise InputError(ONLY_SWITCHING)
        choose(question.study(settings), settings)
    proof = Settings(gap=gap / 10, time_limit=proof_time_limit, threads=1)
    campaign = _Campaign(questions, entrants, proof, runs)
    identity = identity_of(questions, entrants, common, runs, cap or ())
    with nullcontext() if out is None else opened_folder(Path(out), identity) as folder:
        identity = folder.identity if folder else identity
        campaign.resume(folder)
        if import_runs is not None:
            campaign.bring_in(
                Path(import_runs), {*METHODS, *identity["methods"]}, encoding, decimal
            )
        with _pool(jobs, scheduler) as results:
            campaign.run(results, on_progress or (lambda *_: None))
            campaign.run(results, lambda *_: None)  # An own method may have given a front.
        comparison = analyse(list(campaign.done.values()), identity, campaign.warnings)
        if folder:
            folder.write_results(comparison)
    asked = {own.network.name: question_of(own.study(proof)) for own in questions}
    return replace(comparison, _detail=asked)


@dataclass
class _Campaign:
    questions: list[Question]  # one for each network
    entrants: list[Settings]
    proof: Settings
    runs: int
    folder: Folder | None = None
    done: dict[Key, Record] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def resume(self, folder: Folder | None) -> None:
        self.folder = folder
        self.done = {_key(record): record for record in (folder.finished() if folder else ())}

    def bring_in(
        self, table: Path, own_labels: Collection[str], encoding: str | None, decimal: str | None
    ) -> None:
        records = imported_runs(table, self.questions, own_labels, self.warnings, encoding, decimal)
        for record in records:
            kept = self.done.get(_key(record), record)
            differs = any(kept.get(name) != record.get(name) for name in ("open", "place"))
            if differs and kept["status"] != "failed":
                raise InputError(
                    f"{table}: the folder holds another run of {record['method']} with the seed "
                    f"{record['seed']}; give the new runs other seeds"
                )
        for record in records:
            if self.done.get(_key(record)) != record:
                self._keep(record)

    def run(
        self, results: Callable[[list[Task]], Iterator[Record]], report: Callable[[int, int], None]
    ) -> None:
        waiting = list(self._waiting())
        before = len(self.done)
        report(before, before + len(waiting))
        for count, record in enumerate(results(waiting), start=1):
            self._keep(record)
            report(before + count, before + len(waiting))

    def _keep(self, record: Record) -> None:
        self.done[_key(record)] = record
        if self.folder:
            self.folder.append(record)

    def _waiting(self) -> Iterator[Task]:
        has_fronts = any(settings.name in FRONT_METHODS for settings in self.entrants)
        has_fronts |= any("front" in own for own in self.done.values() if own["kind"] == "run")
        for question in self.questions:
            name, objective = question.network.name, question.objective
            has_rates = has_fronts and not ENS.lacks(question.circuit())
            with_front = has_fronts and bool(objective.watched or has_rates) and not question.choice
            with_front &= question.cases is None
            reference = self.done.get((name, None, None))
            if reference is None or (with_front and "front" not in reference):
                yield partial(find_reference, question, self.proof, with_front)
            for settings in self.entrants:
                for seed in range(settings.seed, settings.seed + self.runs):
                    if (name, settings.label, seed) not in self.done:
                        yield partial(run_once, question, settings, seed)


def _entrants(
    methods: Method | Sequence[Method], common: Settings, parameters: Mapping[str, float]
) -> list[Settings]:
    if isinstance(methods, str):
        methods = [name.strip() for name in methods.split(",") if name.strip()]
    entrants: list[Settings] = []
    unused = set(parameters)
    for method in [methods] if callable(methods) else methods:
        settings = common
        if isinstance(method, str) and method.endswith("+bx"):
            method, settings = method.removesuffix("+bx"), replace(common, refine=True)
        settings = replace(settings, method=method)
        if callable(method) and any(own.label == settings.label for own in entrants):
            settings = replace(settings, alias=f"{settings.name}-{len(entrants) + 1}")
        # A user's own method takes any, and a function in a file goes by its own name too.
        any_name = [key.rpartition(".")[2] for key in parameters]
        keys = {
            key: name
            for prefix in ("", f"{settings.name.rpartition(':')[2]}.", f"{settings.name}.")
            for name in (any_name if settings.is_own else settings.checked_parameters().names())
            if (key := prefix + name) in parameters
        }
        unused -= keys.keys()
        entrants.append(replace(settings, parameters={n: parameters[k] for k, n in keys.items()}))
    if unused:
        raise InputError(f"none of the methods has the parameter {listed(sorted(unused))}")
    _check_distinct("method", [settings.label for settings in entrants])
    return entrants


def _questions(
    sources: Source | Sequence[Source],
    objective_for: Callable[[Circuit], Objective],
    read: Callable[[Source], Circuit],
    placing: Placing,
) -> list[Question]:
    many = sources if isinstance(sources, list | tuple) else [sources]
    circuits = [read(source) for source in many]
    networks = [without_origin(circuit.network) for circuit in circuits]
    if not networks:
        raise InputError("there is no network to compare")
    _check_distinct("network", [network.name for network in networks])
    choices = [choice_of(network, placing) for network in networks]
    return [
        Question(narrowed(network, choice), objective_for(circuit), choice, circuit.cases)
        for network, circuit, choice in zip(networks, circuits, choices, strict=True)
    ]


def _check_distinct(what: str, names: list[str]) -> None:
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"more than one {what} is named {listed(repeated)}")


def _key(record: Record) -> Key:
    return record["network"], record.get("method"), record.get("seed")


@contextmanager
def _pool(
    jobs: int | None, scheduler: str | None
) -> Iterator[Callable[[list[Task]], Iterator[Record]]]:
    """A function that runs tasks and yields each result as soon as it is there."""
    if scheduler is None:
        yield partial(in_processes, jobs=jobs)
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

        def results(tasks: list[Task]) -> Iterator[Record]:
            futures = [client.submit(task, pure=False) for task in tasks]
            return (future.result() for future in distributed.as_completed(futures))

        yield results

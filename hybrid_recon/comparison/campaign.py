"""`compare`: networks × methods × seeds under one budget, against the proven optimum.

A campaign is made of tasks, each of which gives one record: a run of one method with one seed, or
a network's reference, which is the proof that its runs are measured against.
"""

import itertools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from hybrid_recon.comparison.analysis import analyse
from hybrid_recon.comparison.folder import Folder, opened_folder, stored_digests
from hybrid_recon.comparison.imports import imported_runs
from hybrid_recon.comparison.results import Comparison
from hybrid_recon.comparison.runs import PortableQuestion, Record, find_reference, run_once
from hybrid_recon.comparison.stored.earlier_readings import earlier_digest
from hybrid_recon.comparison.stored.identity import identity_of, question_digest
from hybrid_recon.comparison.stored.repeating import CampaignCommand
from hybrid_recon.engine.study.measures import ENS
from hybrid_recon.errors import InputError, listed, require_number
from hybrid_recon.formats.inputs import files_read, guarding_inputs
from hybrid_recon.heuristics.registry import FRONT_METHODS
from hybrid_recon.heuristics.variants import split_methods
from hybrid_recon.instances.suites import read_suite
from hybrid_recon.network.index import Ids
from hybrid_recon.network.network import without_origin
from hybrid_recon.network.protection import fails_by_sections
from hybrid_recon.network.records import SERIES
from hybrid_recon.request import COMPARE, DEFAULTS, Request, taking
from hybrid_recon.results.plan import Plan
from hybrid_recon.results.question import question_of
from hybrid_recon.solving.optimise import choose
from hybrid_recon.solving.preparing.objectives import objective_of
from hybrid_recon.solving.running.processes import in_processes
from hybrid_recon.solving.running.settings import (
    METHODS,
    Method,
    Settings,
    warm_start_choice,
    with_method,
)
from hybrid_recon.tasks.place import with_choice
from hybrid_recon.tasks.read import Source, circuit_for
from hybrid_recon.tasks.suites import network_of_instance

MOST_RUNS = 200_000  # in one command
# These change no network. The last two are for a table of imported runs.
_OPTIONS_OF_A_SUITE = ("jobs", "refine", "parameters", "encoding", "decimal")

# The network, the method and the seed. A reference has only the first.
RecordKey = tuple[str, str | None, int | None]
Task = Callable[[], Record]
TaskRunner = Callable[[list[Task]], Iterator[Record]]  # yields each record as soon as it is there


@taking(COMPARE)
@guarding_inputs()
def compare(
    networks: Source | Sequence[Source] = (),
    methods: Method | Sequence[Method] = (),
    *,
    suite: str | None = None,
    runs: int = 30,
    evaluations: int | None = None,
    time_limit: float | None = None,
    out: str | Path | None = None,
    scheduler: str | None = None,
    seed: int = 0,
    warm_start: Ids | Plan = "none",
    gap: float = 0.01,
    proof_time_limit: float = 60.0,
    on_progress: Callable[[int, int], None] | None = None,
    import_runs: str | Path | None = None,
    request: Request,
) -> Comparison:
    """Run each method on each network with the seeds `seed` to `seed + runs - 1`.

    The budget of a run is `evaluations` (10,000 by default) or `time_limit` seconds. A method's
    name may end in its own parameters, as "ioacs[ants=5]" or "ioacs[tuned]", and in "+bx" for
    refinement. A key of `parameters` is "ants", for every method that has it, or "ioacs.ants".

    A `suite`, such as "hard-1", takes the place of the networks, objectives and proofs.

    With `out`, finished runs are kept there: the same call resumes, and one with
    more methods, runs or networks adds to them. `import_runs` is a table of runs made elsewhere,
    read with `encoding` and `decimal`. With the options of `place`, the methods choose units too,
    and are judged within that choice. Fronts are of the `objectives`. With a `profile`, each run
    seeks one configuration for all its rows.
    """
    require_number("--runs", runs, least=1, most=MOST_RUNS, whole=True)
    require_number("--jobs", request.jobs, least=1, most=1024, whole=True)
    require_number("--proof-time-limit", proof_time_limit, above=0)
    common = Settings(
        warm_start=warm_start_choice(warm_start),
        refine=request.refine,
        gap=gap,
        time_limit=time_limit,
        evaluations=10_000 if evaluations is None and time_limit is None else evaluations,
        seed=seed,
        threads=1,
        spends_time=True,
    )
    entrants = _entrants(methods, common, request.parameters or {})
    if not entrants and import_runs is None:
        raise InputError("there is no method to compare: give --methods or --import")
    if suite is None:
        questions = _questions(networks, request)
        if out is not None and _was_begun_in_series(Path(out), questions, networks, request):
            request = replace(request, reliability_model=SERIES)
            questions = _questions(networks, request)
    else:
        questions = _questions_of_suite(suite, networks, request)
    if len(questions) * len(entrants) * runs > MOST_RUNS:
        raise InputError(f"networks × methods × runs may be at most {MOST_RUNS:,} in one command")
    for question, settings in itertools.product(questions, entrants):
        _require_runnable(question, settings)
    # The proof's gap is well inside the target's, so that it can tell whether a run is optimal.
    proof = Settings(gap=gap / 10, time_limit=proof_time_limit, threads=1)
    campaign = _Campaign(questions, entrants, proof, runs)
    identity = identity_of(questions, entrants, common, runs, request.cap or ())
    with ExitStack() as stack:
        if out is not None:
            folder = stack.enter_context(opened_folder(Path(out), identity, questions, proof))
            identity = folder.identity
            campaign.resume(folder)
        if suite is not None:
            campaign.take_optima(suite)
        if import_runs is not None:
            taken_labels = {*METHODS, *identity["methods"]}
            campaign.import_table(
                Path(import_runs), taken_labels, request.encoding, request.decimal
            )
        if campaign.folder:
            options = _options(common, request, runs, proof_time_limit, import_runs)
            if suite is not None:
                options["suite"] = suite
            command = CampaignCommand(_sources(networks), _as_list(methods), options, files_read())
            campaign.folder.keep(command)
        with _workers(request.jobs, scheduler) as run_tasks:
            campaign.run(run_tasks, on_progress)
            # If a user's method has given a front, the exact one is still to be found.
            campaign.run(run_tasks, on_progress=None)
        comparison = analyse(list(campaign.done.values()), identity, campaign.warnings)
        asked = {one.network.name: question_of(one.study(proof)) for one in questions}
        if campaign.folder:
            campaign.folder.write_results(comparison, asked)
    return replace(comparison, suite=suite, _detail=asked)


def _options(
    common: Settings,
    request: Request,
    runs: int,
    proof_time_limit: float,
    import_runs: str | Path | None,
) -> dict[str, Any]:
    """Give, by keyword, the campaign's own options and those of the request that the user set."""
    options = {
        "runs": runs,
        "evaluations": common.evaluations,
        "time_limit": common.time_limit,
        "seed": common.seed,
        "warm_start": common.warm_start,
        "gap": common.gap,
        "proof_time_limit": proof_time_limit,
        "import_runs": import_runs,
    }
    options |= _options_set(request)
    options.pop("jobs", None)  # It does not change any run.
    return {name: value for name, value in options.items() if value is not None}


def _options_set(request: Request) -> dict[str, Any]:
    """Give, by keyword, the options of a request that differ from their defaults."""
    options = {}
    for name, value in request.values_of(COMPARE).items():
        default = getattr(DEFAULTS, name)
        is_default = type(value) is type(default) and value == default
        if not is_default:
            options[name] = value
    return options


def _require_runnable(question: PortableQuestion, settings: Settings) -> None:
    """Refuse, before any run starts, a method that cannot answer this question."""
    choose(question.study(settings), settings)


@dataclass
class _Campaign:
    """The work that a command asks for, and the records of what is done."""

    questions: list[PortableQuestion]  # one for each network
    entrants: list[Settings]  # one for each method
    proof: Settings  # for each network's reference
    runs: int  # of each method on each network
    folder: Folder | None = None
    done: dict[RecordKey, Record] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def resume(self, folder: Folder) -> None:
        """Take over a folder's finished records, and keep all new ones there."""
        self.folder = folder
        self.done = {_key(record): record for record in folder.finished()}

    def take_optima(self, suite: str) -> None:
        """Take a suite's stored optima as its networks' references, in place of their proofs."""
        for instance in read_suite(suite).instances:
            if (instance.name, None, None) not in self.done:
                record: Record = {"kind": "reference", "network": instance.name}
                self._keep(record | {"bound": instance.bound, "value": instance.best_value})

    def import_table(
        self, table: Path, taken_labels: Collection[str], encoding: str | None, decimal: str | None
    ) -> None:
        """Add the runs of a table that was made elsewhere: all of them, or none if one clashes.

        A run clashes if the folder has another result under its method and seed. `taken_labels`
        are the names that an imported method must not be confused with.
        """
        records = imported_runs(
            table, self.questions, taken_labels, self.warnings, encoding, decimal
        )
        for record in records:
            stored = self.done.get(_key(record))
            if stored is None or stored["status"] == "failed":
                continue
            if any(stored.get(name) != record.get(name) for name in ("open", "place")):
                raise InputError(
                    f"{table}: the folder holds another run of {record['method']} with the seed "
                    f"{record['seed']}; give the new runs other seeds"
                )
        for record in records:
            if self.done.get(_key(record)) != record:
                self._keep(record)

    def run(self, run_tasks: TaskRunner, on_progress: Callable[[int, int], None] | None) -> None:
        """Do all that is not done yet. `on_progress` is told how many are done, and of how many."""
        waiting = list(self._waiting_tasks())
        finished = len(self.done)
        total = finished + len(waiting)
        if on_progress:
            on_progress(finished, total)
        for record in run_tasks(waiting):
            self._keep(record)
            finished += 1
            if on_progress:
                on_progress(finished, total)

    def _keep(self, record: Record) -> None:
        """Note a record as done, and add it to the folder's journal if there is one."""
        self.done[_key(record)] = record
        if self.folder:
            self.folder.append(record)

    def _waiting_tasks(self) -> Iterator[Task]:
        """Yield a task for each reference and each run that has no record yet."""
        has_fronts = self._has_fronts()
        for question in self.questions:
            network = question.network.name
            with_front = has_fronts and _has_exact_front(question)
            reference = self.done.get((network, None, None))
            if reference is None or (with_front and "front" not in reference):
                yield partial(find_reference, question, self.proof, with_front)
            for settings in self.entrants:
                for seed in range(settings.seed, settings.seed + self.runs):
                    if (network, settings.label, seed) not in self.done:
                        yield partial(run_once, question, settings, seed)

    def _has_fronts(self) -> bool:
        """Say whether any method finds fronts. Of a user's own, only a finished run tells."""
        if any(settings.name in FRONT_METHODS for settings in self.entrants):
            return True
        return any(record["kind"] == "run" and "front" in record for record in self.done.values())


def _has_exact_front(question: PortableQuestion) -> bool:
    """Say whether an exact front can be sought: only of switching, since sizes are continuous.

    Its objectives are the user's, or else the loss and the energy not supplied.
    """
    if question.choice:
        return False
    return bool(question.objective.watched) or not ENS.lacks(question.circuit())


def _entrants(
    methods: Method | Sequence[Method], common: Settings, parameters: Mapping[str, float]
) -> list[Settings]:
    """Make each method's settings, from the `common` ones and the parameters that apply to it."""
    entrants: list[Settings] = []
    unused_keys = set(parameters)
    for method in _as_list(methods):
        settings = with_method(common, method, {})
        if callable(method) and any(entrant.label == settings.label for entrant in entrants):
            settings = replace(settings, alias=f"{settings.name}-{len(entrants) + 1}")
        name_by_key = _parameters_for(settings, parameters)
        unused_keys -= name_by_key.keys()
        values = {name: parameters[key] for key, name in name_by_key.items()}
        entrants.append(with_method(settings, method, values))
    if unused_keys:
        raise InputError(f"none of the methods has the parameter {listed(sorted(unused_keys))}")
    _require_distinct("method", [settings.label for settings in entrants])
    return entrants


def _as_list(methods: Method | Sequence[Method]) -> Sequence[Method]:
    """List the methods in a text of names between commas, one function, or a sequence."""
    if isinstance(methods, str):
        return split_methods(methods)
    if callable(methods):
        return [methods]
    return list(methods)


def _parameters_for(settings: Settings, keys: Collection[str]) -> dict[str, str]:
    """Find which of the user's keys, such as "ants" or "ioacs.ants", apply to a method.

    Returns the parameter's name for each. Keys that name the method come later, and so win.
    """
    if settings.is_own:  # It takes any parameter.
        names = [key.rpartition(".")[2] for key in keys]
    else:
        names = settings.checked_parameters().names()
    function_name = settings.name.rpartition(":")[2]  # "hill.py:climb" goes by "climb" too.
    name_by_key = {}
    for prefix in ("", f"{function_name}.", f"{settings.name}."):
        for name in names:
            if prefix + name in keys:
                name_by_key[prefix + name] = name
    return name_by_key


def _sources(networks: Source | Sequence[Source]) -> Sequence[Source]:
    """List the networks that were given, as one or as a sequence."""
    return networks if isinstance(networks, list | tuple) else [networks]


def _questions(sources: Source | Sequence[Source], request: Request) -> list[PortableQuestion]:
    """Read each network, and put it together with its objective and the units it may be given."""
    circuits = [circuit_for(source, request) for source in _sources(sources)]
    if not circuits:
        raise InputError("there is no network to compare: name some, or give --suite")
    _require_distinct("network", [circuit.network.name for circuit in circuits])
    questions = []
    for given in circuits:
        circuit, choice = with_choice(given, request)
        network = circuit.network
        question = PortableQuestion(network, objective_of(given, request), choice, circuit.cases)
        # The file's own content serves for the earlier hash, but is too large to send to workers.
        question = question._replace(earlier_digest=earlier_digest(question))
        questions.append(question._replace(network=without_origin(network)))
    return questions


def _was_begun_in_series(
    folder: Path,
    questions: list[PortableQuestion],
    sources: Source | Sequence[Source],
    request: Request,
) -> bool:
    """Say whether a folder's campaign has the series model, though the command names no model.

    That model was the only one when some were stored, and they go on under it.
    """
    if request.reliability_model or not any(fails_by_sections(one.network) for one in questions):
        return False
    stored = stored_digests(folder) - {question_digest(question) for question in questions}
    if not stored:
        return False
    in_series = _questions(sources, replace(request, reliability_model=SERIES))
    return any({question_digest(one), one.earlier_digest} & stored for one in in_series)


def _questions_of_suite(
    suite: str, networks: Source | Sequence[Source], request: Request
) -> list[PortableQuestion]:
    """Read a suite's instances, and refuse any network or option that would change the suite."""
    instances = read_suite(suite).instances
    if networks is not None and _sources(networks):
        raise InputError("--suite takes the place of the networks; give only one of the two")
    for name, value in _options_set(request).items():
        if name not in _OPTIONS_OF_A_SUITE and value not in ([], ()):
            raise InputError(
                f"a suite fixes its networks, objectives and limits, so it takes no "
                f"--{name.replace('_', '-')}; to change them, write it out with `suite`"
            )
    questions = []
    for instance in instances:
        asked = replace(request, objective=instance.objective)
        questions += _questions(network_of_instance(instance), asked)
    return questions


def _require_distinct(what: str, names: list[str]) -> None:
    """Refuse two methods or two networks, as `what` says, of the same name."""
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"more than one {what} is named {listed(repeated)}")


def _key(record: Record) -> RecordKey:
    return record["network"], record.get("method"), record.get("seed")


@contextmanager
def _workers(jobs: int | None, scheduler: str | None) -> Iterator[TaskRunner]:
    """Give a function that runs tasks: in `jobs` processes, or on the Dask `scheduler` if given."""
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

        def run_on_cluster(tasks: list[Task]) -> Iterator[Record]:
            futures = [client.submit(task, pure=False) for task in tasks]
            return (future.result() for future in distributed.as_completed(futures))

        yield run_on_cluster

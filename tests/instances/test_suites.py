import csv
import hashlib

import pytest

import hybrid_recon as hr
from hybrid_recon.comparison.pooling import pooled_rows
from hybrid_recon.comparison.statistics import reference_of
from hybrid_recon.comparison.stored.identity import digest
from hybrid_recon.instances.suites import SUITES, read_suite
from hybrid_recon.instances.tight import scattered
from hybrid_recon.tasks.suites import list_suites, network_of_instance, write_suite
from tests.truth.oracle import fed_buses, judge

# Of each instance's network, objective and optimum. A released suite never changes.
HASHES = {
    "classic-1": {
        "civanlar16": "dc39f5b0529db770",
        "baran33": "7ad986ba60b7c9e6",
        "baran69": "2bdd3464aabd6e51",
        "das70": "6175438e50066237",
        "tpc84": "3e99900c3130c798",
        "zhang118": "3253557c90af9e75",
        "mantovani136": "eaf1881e4fdfcfea",
        "ramirez415": "9f8fae7910cff6d9",
        "kraftringen533": "596e28ea15d06657",
    },
    "hard-1": {
        "loss80": "9fdf192807a8e6de",
        "loss100": "b1c62b672b833e42",
        "loss120": "37d8bc608a7c499a",
        "loss180": "1f38639dbbfb7251",
        "loss200": "0ebacd25d2e2e31a",
        "loss250": "9de99ca656ed143f",
        "loss300": "67105ed8c37182b1",
        "loss400": "578938f1a623a516",
        "loss450": "8082693675cad398",
        "loss500": "74584bc6c5d356ee",
        "loss100-dg": "f03eba04d0f426d9",
        "loss120-dg": "5b7ec109d71e6730",
        "loss200-dg": "a434329f44097bd3",
        "loss250-dg": "c0c5d8df1df51d36",
        "loss350-dg": "93c5ef9d430b580f",
        "loading100": "6c2f2c84dcb50282",
        "loading120": "1dd23d5c4cd06074",
        "loading200": "6d8fb8c03c84f102",
        "loading90-dg": "1b3162e4edb5d879",
        "deviation80": "d377c70417ea0421",
        "deviation100": "25a8c947730185c9",
        "deviation120": "778feaac08407ac5",
    },
}


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("suite", SUITES)
def test_a_released_suite_never_changes(suite):
    hashes = {}
    for one in read_suite(suite).instances:
        content = (
            digest(network_of_instance(one)),
            one.objective,
            one.best_value,
            one.bound,
            one.open,
        )
        hashes[one.name] = hashlib.sha256(repr(content).encode()).hexdigest()[:16]
    assert hashes == HASHES[suite]


def test_each_hard_optimum_holds_by_a_separate_power_flow():
    for instance in read_suite("hard-1").instances:
        network = network_of_instance(instance)
        opened = frozenset(instance.open)
        fed = fed_buses(network, opened)
        truth = judge(network, opened, fed)
        values = {
            "loss": truth.loss_kw,
            "max_loading": 100 * max(truth.amperes.values()) / network.branches[0].max_a,
            "max_deviation": max(abs(1 - v_pu) for v_pu in truth.v_pu.values()),
        }
        assert truth.feasible
        assert len(fed) == len(network.buses)
        assert values[instance.objective] == pytest.approx(instance.best_value, rel=1e-5)
        assert (1 - 1e-5) * instance.best_value <= instance.bound <= instance.best_value


def test_a_written_suite_gives_its_optima_as_tables_and_as_cases(tmp_path):
    write_suite("classic-1", tmp_path / "suite")
    rows = rows_of(tmp_path / "suite" / "optima.csv")
    assert list(rows[0]) == ["instance", "objective", "best_value", "bound", "status", "open"]
    assert len(rows) == 9
    for row in rows:
        for ending in ("", ".m"):
            network = hr.read_network(tmp_path / "suite" / (row["instance"] + ending))
            opened = row["open"].split()
            if row["instance"] + ending == "civanlar16.m":
                opened = [str(int(name) - 10) for name in opened]
            flow = hr.power_flow(network.with_open(opened))
            assert flow.feasible
            assert flow.loss_kw == pytest.approx(float(row["best_value"]), rel=1e-7)
    assert [row["suite"] for row in list_suites().rows] == ["classic-1", "hard-1"]


def test_a_campaign_on_a_suite_takes_its_objectives_and_optima_and_resumes(tmp_path):
    options = {"suite": "hard-1", "runs": 1, "evaluations": 3000, "jobs": 1, "out": tmp_path}
    result = hr.compare(methods="memetic-aco", **options)
    instances = read_suite("hard-1").instances
    for instance, reference, run in zip(instances, result.references, result.runs, strict=True):
        assert (reference.network, reference.proven) == (instance.name, True)
        assert reference.best_found == pytest.approx(instance.best_value, rel=1e-5)
        assert run["value"] is None or instance.bound <= run["value"] < 2 * instance.best_value
    assert 0 < float(rows_of(tmp_path / "ecdf.csv")[-1]["share_of_targets"]) < 1
    assert "--suite hard-1" in (tmp_path / "repeat" / "command.txt").read_text()
    assert hr.compare(methods="memetic-aco", **options).runs == result.runs
    assert len(hr.plots.pooled_ecdf(result).lines) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"suite": "hard-2"}, "hard-1"),
        ({"suite": "hard-1", "networks": "baran33"}, "takes the place of the networks"),
        ({"suite": "hard-1", "v_min": 0.8}, "takes no --v-min"),
        ({}, "no network to compare"),
    ],
)
def test_what_would_change_a_suite_is_refused(options, message):
    with pytest.raises(hr.InputError, match=message):
        hr.compare(methods="random", **options)


def test_the_pooled_curve_counts_each_pair_of_run_and_target():
    runs = {
        # Its first value is within the 6 targets of 10 % or more, and its second within all 21.
        "a": {"m": [{"evaluations": 100, "trace": [(1, 109.0), (100, 100.0)]}]},
        "b": {"m": [{"evaluations": 100, "trace": []}, {"status": "failed"}]},
    }
    references = [reference_of({"network": name, "value": 100.0}, [], 0.01) for name in runs]
    shares = [row["share_of_targets"] for row in pooled_rows(runs, references)]
    assert shares == pytest.approx([6 / 42] * (len(shares) - 1) + [21 / 42])


def test_a_scattered_grid_is_radial_and_has_its_ties_and_generation():
    network = scattered(90, 14, seed=6, generation=0.3)
    assert len(network.open) == 14
    assert hr.power_flow(network).radial
    load_kw = sum(bus.p_kw for bus in network.buses)
    assert sum(bus.gen_kw for bus in network.buses) == pytest.approx(0.3 * load_kw, rel=1e-3)

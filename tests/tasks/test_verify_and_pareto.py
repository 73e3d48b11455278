import re
import statistics

import pytest

import hybrid_recon as hr

BEST = "7,9,14,32,37"


@pytest.mark.parametrize(
    ("opened", "claimed_kw", "verdict", "holds", "words"),
    [
        (BEST, 139.5, "optimal", True, "holds"),
        (BEST, 135.0, "optimal", False, "no configuration within the limits loses so little"),
        ("33,14,8,32,28", 139.5, "suboptimal", False, "Opening 7, 9, 14, 32, 37 gives 139.551"),
        ("7,9,14,32", None, "not_radial", None, "37.* form a loop"),
        (BEST + ",17", 139.5, "not_radial", False, "bus 18, 33 is not fed"),
        ("4,9,14,32,37", None, "infeasible", None, "below the lower voltage limit"),
    ],
)
def test_verdicts(opened, claimed_kw, verdict, holds, words):
    result = hr.verify("baran33", opened, claimed_kw)
    assert (result.verdict, result.claim_holds, ",".join(result.best_open)) == (
        verdict,
        holds,
        BEST,
    )
    assert re.search(words, result.summary())


def test_without_time_for_a_proof_the_verdict_is_undecided():
    assert hr.verify("baran33", BEST, time_limit=1e-4).verdict == "undecided"


def test_moving_a_locked_switch_is_infeasible():
    result = hr.verify(hr.read_network("baran33", lock="7"), BEST)
    assert (result.verdict, result.locked_switches_moved) == ("infeasible", ("7",))


def test_a_table_of_claims(write):
    rows = 'Method;Open switches;Loss (kW)\nA;7-9-14-32-37;139,55\nB;"33, 14, 8, 32, 28";139,5\n'
    claims = hr.verify_claims("baran33", write("claims.csv", rows)).claims
    assert [(c.label, c.verdict, c.claim_holds) for c in claims] == [
        ("A", "optimal", True),
        ("B", "suboptimal", False),
    ]
    with pytest.raises(hr.InputError, match="row 2, column open: cannot open '99'"):
        hr.verify_claims("baran33", write("bad.csv", "open,claimed_kw\n7 99,1\n"))


def test_a_bad_row_is_reported_and_the_rest_are_judged(write):
    rows = "open,claimed_kw\n7 99,1\n7-8 9-10 14-15 32-33 25-29,139.55\n"
    bad, pairs = hr.verify_claims("baran33", write("claims.csv", rows)).claims
    assert "row 2, column open: cannot open '99'" in bad.error
    assert (pairs.verdict, pairs.claim_holds) == ("optimal", True)


def test_one_tolerance_decides_what_holds_and_what_is_below_the_optimum():
    assert hr.verify("baran33", BEST, 139.5).claim_holds
    assert "so little" not in hr.verify("baran33", "33,14,8,32,28", 139.5).summary()


@pytest.mark.parametrize(
    ("name", "size", "first", "last"),
    [
        ("civanlar16", 7, (466.127, 127.780), (692.129, 116.310)),
        ("baran33", 13, (139.551, 10.3145), (161.580, 9.0252)),
    ],
)
def test_the_true_fronts(name, size, first, last):
    result = hr.pareto(name, "exact", time_limit=300)
    points = [(point.loss_kw, point.ens_mwh) for point in result.front]
    assert (result.proven, len(points)) == (True, size)
    assert (*points[0], *points[-1]) == pytest.approx((*first, *last), rel=1e-5)
    assert result.chosen.voltage_index == min(point.voltage_index for point in result.front)
    if name == "baran33":
        truth = {point.open for point in result.front}
        for method in ("nsaco", "pesa2"):
            found = [
                {p.open for p in hr.pareto(name, method, seed=seed).front} for seed in range(5)
            ]
            assert statistics.median(len(truth & one) for one in found) >= 11
        assert result.front[0].voltage_index == pytest.approx(
            0.01632, rel=2e-3
        )  # NSACO, Table VIII


def test_a_front_needs_failure_rates():
    with pytest.raises(hr.InputError, match="failures_per_year"):
        hr.pareto("das70")


@pytest.mark.parametrize(
    ("claimed_kw", "options", "verdict", "holds"),
    [
        (136.5, {}, "infeasible", False),
        (139, {}, "infeasible", False),
        (139.42, {}, "infeasible", False),
        (139.5, {}, "optimal", True),
        (139.42, {"tolerance": 0.1}, "optimal", True),
        (139.55, {}, "optimal", True),
        (145.0, {}, "suboptimal", True),
        (145.0, {"v_min": 0.95}, "infeasible", False),
    ],
)
def test_a_loss_without_switches_is_held_against_the_bound(
    claimed_kw, options, verdict, holds, tmp_path
):
    result = hr.verify("baran33", claimed_kw=claimed_kw, **options)
    assert (result.verdict, result.claim_holds, result.radial) == (verdict, holds, None)
    assert f"{claimed_kw:g} kW" in result.summary()
    hr.write_report(result, tmp_path / "claim.xlsx")


def test_another_objectives_value_without_switches(tmp_path):
    result = hr.verify("baran33", claimed=0.0512, objective="max_deviation")
    assert (result.verdict, result.claim_holds) == ("infeasible", False)
    hr.write_report(result, tmp_path / "claim.html")
    with pytest.raises(hr.InputError, match="give one figure"):
        hr.verify("baran33", claimed_kw=140, objective="max_deviation")

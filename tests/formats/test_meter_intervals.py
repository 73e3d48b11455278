"""Meter exports that say when each reading starts and ends."""

import pytest

import hybrid_recon as hr


@pytest.mark.parametrize(
    ("table", "hours"),
    [
        ("Start,End,load\n2026-01-15 00:00,2026-01-15 00:30,1\n", 0.5),
        ("From,To,load\n00:00,06:00,1\n06:00,22:00,1\n22:00,24:00,1\n", 24),
        ("Date,Start,End,load\n2026-01-15,23:00,24:00,1\n2026-01-16,00:00,01:00,1\n", 2),
        ("Start,End,bus,factor\n00:00,01:00,18,1\n01:00,04:00,18,1\n", 4),
    ],
)
def test_each_row_lasts_until_its_end(write, table, hours):
    flow = hr.power_flow("baran33", profile=write("meter.csv", table))
    assert flow.energy_loss_kwh == pytest.approx(202.677 * hours, rel=1e-5)


def test_a_gap_between_two_rows_is_named(write):
    profile = write("meter.csv", "Start,End,load\n00:00,00:30,1\n01:00,01:30,1\n")
    with pytest.raises(hr.InputError, match="row 2, column End: the row ends at 00:30, but"):
        hr.power_flow("baran33", profile=profile)

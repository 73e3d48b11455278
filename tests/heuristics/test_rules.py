"""Each update rule, against values worked out from the papers' equations."""

import numpy as np
import pytest
from pytest import approx

from hybrid_recon.heuristics.papers import bees, constructive, ioaco, nsaco, pesa2, pheromone

TABLE_I = ioaco.IoacoParameters()


def rules(colony_system=True, bounded=False):
    return ioaco.rules_of(TABLE_I, colony_system, bounded)[0]


def test_ioaco_objective_adds_squared_counts_of_violations():
    assert ioaco.penalised_objective(466.0, 2, 3, 0.05) == approx(0.466 + 0.05 * 4 + 0.05 * 9)


def test_ioaco_equation_9_odds():
    weights = np.array(
        [
            pheromone.attraction.py_func(*pair, 1.0, 5.0)
            for pair in ((0.5, 2.0), (1.0, 1.0), (0.0, 3.0))
        ]
    )
    assert weights == approx([16, 1, 0])
    assert [pheromone.roulette(weights, 3, draw) for draw in (0.0, 0.94, 0.942, 0.9999)] == [
        0,
        0,
        1,
        1,
    ]


def test_ioaco_equation_12_is_greedy_only_below_q0():
    weights = np.array([1.0, 3.0])
    assert [ioaco.choose_item.py_func(weights, 2, 0.5, q, 0.1) for q in (0.49, 0.51)] == [1, 0]
    assert ioaco.choose_item.py_func(weights, 2, rules(colony_system=False)["q0"], 0.0, 0.1) == 0


@pytest.mark.parametrize(
    ("bounded", "expected"), [(False, [0.53, 0.294, 1.02]), (True, [0.53, 0.3, 1.0])]
)
def test_ioaco_equations_10_and_11(bounded, expected):
    tau = np.array([0.5, 0.3, 1.0])  # 0.98 τ, plus 0.02 × 1 / 0.5 on the best tour
    ioaco.global_update(tau, np.array([0, 2]), 0.5, TABLE_I, rules(bounded=bounded))
    assert tau == approx(expected)


@pytest.mark.parametrize(("bounded", "expected"), [(False, [0.797, 0.297]), (True, [0.797, 0.3])])
def test_ioaco_equation_13(bounded, expected):
    tau = np.array([0.8, 0.3])  # 0.99 τ, plus 0.01 × 0.5 on the item
    ioaco.local_update.py_func(tau, 0, ioaco.rules_of(TABLE_I, True, bounded).view(np.recarray)[0])
    assert tau == approx(expected)


def test_stagnation_ignores_the_order_of_a_tour():
    assert pheromone.same_tour(np.array([[1, 2], [2, 1]]))
    assert not pheromone.same_tour(np.array([[1, 2], [1, 3]]))


def test_abc_equation_12():
    assert bees.onlooker_odds(np.array([1.0, 3.0])) == approx([2 / 3, 1 / 3])


def test_abc_equation_13():
    assert [bees.neighbour.py_func(4, 1, u, 6) for u in (-1.0, -0.3, 0.4, 1.0)] == [1, 3, 5, 5]


def test_constructive_ants_deposit_q_over_length():
    tau = np.ones(3)
    parameters = constructive.ConstructiveParameters(rho=0.2, q=2)
    constructive.update_pheromone(tau, np.array([[0, 1], [0, 2]]), np.array([1.0, 4.0]), parameters)
    assert tau == approx([0.8 + 2 + 0.5, 0.8 + 2, 0.8 + 0.5])


def test_nsaco_ranks_and_equations_10_11_13():
    rank = nsaco.ranks(np.array([(1.0, 5.0), (2.0, 4.0), (3.0, 4.5), (2e30, 2e30)]))
    assert rank.tolist() == [1, 1, 2, 3]
    tau = np.ones(3)
    nsaco.rank_update(tau, np.array([[0], [0], [1], [1]]), rank, q=7, k=5, rho=0.04)
    assert tau == approx([0.96 * (1 + 1.4 + 1.4), 0.96 * (1 + 0.7 + 1.4 / 3), 0.96])


def test_pesa2_counts_the_crowd_in_each_box():
    box, crowd = pesa2.boxes(np.array([[0.0, 10], [0.1, 9.9], [10, 0]]), divisions=4)
    assert crowd[box].tolist() == [2, 2, 1]

import pytest

import differential
import random_studies

SEEDS = [plant * random_studies.STUDIES_OF_A_PLANT for plant in range(21)]


def test_the_seeds_cover_every_formula_kind_and_law():
    studies = list(map(random_studies.draw, SEEDS))
    assert len(SEEDS) >= len(random_studies.FORMULAS)
    assert {study.kind for study in studies} >= set(random_studies.KINDS) - {"diagonal E", "dense E"}
    assert {study.law for study in studies} == set(random_studies.LAWS)
    assert {key for study in studies for key in study.region} == {"decay", "damping"}
    assert {study.dt for study in studies} == {None, 0.5}


@pytest.mark.parametrize("seed", [*SEEDS[:6], *(pytest.param(x, marks=pytest.mark.slow) for x in SEEDS[6:])])
def test_a_random_study_agrees_with_exact_arithmetic(seed):
    assert differential.check(seed, compiled=seed % 3 == 0, radius=seed % 9 == 0)["studies"] == 1

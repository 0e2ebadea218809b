"""Explain mistakes in a family."""

from lit_mssm.models.contract import StateSpaceModel


def check_family(family: StateSpaceModel) -> None:
    pass

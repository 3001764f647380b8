"""The live map."""

from fastapi import FastAPI

from controller.core import Controller


def add_page(app: FastAPI, controller: Controller) -> None:
    pass

"""One module for each kind of result, whose `tell` turns it into a Story."""

from importlib import import_module

from dropel.report.blocks import Story
from dropel.schema.base import JobResult


def tell(result: JobResult) -> Story:
    return import_module(f"{__name__}.{result.kind}").tell(result)

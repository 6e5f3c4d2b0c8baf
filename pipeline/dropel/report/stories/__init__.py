"""One module for each kind of result, whose `tell` turns the document into a Story."""

from importlib import import_module

from dropel.report.blocks import Document, Story


def tell(document: Document) -> Story:
    return import_module(f"{__name__}.{document['kind']}").tell(document)

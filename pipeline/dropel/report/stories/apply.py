from dropel.report.blocks import Document, Story
from dropel.report.details import share_table
from dropel.report.text import count


def tell(document: Document) -> Story:
    wrote = f"Wrote an action for {count(document['rows'], 'context')} to {document['out']}."
    return Story("", "", [wrote], [share_table("", document["action_shares"], counted=False)])

from dropel.report.blocks import Story
from dropel.report.details import share_table
from dropel.schema.application import Application
from dropel_tasks.wording import count


def tell(result: Application) -> Story:
    wrote = f"Wrote an action for {count(result.rows, 'context')} to {result.out}."
    return Story("", "", [wrote], [share_table("", result.action_shares, counted=False)])

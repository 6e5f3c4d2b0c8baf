from dropel.report.blocks import Story
from dropel.report.details import share_table
from dropel.schema.application import Application
from dropel_tasks.wording import count, percent


def tell(result: Application) -> Story:
    wrote = f"Wrote an action for {count(result.rows, 'context')} to {result.out}."
    if result.spend is not None:
        wrote += f" They use up {result.spend:.4g} for each row, of a budget of {result.budget:g}."
    if result.changed_share is not None:
        wrote += f" {percent(result.changed_share)} of the baseline's decisions change."
    return Story("", "", [wrote], [share_table("", result.action_shares, counted=False)])

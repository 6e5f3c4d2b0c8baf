"""Readies saved policies for a log in which not every action is always on offer."""

from collections.abc import Mapping

from dropel.inputs.policies import Request, request
from dropel_tasks.data.names import Header
from dropel_tasks.errors import Notice


def with_second_choices(
    requests: Mapping[str, Request], header: Header
) -> tuple[dict[str, Request], list[Notice]]:
    """A tree may read further columns for its second choices."""
    ready, notices = dict(requests), []
    for name, wanted in requests.items():
        if wanted.kind != "saved":
            continue
        policy = wanted.value._for_offers(header.columns)
        if policy is not wanted.value:
            ready[name] = request(name, policy)
        if policy._guesses:
            notices.append(Notice("no_second_choice", policy._guess_warning("Wherever"), name))
    return ready, notices

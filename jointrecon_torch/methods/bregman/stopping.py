"""When each channel, and each case of a batch, has done its iterations."""

from collections.abc import Sequence
from dataclasses import replace

from jointrecon_torch.methods.bregman.channel_run import ChannelRun
from jointrecon_torch.methods.bregman.state import ChannelState, Progress
from jointrecon_torch.methods.status import COMPLETED, Status

ITERATION_LIMIT = 100
"""Where the automatic stop gives up: twice what the slowest of the shipped examples with noisy data needs."""

_SETTLED = 0.02
"""When an edge enters an image of few counts, TV takes up to a third of its total for an iteration or two. The stop
waits until the total changes by less than this share, which is a fifth of the miss that it is to keep below."""

LENDING = 20
"""The least iterations of a channel whose image is made anew at the end. By then PET's edges have settled."""

ALONE = 2
"""The same if no other channel borrows from it. A callback, or an interruption, then still finds an image."""


def with_finished_held(runs: Sequence[ChannelRun], states: Sequence[ChannelState]) -> tuple[ChannelState, ...]:
    """The states, with a status and a reason for whatever is done."""
    by_case = [_judge(runs, row, case) for case, row in enumerate(zip(*(s.cases for s in states), strict=True))]
    return tuple(replace(state, cases=cases) for state, cases in zip(states, zip(*by_case, strict=True), strict=True))


def _judge(runs: Sequence[ChannelRun], row: Sequence[Progress], case: int) -> list[Progress]:
    """One case of each channel. A channel that leans on others goes on for as long as they may help it."""
    row = [
        own._replace(status=Status.COMPLETED, reason=COMPLETED)
        if own.status == Status.RUNNING and run.settings.iterations and own.iterations >= run.settings.iterations[case]
        else own
        for run, own in zip(runs, row, strict=True)
    ]
    running = [index for index, own in enumerate(row) if own.status == Status.RUNNING]
    judges = {index: holdout for index in running if (holdout := runs[index].holdout) and runs[index].settings.judged}
    lending = {index for index in running if runs[index].settings.iterations is None and index not in judges}
    improving = {
        index for index in running if index not in judges or not judges[index].verdict(case, row[index].errors)
    }
    borrowed = {partner for run in runs if not run.settings.remade for partner in run.settings.partners}
    improving -= {index for index in lending if row[index].iterations >= (LENDING if index in borrowed else ALONE)}
    for index, holdout in judges.items():
        own, settings = row[index], runs[index].settings
        waiting = any(own.iterations < addition.earliest_stop for addition in settings.additions.values())
        verdict = holdout.verdict(case, own.errors, patient=waiting or not improving.isdisjoint(settings.partners))
        if verdict and own.swing < _SETTLED:
            row[index] = own._replace(status=Status.AUTOMATIC, reason=verdict)
        elif own.iterations >= ITERATION_LIMIT:
            reason = f"reached the limit of {ITERATION_LIMIT} automatic iterations"
            row[index] = own._replace(status=Status.LIMIT, reason=reason)
    borrowers = [runs[i] for i, own in enumerate(row) if own.status == Status.RUNNING and i not in lending]
    for index in lending - improving:
        if not any(index in other.settings.partners for other in borrowers):
            label, last = next(pair for pair in runs[index].settings.additions.items() if pair[1].replaces_image)
            reason = f"had done its part, and ended on {'pooling' if label == 'pool' else type(last).__name__.lower()}"
            row[index] = row[index]._replace(status=Status.AUTOMATIC, reason=reason)
    return row

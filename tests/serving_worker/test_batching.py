import asyncio

import pytest

from helios.errors import HeliosError, InvalidInput, Overloaded, Unavailable
from serving_worker.batching import Batcher


def submitted(weights, fault=None, cancel=()):
    """Submits the items 0, 1, 2... at once. Gives each one's outcome, and the batches that ran."""
    batches = []

    async def negate(items):
        batches.append(items)
        await asyncio.sleep(0)
        if fault and 1 in items:
            raise fault
        return [-item for item in items]

    async def submit_all():
        batcher = Batcher(negate, max_weight=10)
        tasks = [asyncio.create_task(batcher.submit(item, weight)) for item, weight in enumerate(weights)]
        await asyncio.sleep(0)
        for item in cancel:
            tasks[item].cancel()
        return await asyncio.gather(*tasks, return_exceptions=True)

    return asyncio.run(submit_all()), batches


def test_waiting_requests_run_together_in_order_up_to_the_weight():
    outcomes, batches = submitted([4, 6, 1, 50, 0, 10])
    assert outcomes == [0, -1, -2, -3, -4, -5]
    assert batches == [[0, 1], [2], [3], [4, 5]]


@pytest.mark.parametrize("fault", [InvalidInput("too large"), HeliosError("the model failed")])
def test_one_requests_fault_fails_no_other(fault):
    assert submitted([1, 1, 1], fault)[0] == [0, fault, -2]


def test_an_outage_fails_its_batch_once_and_the_next_still_runs():
    outage = Unavailable("no shard")
    assert submitted([5, 5, 5], outage) == ([outage, outage, -2], [[0, 1], [2]])


@pytest.mark.parametrize("fault", [None, InvalidInput("too large")])
def test_a_request_that_gave_up_does_not_hold_back_the_others(fault):
    outcomes, _ = submitted([1, 1, 1], fault, cancel=[1])
    assert outcomes[::2] == [0, -2]


def test_the_queue_is_bounded():
    outcomes, _ = submitted([1] * 4_097)
    assert outcomes[-2] == -4_095 and isinstance(outcomes[-1], Overloaded)

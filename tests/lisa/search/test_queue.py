import multiprocessing

import pytest

from gwplugins.lisa.search.queue import WindowQueue


def scaled(factor, task):
    return factor / task


@pytest.mark.parametrize("processes", [1, 2])
def test_results_keep_their_order_across_batches_and_errors_are_raised(processes):
    with WindowQueue(6, processes) as queue:
        assert queue.run(scaled, range(1, 200), "") == [6 / task for task in range(1, 200)]
        assert queue.run(scaled, [], "") == []
        with pytest.raises(ZeroDivisionError):
            queue.run(scaled, [1, 0, 2], "")


def wait_for_the_last(finished, task):
    if task == 4:
        finished.set()
    return task > 0 or finished.wait(20)


def test_a_long_task_holds_up_no_other():
    with WindowQueue(multiprocessing.Event(), 2) as queue:
        assert all(queue.run(wait_for_the_last, range(5), ""))

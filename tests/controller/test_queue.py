import asyncio

from delta_operator.runtime.queue import Outcome, WorkQueue
from tests.controller.support import until


def test_a_stuck_key_holds_up_no_other_and_its_marks_merge():
    async def scenario():
        queue, release, passes = WorkQueue(), asyncio.Event(), []

        async def reconcile(key):
            passes.append(key)
            if key == "stuck":
                await release.wait()
            return Outcome()

        running = asyncio.create_task(queue.run(reconcile))
        queue.mark("stuck")
        await until(lambda: passes)
        for key in ("stuck", "stuck", "other"):
            queue.mark(key)
        await until(lambda: "other" in passes)
        release.set()
        queue.mark("last")
        await until(lambda: "last" in passes)
        running.cancel()
        return passes

    assert asyncio.run(scenario()) == ["stuck", "other", "stuck", "last"]


def test_an_error_a_failure_and_a_wake_up_each_bring_another_pass(caplog):
    async def scenario():
        queue = WorkQueue()
        script = [KeyError("bug"), Outcome(failed=True), Outcome(again_in_seconds=-1), Outcome()]

        async def reconcile(_):
            if isinstance(step := script.pop(0), Exception):
                raise step
            return step

        running = asyncio.create_task(queue.run(reconcile))
        queue.mark("main")
        await until(lambda: not script)
        running.cancel()

    asyncio.run(scenario())
    assert "KeyError: 'bug'" in caplog.text

"""When a step begins. The clock is the test's own, and records arrive as it passes."""

import pytest

from helios.log.interface import Address, Trimmed
from helios.log.memory import MemoryLog
from sampling_worker.pacing import LONGEST_PAUSE_S, WORTH_A_STEP_BYTES, Pacer

HISTORY, WANTS = Address("history", 0), Address("wants", 0)
STEP_S, WAIT_S = 0.01, 1.0


class Scene:
    def __init__(self):
        self.log, self.now_s, self._coming = MemoryLog(None, lambda: 1), 0.0, []
        self._reader = self.log.reader()
        for address in (HISTORY, WANTS):
            self.log.create(address.topic, 1)
            self._reader.seek(address, 0)
        self.pacer = Pacer(self, lambda: self.now_s, self.sleep)

    def write(self, address, value, after_s=0):
        self._coming = sorted([*self._coming, (self.now_s + after_s, address, value)])
        self.sleep(0)

    def sleep(self, seconds):
        self.now_s += seconds
        while self._coming and self._coming[0][0] <= self.now_s + 1e-9:
            self.log.append([self._coming.pop(0)[1:]])

    def poll(self, max_bytes, wait_s):
        if fetched := self._reader.poll(max_bytes, 0):
            return fetched
        self.sleep(min([wait_s, *(at_s - self.now_s for at_s, *_ in self._coming)]))
        return self._reader.poll(max_bytes, 0)

    def step(self, echoes=(), step_s=STEP_S, max_bytes=1 << 20, wants_can_wait=False):
        """How long it waited, and what it took."""
        began_s = self.now_s
        inputs = self.pacer.poll(max_bytes, WAIT_S)
        waited_s = self.now_s - began_s
        with self.pacer.committing(set(echoes), wants_can_wait):
            self.sleep(step_s)
        return waited_s, {address: fetched.values for address, fetched in inputs.items()}


@pytest.fixture
def scene():
    return Scene()


def test_a_lone_write_and_its_wants_go_at_once(scene):
    for _ in range(3):
        scene.write(HISTORY, b"edge")
        assert scene.step([WANTS], wants_can_wait=True) == (0, {HISTORY: [b"edge"]})
        scene.write(WANTS, b"want")
        assert scene.step() == (0, {WANTS: [b"want"]})
        scene.sleep(1)


def test_small_writes_that_keep_coming_share_steps_and_keep_their_order(scene):
    sent = [b"%d" % number for number in range(100)]
    for number, value in enumerate(sent):
        scene.write(HISTORY, value, number * STEP_S)
    steps = []
    while sum(map(len, steps)) < len(sent):
        steps.append(scene.step()[1][HISTORY])
    assert [value for step in steps for value in step] == sent and len(steps) < len(sent) / 2


def test_writes_that_are_worth_a_step_do_not_wait(scene):
    for _ in range(5):
        scene.write(HISTORY, bytes(WORTH_A_STEP_BYTES))
        assert scene.step()[0] == 0


def test_a_long_step_is_followed_by_no_long_pause(scene):
    for _ in range(5):
        scene.write(HISTORY, b"edge")
        assert scene.step([WANTS], step_s=2)[0] <= LONGEST_PAUSE_S + 1e-9


def test_a_step_waits_for_the_wants_of_the_last_but_not_for_long(scene):
    large = bytes(WORTH_A_STEP_BYTES)
    scene.write(HISTORY, large)
    scene.step([WANTS])
    scene.write(HISTORY, large)
    scene.write(WANTS, b"want", STEP_S / 4)
    assert scene.step([WANTS]) == (pytest.approx(STEP_S / 4), {HISTORY: [large], WANTS: [b"want"]})
    scene.write(HISTORY, large)
    waited_s, taken = scene.step()
    assert 0 < waited_s < STEP_S and taken == {HISTORY: [large]}


@pytest.mark.parametrize("can_wait", [True, False])
def test_wants_that_can_wait_share_the_step_of_a_write_that_is_due(scene, can_wait):
    for number in range(3):
        scene.write(HISTORY, b"edge", number * 4 * STEP_S)
    scene.step()
    scene.step([WANTS], wants_can_wait=can_wait)
    scene.write(WANTS, b"want")
    assert scene.step([WANTS], wants_can_wait=can_wait)[1].keys() == (
        {WANTS, HISTORY} if can_wait else {WANTS}
    )
    scene.write(WANTS, b"last")
    waited_s, taken = scene.step()
    assert waited_s <= LONGEST_PAUSE_S + 1e-9 and taken[WANTS] == [b"last"]


def test_a_full_step_waits_for_nothing(scene):
    for _ in range(5):
        scene.write(HISTORY, b"edge")
        assert scene.step([WANTS], max_bytes=4) == (0, {HISTORY: [b"edge"]})


def test_what_was_read_before_a_gap_is_taken_before_the_gap_is_reported(scene):
    scene.write(HISTORY, b"first")
    scene.step()
    scene.write(HISTORY, b"second")

    def sleep(_):
        scene.write(WANTS, b"lost")
        scene.log.trim(WANTS, 1)

    scene.pacer._sleep = sleep
    assert scene.step()[1] == {HISTORY: [b"second"]}
    with pytest.raises(Trimmed):
        scene.step()

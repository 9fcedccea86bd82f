from types import SimpleNamespace

from helios.clock import SteadyClock

SECOND, DAY = 10**6, 86_400 * 10**6


def test_it_follows_small_corrections_and_sleep_but_not_a_jump():
    machine = SimpleNamespace(elapsed=5, wrong=0)
    clock = SteadyClock(lambda: 100 * DAY + machine.elapsed + machine.wrong, lambda: machine.elapsed)
    for _ in range(10):
        machine.wrong += 9 * SECOND
        machine.elapsed += DAY
        assert (clock.now_us(), clock.problem()) == (100 * DAY + machine.elapsed + machine.wrong, None)
    right = clock.now_us()
    machine.wrong += 11 * SECOND
    machine.elapsed += 7
    assert clock.now_us() == right + 7 and "jumped 11 s ahead" in clock.problem()
    machine.wrong -= 11 * SECOND
    assert (clock.now_us(), clock.problem()) == (right + 7, None)

"""Timing for the benchmarks: rivals take turns, so that a noisy moment hits them alike."""

import statistics
import time


def timed(function, *arguments, **options):
    """The CPU seconds of one call, of all threads; and its result."""
    started = time.process_time()
    result = function(*arguments, **options)
    return time.process_time() - started, result


def race(contenders, rounds=5, clock=time.perf_counter):
    """Return each function's median seconds per call, after one call to warm up."""
    times = {name: [] for name in contenders}
    for _ in range(rounds + 1):
        for name, function in contenders.items():
            started = clock()
            function()
            times[name].append(clock() - started)
    return {name: statistics.median(values[1:]) for name, values in times.items()}


def repeated(function, count):
    def run():
        for _ in range(count):
            function()

    return run

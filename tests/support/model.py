"""Compares an export with a byte array under seeded random requests on several connections."""

import random
from concurrent.futures import ThreadPoolExecutor

import nbd


def exercise(handle, model, start, end, seed, steps):
    """Works within [start, end), which no other connection touches."""
    rng = random.Random(seed)
    for step in range(steps):
        length = rng.randint(1, min(rng.choice([16, 300, 5000, 70000]), end - start))
        offset = rng.choice([start, end - length, *[rng.randint(start, end - length)] * 4])
        flags = nbd.CMD_FLAG_FUA if rng.random() < 0.05 else 0
        action = rng.random()
        if action < 0.45:
            found = handle.pread(length, offset)
            assert found == model[offset:offset + length], f"seed {seed}, step {step}"
        elif action < 0.87:
            model[offset:offset + length] = data = rng.randbytes(length)
            handle.pwrite(data, offset, flags)
        elif action < 0.95 and handle.can_zero():
            model[offset:offset + length] = bytes(length)
            handle.zero(length, offset, flags | rng.choice([0, nbd.CMD_FLAG_NO_HOLE]))
        elif action < 0.98 and handle.can_cache():
            handle.cache(length, offset)
        else:
            handle.flush()


def read_all(handle, size):
    return b"".join(handle.pread(min(1 << 20, size - at), at) for at in range(0, size, 1 << 20))


def check_model(handles, seed=1, steps=150, limit=1 << 20):
    """Returns what the first `limit` bytes hold afterwards, flushed.

    The connections' shares meet inside blocks, so partial writes of one block race, and they are
    dealt again each round, so every connection must see the others' writes.
    """
    size = min(handles[0].get_size(), limit)
    model = bytearray(read_all(handles[0], size))
    rng = random.Random(seed)
    for _ in range(3):
        cuts = [0, *sorted(rng.sample(range(1, size), len(handles) - 1)), size]
        rng.shuffle(handles := list(handles))
        with ThreadPoolExecutor(len(handles)) as pool:
            jobs = [pool.submit(exercise, handle, model, start, end, rng.random(), steps // 3)
                    for handle, start, end in zip(handles, cuts, cuts[1:])]
        for job in jobs:
            job.result()
    assert read_all(handles[0], size) == model
    handles[-1].flush()
    return bytes(model)

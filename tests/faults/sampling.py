"""Chooses between a seeded sample of a sweep and, with JBOD_LONG=1, all of it."""

import os
import random

LONG = os.environ.get("JBOD_LONG") == "1"


def sample(cases, count, seed):
    cases = list(cases)
    chosen = cases if LONG else random.Random(seed).sample(cases, min(count, len(cases)))
    print(f"{seed}: {len(chosen)} of {len(cases)} cases")
    return chosen

"""Which tests meet which data."""

import os
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, product

from yardstick import real, tidy
from yardstick.cases import FAMILIES

SCALES = ["levels", "logs"]
# The whole grid takes days. By default a main test meets each of these samples once, on
# a scale and with a recipe that rotate, and an option meets one sample of each kind.
SMALL = [("grunfeld", 11), ("empluk", 15)]
MEDIUM = [("wages", 50), ("empluk", 50), ("nlswork", 50), ("rand", 50), ("births", 50)]
LARGE = [
    ("empluk", 140),
    ("wages", 200),
    ("rand", 200),
    ("nlswork", 200),
    ("births", 200),
]
WHOLE = {
    ("wages", 545): [
        "Portmanteau",
        "Inoue-Solon",
        "Slope homogeneity",
        "CD",
        "Covariance",
    ],
    ("nlswork", 4699): ["Wooldridge", "Cross-section"],
    ("rand", 5912): ["Group effects", "Wald"],
    ("births", 12360): ["Portmanteau", "Hausman"],
}


@dataclass
class Job:
    """Tests that see the same data sets."""

    data: str
    n_groups: int
    errors: str
    generator: object = field(repr=False)
    tests: dict = field(default_factory=dict)
    is_null: bool = True


def draw_real(rng, sample, scale, recipe, options):
    return real.real_panel(*sample, scale).draw(rng, recipe, **dict(options))


def every_sample():
    for name, source in real.SOURCES.items():
        sizes = {min(size, source.n_groups) for size in (15, 50, 200, source.n_groups)}
        yield from ((name, size) for size in sorted(sizes))


def real_cells(family, position, name, everything):
    """The samples, scales and recipes for one test of a family."""

    def suit(samples):
        return [
            (source, size)
            for source, size in samples
            if source in (family.sources or real.SOURCES)
            and size >= family.least_groups
            and (source not in real.SHARED or "SKTESTS_DATA" in os.environ)
        ]

    if everything:
        return list(product(suit(every_sample()), SCALES, family.recipes))
    kinds = [kind for kind in map(suit, (SMALL, MEDIUM, LARGE)) if kind]
    if position >= family.n_main:
        kinds = [[kind[position % len(kind)]] for kind in kinds]
    whole = suit(sample for sample, names in WHOLE.items() if name in names)
    order = [*SMALL, *MEDIUM, *LARGE, *WHOLE]
    return [
        (
            sample,
            SCALES[(j + len(family.recipes) + len(family.options)) % 2],
            family.recipes[(j + j // 2) % len(family.recipes)],
        )
        for sample in chain(*kinds, whole)
        for j in [order.index(sample)]
    ]


def real_jobs(everything):
    jobs = {}
    for family in FAMILIES.values():
        options = tuple(family.options.items())
        for position, (name, test) in enumerate(family.tests.items()):
            for sample, scale, recipe in real_cells(family, position, name, everything):
                draw = partial(
                    draw_real,
                    sample=sample,
                    scale=scale,
                    recipe=recipe,
                    options=options,
                )
                job = Job(f"{sample[0]}, {scale}", sample[1], recipe, draw)
                jobs.setdefault((sample, scale, recipe, options), job).tests[name] = (
                    test
                )
    return list(jobs.values())


def tidy_jobs(everything):
    for study in tidy.STUDIES.values():
        data, n_groups = "tidy, {} x {}".format(*study.shape), study.shape[0]
        panel = partial(tidy.panel, shape=study.shape, **study.null)
        for errors in study.errors:
            if everything or errors in ("normal", "heteroskedastic", tidy.SCALED):
                yield Job(
                    data, n_groups, errors, partial(panel, errors=errors), study.tests
                )
        broken = partial(panel, errors="normal", **study.alternative)
        yield Job(data, n_groups, "normal", broken, study.tests, is_null=False)


def all_jobs(everything=False):
    return [*real_jobs(everything), *tidy_jobs(everything)]

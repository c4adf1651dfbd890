"""Laws that are composed at random from the shapes of many fields, and random reaction networks.

A composed term is a monomial times a shape, which is written out here as plain text. None of this
shares code with the grammar that has to find them.
"""

import itertools

import numpy as np

from benchmarks.corpus.laws import Generator, Law, around

# In p and q, two different states, or t. Each has the typical values of its constants.
SHAPES: list[tuple[str, dict[str, float]]] = [
    ("1/(a+{p})", {"a": 1}),
    ("1/(a+{p}^2)", {"a": 1.5}),
    ("1/(a+{p}+b*{p}^2)", {"a": 0.7, "b": 0.7}),
    ("1/(1+a*{p}+b*{q})", {"a": 1, "b": 0.8}),
    ("1/({p}+a*{q})", {"a": 1}),
    ("1/(1+({p}/a)^b)", {"a": 1.5, "b": 3.5}),
    ("1/(1+exp(a*({p}-b)))", {"a": 3, "b": 1.5}),
    ("exp(-a*{p})", {"a": 1}),
    ("exp(-a/{p})", {"a": 1.5}),
    ("exp(-a*{p}^2)", {"a": 0.4}),
    ("exp(-a*{p}*{q})", {"a": 0.4}),
    ("sqrt({p})", {}),
    ("sqrt(a+{p}^2)", {"a": 1}),
    ("sqrt({p}^2+{q}^2)", {}),
    ("{p}^a", {"a": 0.6}),
    ("log(a+{p})", {"a": 0.7}),
    ("tanh(a*{p})", {"a": 0.9}),
    ("sin(a*{p})", {"a": 1.3}),
    ("cos({p}-{q})", {}),
    ("abs({p}-{q})", {}),
    ("abs({p}-a)", {"a": 1.5}),
    ("exp(-a*t)", {"a": 0.3}),
    ("cos(a*t)", {"a": 1.5}),
]


def composition(rng: Generator) -> Law:
    """One to three states that feed and drain each other, with one composed process among them."""
    states = list("xyz"[: rng.choice([1, 2, 2, 2, 3])])
    shapes = [each for each in SHAPES if len(states) > 1 or "{q}" not in each[0]]
    shape, typical = shapes[rng.integers(len(shapes))]
    roles = dict(zip("pq", rng.permutation(states).tolist()))
    loser, *others = rng.permutation(states).tolist()
    factors = [loser, *[rng.choice(states)] * (rng.random() < 0.3)] if rng.random() < 0.8 else []
    term = "*".join([*sorted(factors), shape.format(**roles)]).replace("*1/", "/")
    rate = around(rng, 1.2)
    equations: dict[str, dict[str, float]] = {}
    for name in states:
        source = rng.choice(["1", name, *(each for each in states if each != name)])
        sink = f"{name}^2" if source == name else name
        equations[name] = {str(source): around(rng, 0.8), sink: -around(rng, 0.4)}
    if rng.random() < 0.5:  # the process is the only way out
        equations[loser].popitem()
    equations[loser][term] = -rate if factors else rate
    if others and rng.random() < 0.6:
        equations[others[0]][term] = rate * (1 if rng.random() < 0.5 else around(rng, 0.5))
    parameters = {name: around(rng, value, 1.5) for name, value in typical.items()}
    return Law(
        equations, [(0.1, 4)] * len(states), 8, parameters, positive=True, fewest=60, largest=12
    )


def network(rng: Generator) -> Law:
    """Three to five species, with as many reactions of first or second order."""
    species = list("abcde"[: rng.integers(3, 6)])
    sides = [
        *itertools.combinations(species, 1),
        *itertools.combinations_with_replacement(species, 2),
    ]
    odds = np.array([2.0 if len(each) == 1 else 1.0 for each in sides])
    while True:
        equations: dict[str, dict[str, float]] = {name: {} for name in species}
        for index in rng.choice(len(sides), len(species), replace=False, p=odds / odds.sum()):
            reactants, rate = sides[index], around(rng, 0.6)
            rest = [name for name in species if name not in reactants]
            products = rng.choice(rest, rng.choice([0, 1, 2], p=[0.1, 0.7, 0.2]))
            term = (
                f"{reactants[0]}^2" if len(set(reactants)) < len(reactants) else "*".join(reactants)
            )
            for name, change in [
                *((each, -1) for each in reactants),
                *((each, 1) for each in products),
            ]:
                equations[name][term] = equations[name].get(term, 0) + change * rate
        if all(equations.values()):
            return Law(equations, [(0.2, 2)] * len(species), 5, positive=True)

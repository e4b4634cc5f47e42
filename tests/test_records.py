"""Every record is frozen, compares by value and stays so through pickle and deepcopy."""

import copy
import pickle

import attrs
import numpy as np
import pytest

import blm_fn as blm
from blm_fn import dlm, gp
from tests import samples

RECORDS = samples.storable() | samples.others()


def arrays_in(value):
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, tuple):
        for item in value:
            yield from arrays_in(item)
    elif attrs.has(type(value)):
        public = [
            getattr(value, name)
            for name in ("precision", "dispersion", "W")
            if hasattr(value, name)
        ]
        yield from arrays_in((*vars(value).values(), *public))


@pytest.mark.parametrize(
    "clone", [lambda r: r, copy.deepcopy, lambda r: pickle.loads(pickle.dumps(r))]
)
@pytest.mark.parametrize("name", RECORDS)
def test_a_record_is_a_frozen_value(name, clone):
    record = clone(RECORDS[name])
    assert record == RECORDS[name]
    assert hash(record) == hash(RECORDS[name])
    assert all(record != other for key, other in RECORDS.items() if key != name)
    assert not any(array.flags.writeable for array in arrays_in(record))
    assert len(repr(record)) < 500
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        record.anything = 1


@pytest.mark.parametrize(
    "build",
    [
        lambda a: blm.NormalGammaPrior(a[0], a, 1, 1),
        blm.noise.Dense,
        lambda a: blm.noise.Weights(a[0]),
        lambda a: blm.noise.LowRank(a[0], a),
        lambda a: blm.distributions.StudentT(a, a, a),
        lambda a: blm.distributions.MultivariateNormal(a[0], a),
        lambda a: gp.update(gp.Prior(gp.Matern(a[0])), a, a[0], a),
        lambda a: dlm.filter(dlm.regression(2, W=a), blm.NormalPrior(a[0], a, 1), a[0], a),
    ],
)
def test_a_record_shares_no_memory_with_its_arguments(build):
    argument = np.eye(2) + 1
    record = build(argument)
    assert argument.flags.writeable
    assert not any(np.shares_memory(array, argument) for array in arrays_in(record))


def test_evolve_checks_and_rebuilds_a_prior():
    prior = attrs.evolve(RECORDS["prior"], precision=4)
    assert prior == blm.NormalGammaPrior([1, 0], 4, 2, 3, names=samples.NAMES)
    with pytest.raises(blm.InputError):
        attrs.evolve(prior, beta=-1)

import json
import os
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

import blm_fn as blm
from blm_fn import gp, selection, storage
from blm_fn.storage import codecs
from tests import samples
from tests.helpers import close

RECORDS = samples.storable()
TEXT = blm.dumps(RECORDS["posterior"])
FILES = sorted(Path(__file__).parent.glob("version_*/*.json"))


def resigned(document):
    """What a determined editor could make: any content, with a valid checksum."""
    document = json.loads(json.dumps(document), parse_int=float)
    return json.dumps(document | {"sha256": storage._checksum(document["record"])})


@pytest.mark.parametrize("name", RECORDS)
def test_a_loaded_record_equals_the_saved_one(name, tmp_path):
    blm.save(RECORDS[name], tmp_path / "record.json")
    assert blm.load(tmp_path / "record.json") == RECORDS[name]
    assert os.listdir(tmp_path) == ["record.json"]


def test_a_resumed_stream_has_the_bits_of_an_unbroken_one(rng):
    X, y, prior = (
        rng.normal(size=(60, 3)),
        rng.normal(size=60),
        blm.NormalGammaPrior([0, 0, 0], 1, 1, 1),
    )
    unbroken = resumed = prior
    for step in [
        lambda b: blm.update(b, X[:20], y[:20]),
        lambda b: blm.update(b, X[20], y[20]),
        lambda b: blm.downdate(b, X[:2], y[:2]),
        lambda b: blm.downdate(b, X[2], y[2]),
        lambda b: blm.forget(b, 0.9, toward=prior),
        lambda b: blm.update(b, X[21:], y[21:], noise=blm.noise.AR1(0.4)),
        lambda b: blm.dlm.step(blm.dlm.regression(3, W=0.1), b, y[0], X[0]),
    ]:
        unbroken, resumed = step(unbroken), step(blm.loads(blm.dumps(resumed)))
        assert resumed == unbroken
    assert blm.evidence(resumed) == blm.evidence(unbroken)


def formula_fingerprint(record):
    from tests.extra.shops import new_rows, sales  # which need the formula extra

    rows = new_rows()[:2]
    if isinstance(record, blm.formula.Design):
        return [*blm.formula.encode(record, rows).to_numpy().ravel(), *record.y]
    numbers = [*blm.formula.latent(record, rows).ppf(0.9), *record.coefficients.values[:, 1]]
    if "scale(price)" in record.formula:  # the samples that are exact
        later = blm.formula.update(record, sales(2), missing="drop")
        numbers += list(later.coefficients.values[:, 0])
    return [*numbers, record.r_squared, *blm.formula.means(record, "price").values[0]]


def fingerprint(record):
    """Numbers that depend on all that a record means."""
    if type(record).__name__ in ("Fit", "Design"):
        return formula_fingerprint(record)
    if type(record).__name__ == "Robust":
        return blm.marginal(record).ppf(0.9).tolist()
    if isinstance(record, blm.Belief):
        later = blm.update(record, samples.X, samples.Y)
        return [
            *blm.predictive(later, samples.X).interval(0.9)[1],
            blm.evidence(later, allow_improper=True),
        ]
    if isinstance(record, blm.Average):
        quantiles = [law.ppf(0.3) for law in record.parameters.values()]
        return [
            *blm.marginal(record.trend).ppf(0.9),
            blm.evidence(record, allow_improper=True),
            *quantiles,
        ]
    if isinstance(record, blm.mixed.Posterior) and record.prior.effects[0].group == "day":
        rows = {"day": [datetime(2021, 3, 27, 23, tzinfo=UTC)], "wait": [timedelta(hours=1)]}
        return blm.mixed.latent(record, rows).ppf(0.9).tolist()
    if isinstance(record, blm.mixed.Posterior) and record.prior.noise:
        rows = {"g": ["b"], "h": [2**60 + 1], "t": [12]}
        return blm.mixed.predictive(record, rows, [1, 0]).ppf(0.9).tolist()
    if isinstance(record, blm.mixed.Posterior):
        return (
            blm.mixed.latent(record, {"g": ["b"], "h": [2**60 + 1], "t": [1]}, [1, 0])
            .ppf(0.9)
            .tolist()
        )
    if isinstance(record, blm.dlm.Run):
        return record.states.ppf(0.9)[-1].tolist()
    if hasattr(record, "noise"):
        return [*record.prior.precision.ravel(), record.noise.rho]
    if isinstance(record, blm.Stack):
        return [number for member in record for number in fingerprint(member)]
    if isinstance(record, blm.SufficientStatistics):
        return fingerprint(blm.absorb(blm.reference_prior(2), record))
    if isinstance(record, gp.Posterior):
        return (
            gp.predictive(record, {"north": [1.0], "east": [2.5]}, [1, 0]).interval(0.9)[1].tolist()
        )
    if isinstance(record, selection.Result):
        return [*record.inclusion, *record.std, *selection.predictive(record, samples.X).ppf(0.9)]
    if isinstance(record, blm.dlm.Model):
        run = blm.dlm.filter(
            record, blm.NormalPrior(np.zeros(7), 1, 1), samples.Y, {"price": samples.T}
        )
        return run.one_step.ppf(0.9).tolist()
    return None


@pytest.mark.filterwarnings("ignore:The fit had a")
@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_sample_files_still_open_and_mean_the_same(path):
    """These files are a promise: never regenerate them."""
    record, name = blm.load(path), path.stem
    expected = json.loads(Path(f"{path.parent}_answers.json").read_text())[name]
    if expected is None:
        assert record == RECORDS[name]
    else:
        close(fingerprint(record), expected)


def test_every_type_has_a_sample_file():
    text = "".join(path.read_text() for path in FILES)
    assert [name for name in codecs.CODECS if f'"type": "{name}"' not in text] == []


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_a_resaved_file_opens(encoding, tmp_path):
    pretty = json.dumps(json.loads(TEXT), indent=2, sort_keys=True).replace("\n", "\r\n")
    (tmp_path / "file").write_bytes(pretty.encode(encoding))
    assert blm.load(tmp_path / "file") == blm.loads("\ufeff" + TEXT) == RECORDS["posterior"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT[:-20], "truncated"),
        ("", "truncated"),
        (b"\x80\x04\x95pickle", "not complete JSON"),
        (TEXT.replace('"n": 12', '"n": 13'), "edited"),
        (TEXT.replace('"n": 12', '"n": 1, "n": 12'), "repeats a key"),
        (TEXT.replace('"version": 4', '"version": 5'), "newer"),
        ("[" * 10**6, "nested"),
        ('{"a": 1}', "not a saved record"),
        (
            resigned(json.loads(TEXT) | {"record": {"type": "os.system"}}),
            "unknown type 'os.system'",
        ),
    ],
    ids=range(9),
)
def test_a_bad_file_names_the_cause(text, message):
    with pytest.raises(blm.InputError, match=message):
        blm.loads(text)


def edits(node):
    """Copies of a JSON tree with one field removed or replaced."""
    keys = (
        node
        if isinstance(node, dict)
        else range(min(len(node), 1))
        if isinstance(node, list)
        else ()
    )
    for key in keys:
        for value in (None, "text", -1, 1e308, float("nan"), [], [[1]], {}, *edits(node[key])):
            changed = node.copy()
            changed[key] = value
            yield changed
        changed = node.copy()
        del changed[key]
        yield changed


@pytest.mark.slow
@pytest.mark.parametrize("name", RECORDS)
def test_any_edit_under_a_valid_checksum_loads_or_is_refused(name):
    document, refused = json.loads(blm.dumps(RECORDS[name])), 0
    for record in edits(document["record"]):
        try:
            blm.loads(resigned(document | {"record": record}))
        except blm.BlmError:
            refused += 1
    assert refused >= 9


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "large").open("wb") as file:
        file.truncate(2**33)
    with pytest.raises(blm.InputError, match="too large"):
        blm.load(tmp_path / "large")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    blm.save(RECORDS["prior"], path := tmp_path / "record.json")
    with pytest.raises(blm.InputError, match="function cannot be saved"):
        blm.save(gp.Prior(gp.Matern(1) + gp.Custom(np.cos)), path)
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        blm.save(RECORDS["posterior"], path)
    assert blm.load(path) == RECORDS["prior"]
    assert os.listdir(tmp_path) == ["record.json"]

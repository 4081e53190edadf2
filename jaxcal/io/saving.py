"""Saving a calibration as versioned JSON, and loading it again without refitting."""

import hashlib
import json
import os
import pathlib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxcal
from jaxcal.base import validate
from jaxcal.base.errors import InputError
from jaxcal.base.files import write_atomically
from jaxcal.base.tracing import possibly
from jaxcal.base.types import Path, Values
from jaxcal.calibration.result import Fit
from jaxcal.io import strict_json
from jaxcal.io.names import Names, as_keywords, names_of
from jaxcal.io.read import Table
from jaxcal.io.saved import curves, multivariate
from jaxcal.io.saved.covariances import UsersCovariance
from jaxcal.io.saved.fields import Damaged, Fields
from jaxcal.io.saved.models import UsersModel, WrongModel
from jaxcal.multivariate.kinds import MultivariateFit
from jaxcal.runtime.devices import entry_point

FORMAT = "jaxcal calibration"
VERSION = 5  # the newest. A file has the oldest version that can hold it


class Saved(NamedTuple):
    fit: Fit | MultivariateFit
    names: Names
    reference: np.ndarray | None  # of a multivariate training set


@entry_point
def save(
    fit: Fit | MultivariateFit,
    path: Path,
    *,
    table: Table | None = None,
    reading: Values | None = None,
    reference: Values | None = None,
    **names: str | Iterable[object] | None,
) -> None:
    """Write a fit, its inputs and all that prediction needs to a JSON file, which is replaced whole or not at all.

    Args:
        fit: the result of ``fit``, ``fit_implicit`` or a fit in ``jaxcal.multivariate``.
        path: the file to write.
        table: the ``Table`` that was fitted, for its names, units, labels and description.
        reading: the training readings of a multivariate fit, which does not hold them itself.
        reference: their reference values.
        **names: ``x_name``, ``y_name``, ``x_unit``, ``y_unit``, ``labels`` and ``description``, in place of the
            table's. A multivariate fit has ``x_columns`` and ``y_columns`` instead of the first four, and one of
            several predictors has ``x_columns`` instead of x's two.

    Example:
        >>> jc.save(jc.fit([1, 2, 3], jc.Readings([2.0, 4.1, 5.9], u=0.1)), "cal.json", y_unit="kPa")
        >>> jc.load("cal.json").params.round(2).tolist()
        [0.1, 1.95]
    """
    if type(fit) not in (Fit, *multivariate.KINDS):
        raise InputError(f"save takes a fit and then a path, and {type(fit).__name__} is not a fit")
    if np.ndim(fit.status) or possibly(fit.status):
        raise InputError("only one successful fit can be saved, and this one is traced, a batch, or has failed")
    if not isinstance(fit, Fit):
        body = multivariate.write(fit, reading, reference)
    elif reading is None and reference is None:
        body = curves.write(fit)
    else:
        raise InputError("reading and reference are for a multivariate fit: this one holds its own readings")
    versions = {"jaxcal": jaxcal.__version__, "jax": jax.__version__, "numpy": np.__version__}
    work = {"passes": int(fit.passes), "restarts": int(fit.restarts)} if isinstance(fit, Fit) else {}
    head = {"format": FORMAT, "version": body["version"], "written_by": versions | work, "kind": body["kind"]}
    content = strict_json.plain(head | {"names": as_keywords(fit, names_of(fit, table, **names))} | body)
    text = strict_json.dumps(content | {"checksum": checksum(content)})
    write_atomically(os.path.expanduser(path), f"{text}\n".encode())


@entry_point
def load(path: Path, model: UsersModel = None, *, cov: UsersCovariance = None) -> Any:
    """The fit that ``save`` wrote. It predicts as the original did; nothing is refitted, and no code is run.

    Args:
        path: the file to read.
        model: the Python function or constraint, if the fit had one. It is checked against saved values.
        cov: likewise the Python function of a ``Covariance``. For several, give a dict such as ``{"x": f, "y": g}``.

    Returns:
        A ``Fit``, or a fit of ``jaxcal.multivariate``.

    Raises:
        InputError: the file is missing, damaged or from a newer jaxcal, or a function is not the one that was fitted.
    """
    return load_with_names(path, model, cov).fit


def checksum(content: Mapping[str, object]) -> str:
    """A digest of all other fields that does not depend on their order, on white space, or on 1.0 being written 1."""
    fields = json.dumps({key: value for key, value in content.items() if key != "checksum"})
    canonical = json.dumps(json.loads(fields, parse_int=float), sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(canonical.encode()).hexdigest()


def load_with_names(path: Path, model: UsersModel = None, cov: UsersCovariance = None) -> Saved:
    validate.require_float64()
    name = os.fspath(path)
    content = _parse(name)
    try:
        fit: Fit | MultivariateFit
        fields = Fields(content)
        fields.count("version")
        if fields.text("checksum") != checksum(content):
            raise Damaged("its content does not match its checksum, so it was changed after it was saved")
        if fields.text("kind", "curve", "implicit", *multivariate.KINDS.values()) in ("curve", "implicit"):
            fit, reference = curves.read(fields, model, cov), None
        elif model is None and cov is None:
            fit, reference = multivariate.read(fields)
        else:
            raise WrongModel("it is multivariate, and has no model or covariance function: leave model out, and cov")
        stored = fields.part("names")
        return Saved(fit, names_of(fit, **{key: stored.raw(key) for key in as_keywords(fit, Names())}), reference)
    except WrongModel as error:
        raise type(error)(f"{name}: {error}") from None
    except (Damaged, InputError) as error:
        raise InputError(f"{name} is damaged: {error}. Restore it from a copy, or fit again") from None


def _parse(name: str) -> dict[str, object]:
    try:
        raw = pathlib.Path(name).expanduser().read_bytes()
    except FileNotFoundError:
        raise InputError(f"{name} does not exist. Check the name and the folder") from None
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error.strerror}") from None
    try:
        content = json.loads(raw, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        if raw.lstrip()[:1] in (b"{", b""):
            problem = f"it is cut short, or is not valid JSON ({error})"
            raise InputError(f"{name} is damaged: {problem}. Restore it from a copy, or fit again") from None
        content = None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"{name} is not a saved calibration: make one with jaxcal.save, or jaxcal fit FILE --save")
    if type(content.get("version")) is int and content["version"] > VERSION:
        raise InputError(
            f"{name} is from a newer jaxcal: it has format version {content['version']}, and jaxcal "
            f"{jaxcal.__version__} reads up to {VERSION}. Upgrade jaxcal"
        )
    return content


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError("a key is repeated")
    return found

"""UnbinnedLegendre in zfit's HS3 format: to_dict, to_json, zfit.hs3.dumps and their inverses."""

from dataclasses import astuple
from typing import Any, Literal

import numpy as np
import pydantic.v1 as pydantic
import zfit
from numpy.polynomial import legendre
from zfit.serialization import Serializer, SpaceRepr
from zfit.serialization.pdfrepr import BasePDFRepr

from ...errors import InputError
from ...model.windows import in_coordinate, to_unit_interval
from ..evaluation import number
from .series import StoredFactor

# In version 1 the modes of lmax="auto" were not in the exponent, and version 2 had no shape.
VERSION = 3


def _fields(pdf: Any) -> dict[str, Any]:
    coordinate = pdf._series.background.coordinate
    if callable(coordinate):
        raise InputError("A coordinate that is a function cannot be written as HS3. Use zfit.dill.")
    automatic: list[float] | None = [] if pdf._chooses else None
    if stored := pdf._series.stored:
        automatic = [*astuple(stored)[:-1], *stored.exponent]
    return {
        "x": pdf.space,
        "name": pdf.name,
        "extended": True if pdf._own_yield else pdf.get_yield() if pdf.is_extended else False,
        "norm": pdf._norm,
        "degrees": list(pdf.coefficients),
        "coeffs": list(pdf.coefficients.values()),
        "link": pdf.link,
        "coordinate": coordinate,
        "automatic": automatic,
        "shapes": [pdf._shape] if pdf._floating_shape else None,
    }


def _stored_factor(numbers: list[float]) -> StoredFactor:
    logarithmic, kept, lmax, floor, ended, blind, *exponent = numbers
    return StoredFactor(
        bool(logarithmic), int(kept), int(lmax), floor, bool(ended), bool(blind), tuple(exponent)
    )


def _move_into_exponent(pdf: Any, coordinate: str | None) -> None:
    """Before its first fit, version 1's lmax="auto" was a plain series. Give the exponent its density."""
    low, high = pdf._series.ends
    masses = np.linspace(low, high, 2001)
    old_unit = to_unit_interval(in_coordinate(coordinate, masses))
    new_unit = to_unit_interval(in_coordinate(pdf._series.background.coordinate, masses))
    series = legendre.legval(old_unit, list(map(number, pdf.coefficients.values())))
    density = np.maximum(series, 1e-6 * series.max()) * np.gradient(
        old_unit, new_unit, edge_order=2
    )
    exponent = legendre.legfit(new_unit, np.log(density), len(pdf.coefficients) - 1)
    for mode, coefficient in pdf.coefficients.items():
        if isinstance(coefficient, zfit.Parameter):
            coefficient.set_value(exponent[mode])
            coefficient.stepsize = 0.01


def register(kind: type) -> None:
    class UnbinnedLegendreRepr(BasePDFRepr):
        _implementation = kind
        hs3_type: Literal["UnbinnedLegendre"] = pydantic.Field("UnbinnedLegendre", alias="type")
        version: int = VERSION
        x: SpaceRepr
        norm: SpaceRepr | None = None
        degrees: list[int]
        coeffs: "list[Serializer.types.ParamTypeDiscriminated]"
        link: str
        coordinate: str | None = None
        # Empty for lmax="auto", or the fields of a StoredFactor. None if lmax is a number.
        automatic: list[float] | None = None
        shapes: "list[Serializer.types.PDFTypeDiscriminated] | None" = None  # one, or none

        @pydantic.root_validator(pre=True)
        def convert_params(cls, values: Any) -> Any:
            return _fields(values._obj) if cls.orm_mode(values) else values

        def _to_orm(self, init: dict[str, Any]) -> Any:
            version = init.pop("version")
            if version > VERSION:
                raise InputError(
                    "This UnbinnedLegendre was written by a later release. Upgrade to read it."
                )
            numbers = init.pop("automatic", None)
            (init["shape"],) = init.pop("shapes", None) or [None]
            init["modes"] = dict(zip(init.pop("degrees"), init.pop("coeffs"), strict=True))
            if numbers:
                init["lmax"] = _stored_factor(numbers)
                init["link"] = "linear"
                if init["lmax"].logarithmic:
                    init["coordinate"] = "log"
            elif numbers is not None:
                init["lmax"] = "auto"
            pdf = super()._to_orm(init)
            if version == 1 and numbers == []:
                _move_into_exponent(pdf, self.coordinate)
            return pdf

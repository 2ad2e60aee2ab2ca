"""UnbinnedLegendre in zfit's HS3 format: to_dict, to_json, zfit.hs3.dumps and their inverses."""

from typing import Any, Literal

import pydantic.v1 as pydantic
from zfit.serialization import Serializer, SpaceRepr
from zfit.serialization.pdfrepr import BasePDFRepr

from ..errors import InputError
from .series import Automatic

VERSION = 2  # version 1 has no soft modes


def _fields(pdf: Any) -> dict[str, Any]:
    coordinate, choice = pdf._series.background.coordinate, pdf._series.automatic
    if callable(coordinate):
        raise InputError("A coordinate that is a function cannot be written as HS3. Use zfit.dill.")
    return {
        "x": pdf.space,
        "name": pdf.name,
        "extended": True if pdf._own_yield else pdf.get_yield() if pdf.is_extended else False,
        "norm": pdf._norm,
        "degrees": list(pdf.coefficients),
        "coeffs": list(pdf.coefficients.values()),
        "link": pdf.link,
        "coordinate": coordinate,
        "automatic": ([*choice[:4], *choice[5:7], *choice.exponent] if choice else [])
        if pdf._chooses
        else None,
        "widths": list(choice.widths) if choice else [],
        "level": choice.level if choice else 0.0,
    }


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
        automatic: list[float] | None = (
            None  # the first fields of Automatic, with the exponent last
        )
        widths: list[float] = pydantic.Field(default_factory=list)
        level: float = 0.0

        @pydantic.root_validator(pre=True)
        def convert_params(cls, values: Any) -> Any:
            return _fields(values._obj) if cls.orm_mode(values) else values

        def _to_orm(self, init: dict[str, Any]) -> Any:
            if init.pop("version") > VERSION:
                raise InputError(
                    "This UnbinnedLegendre was written by a later release. Upgrade to read it."
                )
            numbers = init.pop("automatic", None)
            widths = init.pop("widths", ())
            level = init.pop("level", 0.0)
            init["modes"] = dict(zip(init.pop("degrees"), init.pop("coeffs"), strict=True))
            pdf = super()._to_orm(init | ({} if numbers is None else {"lmax": "auto"}))
            if numbers:
                logarithmic, kept, lmax, floor, ended, blind, *exponent = numbers
                pdf._adopt(
                    Automatic(
                        bool(logarithmic),
                        int(kept),
                        int(lmax),
                        floor,
                        tuple(exponent),
                        bool(ended),
                        bool(blind),
                        tuple(widths),
                        level,
                    )
                )
            return pdf

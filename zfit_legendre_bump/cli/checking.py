"""The steps of the commands check and validate."""

import click

from ..errors import InputError, checked_number
from ..studies.validating import validate
from . import steps
from .layout import MassSearch
from .settings import CheckSettings, ValidateSettings


def run_check(search: MassSearch[CheckSettings]) -> None:
    """Test the background model blind, and write the result and any plan."""
    settings = search.settings
    plan = settings.save_plan
    adapts = any(part.adapt for part in search.parts)
    if plan and not (adapts and plan.suffix.lower() == ".json"):
        raise InputError("--save-plan needs --adapt, and a name that ends in .json.")
    plans = [(plan, "--save-plan")] if plan else []
    steps.check_outputs(settings, search.input_paths(), further=plans)
    hunt, _ = search.build()
    masses = steps.chosen_masses(hunt, settings)
    result = hunt.check(
        masses, free_position=settings.free_position, workers=settings.workers, progress=True
    )
    steps.deliver_as_asked(result, settings)
    if plan:
        hunt.plan(masses, workers=settings.workers).save(plan)
        click.echo(f"Wrote {plan}")


def run_validation(search: MassSearch[ValidateSettings]) -> None:
    """Measure bias and coverage with pseudo-experiments, and write the result."""
    settings = search.settings
    if settings.coverage is not None:
        checked_number("coverage", settings.coverage, above=0.0, below=1.0)
    steps.check_outputs(settings, search.input_paths())
    hunt, _ = search.build()
    masses = steps.chosen_masses(hunt, settings)[:: settings.every]
    with steps.running(settings) as run:
        result = validate(
            hunt,
            masses,
            penalties=settings.penalties,
            cl=settings.cl,
            toys=settings.toys,
            repeat_choice=settings.repeat_choice,
            **run,
        )
    steps.deliver_as_asked(result, settings)
    if settings.coverage is not None:
        penalty = result.largest_penalty(settings.coverage)
        click.echo(
            f"The largest penalty that keeps a coverage of {settings.coverage:g} is {penalty:g}."
        )

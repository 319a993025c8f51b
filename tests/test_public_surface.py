"""What is public is supported for good. A line of surface.txt may be added or extended, and never removed."""

import dataclasses
import inspect
from pathlib import Path

import typer

import jaxdrift as jd
from jaxdrift.cli import app


def signature(thing):
    parameters = inspect.signature(thing).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def surface():
    for module in (jd, jd.studies, jd.plot, jd.testing, jd.services):
        for name in sorted(module.__all__):
            thing, label = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.ismodule(thing) or thing is jd.CalibrationWarning:
                yield label
                continue
            yield label + signature(thing)
            if thing in (jd.Detector, jd.Estimator, jd.Binning) or (
                inspect.isclass(thing) and not dataclasses.is_dataclass(thing)
            ):
                for member in sorted(vars(thing)):
                    if not member.startswith("_") and member not in getattr(thing, "_fields", ()):
                        value = getattr(thing, member)
                        yield f"{label}.{member}{signature(value) if callable(value) else ''}"
    for name, command in typer.main.get_command(app).commands.items():
        yield f"jaxdrift {name} " + " ".join(
            flag for p in command.params for flag in (*p.opts, *p.secondary_opts)
        )


def test_names_and_signatures_are_as_pinned():
    assert list(surface()) == (Path(__file__).parent / "surface.txt").read_text().splitlines()

"""The times, the tracer and the energy window in a header of Siemens's or of STIR's.

None of them is needed to read the counts. So one that cannot be read counts as not stated, and whatever needs it asks.
"""

from contextlib import suppress
from datetime import datetime

from jointrecon_torch.data.acquisition import Acquisition, isotope_of
from jointrecon_torch.data.refusals import Refusal
from jointrecon_torch.io.interfile.header import Header


def acquisition_of(header: Header) -> Acquisition:
    low, high = (
        positive(header, f"%energy window {end} level (keV) [1]", f"energy window {end} level [1]")
        for end in ("lower", "upper")
    )
    branching = positive(header, "isotope branching factor", "radionuclide branching factor [1]")
    resolution = positive(header, "energy resolution")
    return Acquisition(
        start=positive(header, "image relative start time (sec)", "image relative start time (sec) [1]") or 0.0,
        duration=positive(header, "image duration (sec)", "image duration (sec) [1]"),
        isotope=isotope_of(_text(header, "isotope name", "radionuclide name [1]")),
        half_life=positive(header, "isotope gamma halflife (sec)", "radionuclide halflife (sec) [1]"),
        branching=branching if branching and branching <= 1 else None,
        tracer=_text(header, "radiopharmaceutical") or None,
        dose=positive(header, "tracer activity at time of injection (Bq)"),
        began=_moment(header, "%study"),
        injected=_moment(header, "%tracer injection"),
        energy_window=(low, high) if low and high and low < 511 < high else None,
        energy_resolution=resolution if resolution and resolution < 1 else None,
        model=_text(header, "originating system") or None,
    ).completed()


def positive(header: Header, *keys: str) -> float | None:
    """The first of these numbers that is above 0. STIR writes −1 for one that it does not know."""
    for key in keys:
        with suppress(Refusal):
            if (value := header.number(key)) > 0:
                return value
    return None


def _text(header: Header, *keys: str) -> str:
    with suppress(Refusal):
        return next(filter(None, map(header.text, keys)), "")[:80]
    return ""


def _moment(header: Header, event: str) -> datetime | None:
    text = " ".join(_text(header, f"{event} {key}") for key in ("date (yyyy:mm:dd)", "time (hh:mm:ss GMT+00:00)"))
    with suppress(ValueError):
        # Siemens writes 1970 for a time that was not entered.
        return moment if (moment := datetime.strptime(text, "%Y:%m:%d %H:%M:%S")).year > 1970 else None
    return None

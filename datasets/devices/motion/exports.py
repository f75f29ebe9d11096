"""Which motion sensor wrote a table."""

from ...formats.text.table import Table
from . import metamotion, phyphox, xsens
from .sensor import Sensor

_VENDORS = (xsens, metamotion, phyphox)


def find_sensor(table: Table) -> Sensor:
    """The sensor whose signature the table has; one without a name if there is none."""
    return next(filter(None, (vendor.recognise(table) for vendor in _VENDORS)), Sensor())

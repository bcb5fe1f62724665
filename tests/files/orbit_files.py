"""Invented orbits, written in each kind of file."""

import csv
import io
import json
from pathlib import Path

from hstc_jax import files

SAMPLES = Path(__file__).parents[2] / "samples"
START = "2026-03-01T00:00:00Z"
FIRST = "1 90001U 26001A   26060.00000000  .00000000  00000-0  10000-4 0    01"
SECOND = "2 90001  53.0000 140.0000 0007000  80.0000  20.0000 14.89000000    04"
CLEAN = f"DEMO\n{FIRST}\n{SECOND}\n"
RECORD = {
    "OBJECT_NAME": "DEMO",
    "OBJECT_ID": "2026-001A",
    "EPOCH": "2026-03-01T00:00:00.000000",
    "MEAN_MOTION": 14.89,
    "ECCENTRICITY": 0.0007,
    "INCLINATION": 53,
    "RA_OF_ASC_NODE": 140,
    "ARG_OF_PERICENTER": 80,
    "MEAN_ANOMALY": 20,
    "EPHEMERIS_TYPE": 0,
    "CLASSIFICATION_TYPE": "U",
    "NORAD_CAT_ID": 90001,
    "ELEMENT_SET_NO": 999,
    "REV_AT_EPOCH": 0,
    "BSTAR": 1e-5,
    "MEAN_MOTION_DOT": 0,
    "MEAN_MOTION_DDOT": 0,
}


def summed(line):
    return line[:68] + str(sum(int(x) if x.isdigit() else x == "-" for x in line[:68]) % 10)


def edited(old, new, text=CLEAN):
    """With the checksums made right again."""
    lines = text.replace(old, new).splitlines()
    return "".join(f"{summed(x) if len(x) == 69 else x}\n" for x in lines)


def three_lines(
    name,
    number,
    *,
    tilt=53.0,
    node=140.0,
    eccentricity=0.0007,
    perigee=80.0,
    anomaly=20.0,
    turns=14.89,
    drag=" 10000-4",
    epoch="26060.00000000",
):
    first = f"1 {number:05}U 26001A   {epoch}  .00000000  00000-0 {drag} 0    0"
    angles = f"{tilt:8.4f} {node:8.4f} {eccentricity * 1e7:07.0f} {perigee:8.4f} {anomaly:8.4f}"
    return f"{name}\n{summed(first)}\n{summed(f'2 {number:05} {angles} {turns:11.8f}    0')}\n"


def as_csv(*records, **dialect):
    text = io.StringIO()
    writer = csv.DictWriter(text, records[0], **dialect)
    writer.writeheader()
    writer.writerows(records)
    return text.getvalue()


def as_json(*records, **options):
    return json.dumps(records, **options)


def read(data, **options):
    Path("orbits").write_bytes(data.encode() if isinstance(data, str) else data)
    return files.read_orbits("orbits", **options)


def followed(data, latitude=39.98, longitude=116.35, **options):
    return files.follow(read(data), latitude, longitude, **{"start": START} | options)

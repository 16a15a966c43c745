"""Time and peak memory of `verl-pepo prepare` on N/10 and N pictured rows. Needs 200 kB of temporary disk per row."""

import argparse
import os
import subprocess
import sys
import time
import zipfile
from concurrent.futures import ProcessPoolExecutor
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from PIL import Image, ImageDraw

DISTINCT_PICTURES = 250  # more than a row group of the output holds, so that Parquet cannot share them
SOURCE_GROUP_ROWS = 2000


def picture(number: int) -> bytes:
    """640x480. One in ten is a transparent PNG, which is encoded again, and the rest are JPEG."""
    rng, buffer = np.random.default_rng(number), BytesIO()
    if number % 10:
        coarse = Image.fromarray(rng.integers(0, 256, (48, 64, 3), dtype=np.uint8))
        coarse.resize((640, 480)).save(buffer, "JPEG", quality=85)
    else:
        drawing = Image.new("RGBA", (640, 480))
        ImageDraw.Draw(drawing).line(rng.integers(0, 480, 40).tolist(), "black", 2)
        drawing.save(buffer, "PNG")
    return buffer.getvalue()


def write_source(dataset: str, folder: Path, count: int) -> None:
    """For virl39k, a table of paths and an archive. For custom, a table with the pictures inside."""
    pictures = [picture(number) for number in range(DISTINCT_PICTURES)]
    rows = [
        {"question": f"What is marked {number}?", "answer": str(number), "image": pictures[number % len(pictures)]}
        for number in range(count)
    ]
    if dataset == "virl39k":
        with zipfile.ZipFile(folder / "images.zip", "w") as archive:
            for number, row in enumerate(rows):
                archive.writestr(f"images/{number}.jpg", row["image"])
                row["image"] = f"images/{number}.jpg"
    schema = pa.Table.from_pylist(rows[:1]).schema
    name = "39Krelease.parquet" if dataset == "virl39k" else "train.parquet"
    with pq.ParquetWriter(folder / name, schema, use_dictionary=False, write_batch_size=64) as writer:
        for start in range(0, count, SOURCE_GROUP_ROWS):
            writer.write_table(pa.Table.from_pylist(rows[start : start + SOURCE_GROUP_ROWS], schema))


def measure(dataset: str, count: int) -> str:
    with TemporaryDirectory() as folder, TemporaryDirectory() as out:
        with ProcessPoolExecutor(1) as writer:  # a child's peak memory starts at its parent's, so keep that small
            writer.submit(write_source, dataset, Path(folder), count).result()
        start = time.perf_counter()
        command = [sys.executable, "-m", "verl_pepo", "prepare", dataset, "--source", folder, "--out", out]
        child = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - start
        file = Path(out, "train.parquet")
        if status or pq.read_metadata(file).num_rows != count:
            sys.exit(f"prepare {dataset} did not write {count} rows.")
        return (
            f"{dataset:8} {count:7,} rows  {file.stat().st_size / 1e6:6.0f} MB written  {seconds:6.1f} s  "
            f"{usage.ru_utime + usage.ru_stime:6.1f} s CPU  {usage.ru_maxrss * 1024 / 1e6:5.0f} MB peak"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=40_000, metavar="N")
    rows = parser.parse_args().rows
    for dataset in ("virl39k", "custom"):
        for count in (rows // 10, rows):
            print(measure(dataset, count), flush=True)


if __name__ == "__main__":
    main()

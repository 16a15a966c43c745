"""Time and peak memory of `verl-pepo prepare` on N/10 and N rows with an image. Needs 200 kB of temporary disk per row.

With --video, the CPU time of sampling an hour of video, beside that of decoding all of it.
"""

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

import av
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from PIL import Image, ImageDraw

from verl_pepo.data_preprocess.decoding import sample
from verl_pepo.data_preprocess.videos import FrameSampling

DISTINCT_IMAGES = 250  # more than a row group of the output holds, so that Parquet cannot share them
SOURCE_GROUP_ROWS = 2000


def image(number: int) -> bytes:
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
    """For virl39k, a table of paths and an archive. For custom, a table with the images inside."""
    images = [image(number) for number in range(DISTINCT_IMAGES)]
    rows = [
        {"question": f"What is marked {number}?", "answer": str(number), "image": images[number % len(images)]}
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


def write_hour(file: Path) -> None:
    """H.264 at 640x360 and 30 frames a second: a pan of 5 seconds from one key frame, 720 times over."""
    scene, buffer = Image.open(BytesIO(image(1))), BytesIO()
    with av.open(buffer, "w", "mp4") as container:
        stream = container.add_stream("libx264", rate=30, width=640, height=360, options={"crf": "30"})
        for number in range(150):
            top = number * 4 // 5
            container.mux(stream.encode(av.VideoFrame.from_image(scene.crop((0, top, 640, top + 360)))))
        container.mux(stream.encode())
    with av.open(file, "w") as hour:
        for start in range(0, 3600, 5):
            with av.open(BytesIO(buffer.getvalue()), "r") as pan:
                if not start:
                    track = hour.add_stream_from_template(pan.streams.video[0])
                for packet in pan.demux():
                    if packet.pts is None or packet.dts is None:  # the empty one at the end
                        continue
                    ticks = int(start / packet.time_base)
                    packet.pts, packet.dts, packet.stream = packet.pts + ticks, packet.dts + ticks, track
                    hour.mux(packet)


def measure_video() -> str:
    with TemporaryDirectory() as folder:
        write_hour(file := Path(folder, "hour.mp4"))
        start = time.process_time()
        clip = sample(file, FrameSampling())
        middle = time.process_time()
        with av.open(file) as container:
            count = sum(1 for _ in container.decode(video=0))
        sampling, decoding = middle - start, time.process_time() - middle
    return (
        f"sampling {len(clip.frames)} frames: {sampling:.1f} s CPU  decoding all {count:,}: {decoding:.1f} s CPU  "
        f"ratio {sampling / decoding:.3f}  {sum(map(len, clip.frames)) / 1e6:.1f} MB stored"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=40_000, metavar="N")
    parser.add_argument("--video", action="store_true")
    args = parser.parse_args()
    if args.video:
        print(measure_video())
        return
    for dataset in ("virl39k", "custom"):
        for count in (args.rows // 10, args.rows):
            print(measure(dataset, count), flush=True)


if __name__ == "__main__":
    main()

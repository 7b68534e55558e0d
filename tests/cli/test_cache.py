"""Compiled code on disk changes the time that a run takes, and nothing else."""

import json
import os
import shutil
import signal

import psutil

from ..support import launch, wait_until


def test_a_partly_warm_and_damaged_cache_beside_jaxs_own_changes_nothing(logging_study, tmp_path):
    study, expected = logging_study
    folder = shutil.copytree(
        os.environ["KDEAIS_CACHE_DIR"], tmp_path / "compiled", ignore=shutil.ignore_patterns("tmp*")
    )
    small = [entry for entry in sorted(folder.glob("*.kdeais-program")) if entry.stat().st_size < 100_000]
    assert len(small) >= 3
    for entry in small[::4]:
        entry.write_bytes(entry.read_bytes()[:100])
    small[1].unlink()

    variables = {"KDEAIS_CACHE_DIR": str(folder), "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax's")}
    process, maps = launch("run", study, "--json", variables=variables), []
    try:
        for count in (15, 27):
            wait_until(study.with_suffix(".kdeais").joinpath("evaluations", f"{count:06d}").exists)
            process.send_signal(signal.SIGSTOP)
            maps.append(len(psutil.Process(process.pid).memory_maps(grouped=False)))
            process.send_signal(signal.SIGCONT)
        printed, complaints = process.communicate(timeout=600)
    finally:
        process.kill()
    assert json.loads(printed)["interval"] == expected["interval"]
    assert "cache" not in complaints
    # Loading a batch's code again would map thousands.
    assert maps[1] - maps[0] < 200

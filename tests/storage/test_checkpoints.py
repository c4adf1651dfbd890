"""What users kept from version 1 still works: checkpoints, and copies of the configs."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from hydra.utils import get_object

from koopdict import load
from koopdict.training.module import Learner

STORED = Path(__file__).parent / "version_1"
RUNS = json.loads((STORED / "checkpoints.json").read_text())


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_of_version_1_resumes_as_that_version_went_on(name, command, monkeypatch):
    steps, step = [], Learner._step
    monkeypatch.setattr(
        Learner, "_step", lambda self, data: (steps.append(self.progress.steps), step(self, data))
    )
    shutil.copyfile(STORED / f"{name}.ckpt", "old.ckpt")
    command(*RUNS[name]["arguments"], "figures=null", "logger=none", "ckpt_path=old.ckpt")
    losses = load("run/model.pt").history_["loss/dictionary"][:, 1]
    assert steps[0] == (3 if name == "varpro" else 15)
    shared = min(len(losses), len(RUNS[name]["losses"]))  # the last steps of varpro are rounding
    assert shared > steps[0] + 2
    np.testing.assert_allclose(
        losses[:shared], RUNS[name]["losses"][:shared], rtol=1e-6, atol=1e-20
    )


def test_every_path_in_the_configs_of_version_1_leads_somewhere():
    text = "".join(file.read_text(encoding="utf-8") for file in STORED.rglob("*.yaml"))
    paths = set(re.findall(r"(?:_target_|figures): (koopdict\S+)", text))
    assert len(paths) > 20
    assert all(callable(get_object(path)) for path in paths)


def test_a_copy_of_those_configs_still_leaves_events_and_a_checkpoint(command):
    command(
        "--config-path",
        str(STORED / "configs"),
        "experiment=ou",
        "trainer.max_steps=2",
        "figures=null",
    )
    assert Path("run/checkpoints/last.ckpt").exists()
    assert list(Path("run").glob("events.*"))

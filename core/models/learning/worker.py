"""The training process: reads a task from a folder, reports on standard output, and leaves a model there."""

import json
import sys
from pathlib import Path

import torch

from unweave.core.data.disk import using_scratch
from unweave.core.errors import InputError
from unweave.core.models.learning.fast import train_fast
from unweave.core.models.learning.joint import train_jointly
from unweave.core.models.storage import model_to_bytes
from unweave.core.models.task import Task


def main(name: str) -> None:
    torch.set_num_threads(1)
    folder = Path(name)
    task = Task.read(folder / "task.npz")
    train = train_jointly if task.info.method == "paper" else train_fast
    try:
        with using_scratch():  # torch makes folders of its own there too.
            model = train(task, lambda stage, done, loss: _send(stage=stage, done=min(done, 0.99), loss=loss))
            (folder / "model").write_bytes(model_to_bytes(model))
    except InputError as error:
        _send(refused=str(error))
    else:
        _send(done=1.0)


def _send(**message: object) -> None:
    """Once the parent is gone this raises, which ends the training."""
    sys.stdout.write(json.dumps(message) + "\n")
    sys.stdout.flush()


if __name__ == "__main__":
    main(sys.argv[1])

"""Real processes in a gloo group, which run test bodies at several world sizes."""

import multiprocessing
import sys
import tempfile
from datetime import timedelta

import cloudpickle
import pytest
import torch
import torch.distributed as dist

TIMEOUT = 60

needs_fsdp = pytest.mark.skipif(
    not hasattr(torch.cpu.Stream, "record_event"), reason="this torch has no FSDP2 on a CPU"
)


def torchrun(count):
    """The real launcher, on a free loopback port."""
    local = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    return [sys.executable, "-m", "torch.distributed.run", *local, f"--nproc-per-node={count}"]


class Ranks:
    def __init__(self, size):
        self._size = size
        self._start()

    def _start(self):
        size = self._size
        self._folder = tempfile.TemporaryDirectory()
        context = multiprocessing.get_context("spawn")
        self._pipes, self.processes = [], []
        for rank in range(size):
            ours, theirs = context.Pipe()
            arguments = (rank, size, f"{self._folder.name}/store", theirs)
            self.processes.append(context.Process(target=_serve, args=arguments, daemon=True))
            self.processes[-1].start()
            theirs.close()
            self._pipes.append(ours)

    def outcomes(self, size, body):
        """What `body(rank, group)` returns or raises on a group of the last `size` workers."""
        pipes = self._pipes[-size:]
        task = cloudpickle.dumps((size, body))
        for pipe in pipes:
            pipe.send_bytes(task)
        try:
            return [_receive(pipe) for pipe in pipes]
        except Exception:
            # These workers may still hang, or answer the next test with this one's outcome.
            self.close()
            self._start()
            raise

    def run(self, size, body):
        outcomes = self.outcomes(size, body)
        for outcome in outcomes:
            if isinstance(outcome, Exception):
                raise outcome
        return outcomes

    def close(self):
        for process in self.processes:
            process.kill()
            process.join()
        self._folder.cleanup()


def _receive(pipe):
    if not pipe.poll(TIMEOUT):
        raise TimeoutError("a rank hangs")
    try:
        return cloudpickle.loads(pipe.recv_bytes())
    except EOFError as error:
        return error


def _serve(rank, size, store, pipe):
    timeout = timedelta(seconds=2 * TIMEOUT)
    dist.init_process_group("gloo", f"file://{store}", timeout, size, rank)
    # The smaller groups leave out rank 0, so that group ranks differ from global ones.
    groups = {n: dist.new_group(list(range(size - n, size))) for n in range(1, size)}
    groups[size] = dist.group.WORLD
    while True:
        n, body = cloudpickle.loads(pipe.recv_bytes())
        try:
            outcome = body(groups[n].rank(), groups[n])
        except Exception as error:
            outcome = error
        pipe.send_bytes(cloudpickle.dumps(outcome))

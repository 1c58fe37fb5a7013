"""Steps that are compiled ahead of time for the CPU, and kept on disk.

`torch.compile` needs some seconds in every process, even with its own caches warm, to import and trace. The
same compiler can also write a library, which loads in milliseconds and is called with less overhead.
"""

import functools
import inspect
import os
import platform
import shutil
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from jointrecon_torch.cache import Arrays, cached_arrays, digest
from jointrecon_torch.trees import map_tensors, tensors_in, with_tensors

Kernel = Callable[[list[Tensor]], Any]

_loaded: dict[tuple[Callable[..., Any], str], Kernel] = {}


def kernel_for(step: Callable[..., Any], arguments: tuple[Any, ...]) -> Kernel:
    """`step`, which works by overwriting its contiguous tensors, as a function of `tensors_in(arguments)`."""
    signature = repr((map_tensors(lambda t: (tuple(t.shape), t.dtype), arguments), torch.get_num_threads()))
    if (step, signature) not in _loaded:
        modules = {
            step.__module__,
            "jointrecon_torch.tensors",
            *(type(item).__module__ for item in arguments),
        }
        sources = [inspect.getsource(sys.modules[name]) for name in sorted(modules - {"builtins", "torch"})]
        key = digest(step.__qualname__, signature, _machine(), *sources)
        package = cached_arrays(f"kernel-{key}", functools.partial(_build, step, arguments))["package"]
        with tempfile.TemporaryDirectory() as folder:
            package.tofile(path := Path(folder) / "step.pt2")
            # The public loader does the same, after a second or two of imports.
            _loaded[step, signature] = torch._C._aoti.AOTIModelPackageLoader(str(path), "model", False, 1, -1).run
    return _loaded[step, signature]


@functools.cache
def _machine() -> str:
    """What machine code depends on. A cache may be shared by the unlike nodes of a cluster."""
    processor = platform.processor() if sys.platform != "linux" else Path("/proc/cpuinfo").read_text()
    features = {line for line in processor.splitlines() if ":" not in line or line.startswith(("flags", "Features"))}
    compiler = shutil.which(os.environ.get("CXX", "g++"))
    system = (sys.platform, platform.machine(), platform.libc_ver(), torch.backends.cpu.get_cpu_capability())
    return repr((sorted(features), compiler, system, torch.__version__, torch.version.git_version))


def _build(step: Callable[..., Any], arguments: tuple[Any, ...]) -> Arrays:
    class Step(torch.nn.Module):
        def forward(self, *tensors: Tensor) -> Tensor:
            step(*with_tensors(arguments, tensors))
            return tensors[0].new_zeros(())

    # New tensors, since the compiler would take two arguments that are one tensor here to be one for ever.
    examples = tuple(map(torch.empty_like, tensors_in(arguments)))
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        program = torch.export.export(Step(), examples, strict=False)
        path = torch._inductor.aoti_compile_and_package(program, package_path=str(Path(folder) / "step.pt2"))
        return {"package": np.fromfile(path, dtype=np.uint8)}

"""Where the solver's time goes, on BrainWeb's subject04.

python benchmarks/solver.py
"""

import time
from unittest.mock import patch

import torch
from common import brainweb_case, side_by_side

from jointrecon_torch._core.trees import tensors_in
from jointrecon_torch._kernels import fusion
from jointrecon_torch.operators.base import LinearOperator
from jointrecon_torch.optimise.pdhg import regulariser


def shares(experiment):
    """The share of a run that is spent in the operators and in the regulariser's steps."""
    spent = {"operators": 0.0, "regulariser": 0.0}

    def timed(name, function):
        def call(*arguments):
            start = time.perf_counter()
            result = function(*arguments)
            spent[name] += time.perf_counter() - start
            return result

        return call

    experiment.run()
    with (
        patch.object(LinearOperator, "_applied", timed("operators", LinearOperator._applied)),
        patch.object(regulariser, "repeat", timed("regulariser", fusion.repeat)),
    ):
        start = time.perf_counter()
        experiment.run()
        whole = time.perf_counter() - start
    print(f"fast.toml: {whole:.2f} s;", ", ".join(f"{name} {part / whole:.0%}" for name, part in spent.items()))


@torch.no_grad()
def step_beside_a_copy(experiment):
    """PET's step beside a copy that reads and writes as many bytes as the step must, in arrays of the same size."""
    with patch.object(regulariser, "repeat", wraps=fusion.repeat) as spy:
        experiment.run(iterations=1)
    step, constants, variables, _, _ = spy.call_args_list[0].args
    moved = sum(t.nbytes for t in tensors_in(constants)) + 2 * sum(t.nbytes for t in tensors_in(variables))
    source, target = torch.rand(2, moved // 8)
    seconds = side_by_side(
        {
            "fused": lambda: fusion.repeat(step, constants, variables, 100, True),
            "unfused": lambda: fusion.repeat(step, constants, variables, 100, False),
            "copy": lambda: [target.copy_(source) for _ in range(100)],
        },
        rounds=7,
    )
    for name, value in seconds.items():
        print(f"{name:8} {10 * value:.3f} ms, {value / seconds['copy']:.1f} × a copy of {moved / 1e6:.1f} MB")


if __name__ == "__main__":
    case = brainweb_case("fast")
    for part in (shares, step_beside_a_copy):
        part(case)

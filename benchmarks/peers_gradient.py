"""One gradient through unrolled PDHG for Cartesian multi-coil TV MRI, beside MRpro's and deepinv's PDHG.

    python benchmarks/peers_gradient.py [--steps 50]

The gradient is that of the squared error with respect to the logarithm of TV's weight. Every library takes
the same number of steps, each with one pass over the data and one on TV, in a process of its own. The first
gradient of a process includes any compiling. "Added" is the peak memory beyond what the process held before
it.
"""

import argparse
import json
import math

import peers_solvers
import psutil
import torch
from common import run_process
from peers_mri import SETTINGS, available
from peers_scan import SHAPE, Scan, simulate
from peers_solvers import as_complex, as_pair
from peers_tools import Stopwatch
from torch import Tensor

import jointrecon_torch as jr

PEER = SETTINGS["cartesian"]["mrpro"]
"""The best steps for a plain PDHG."""


def jointrecon(scan: Scan, steps: int, weight: Tensor) -> Tensor:
    """One Bregman iteration on one channel is TV."""
    channel = jr.Channel(scan.operator(), jr.Gaussian(scan.kspace))
    return jr.coupled_bregman(channel, 1 / weight, 1.0, 1, solver=jr.PDHG(steps, None, fused=True)).images[0]


def jointrecon_eager(scan: Scan, steps: int, weight: Tensor) -> Tensor:
    channel = jr.Channel(scan.operator(), jr.Gaussian(scan.kspace))
    return jr.coupled_bregman(channel, 1 / weight, 1.0, 1, solver=jr.PDHG(steps, None, fused=False)).images[0]


def mrpro(scan: Scan, steps: int, weight: Tensor) -> Tensor:
    return peers_solvers.mrpro(scan, steps, None, **PEER | {"weight": weight})


def deepinv(scan: Scan, steps: int, weight: Tensor) -> Tensor:
    """Its Chambolle-Pock iteration with K = (encoding, ∇), which spares it an inner solve for either prox."""
    from deepinv import optim

    physics, y, tv = (
        peers_solvers.deepinv_physics(scan, scan.density()),
        as_pair(scan.kspace),
        optim.TVPrior(),
    )
    sigma, ratio = PEER["sigma"], math.sqrt(PEER["sigma_tv"] / PEER["sigma"])

    def split(dual: Tensor) -> tuple[Tensor, Tensor]:
        data, field = dual.split([y.numel(), len(dual) - y.numel()])
        return data.view_as(y), field.view(1, 2, *SHAPE, 2)

    def join(data: Tensor, field: Tensor) -> Tensor:
        return torch.cat([data.flatten(), field.flatten()])

    def adjoint(dual: Tensor) -> Tensor:
        data, field = split(dual)
        return physics.A_adjoint(data) + ratio * tv.nabla_adjoint(field)

    class Both(optim.DataFidelity):
        def prox_conjugate(self, dual: Tensor, *_, gamma: float) -> Tensor:
            data, field = split(dual)
            return join((data - gamma * y) / (1 + gamma), tv.TVModel.prox_sigma_g_conj(field, weight / ratio))

    parameters = {"K": lambda x: join(physics.A(x), ratio * tv.nabla(x)), "K_adjoint": adjoint, "lambda": 1.0}
    parameters |= {
        "stepsize": 1 / (sigma + 8 * PEER["sigma_tv"]),
        "stepsize_dual": sigma,
        "beta": 1.0,
        "g_param": None,
    }
    iteration, start = optim.optim_iterators.CPIteration(has_cost=False), physics.A_adjoint(y)
    state = {"est": (start, start, torch.zeros(y.numel() + 2 * start.numel()))}
    for _ in range(steps):
        state = iteration(state, Both(), optim.ZeroPrior(), parameters, y, physics)
    return as_complex(state["est"][0])


SOLVERS = {solver.__name__: solver for solver in (jointrecon, jointrecon_eager, mrpro, deepinv)}


def measure(name: str, steps: int, repeats: int) -> dict | None:
    if not available(name.removesuffix("_eager")):
        return None
    scan, seconds = simulate("cartesian"), []
    held = psutil.Process().memory_info().rss / 1e9
    for _ in range(1 + repeats):
        log_weight, watch = torch.tensor(math.log(PEER["weight"]), requires_grad=True), Stopwatch()
        image = SOLVERS[name](scan, steps, log_weight.exp()).reshape(SHAPE)
        torch.view_as_real(image - scan.truth).square().sum().backward()
        seconds.append(watch.seconds)
    return {
        "seconds": seconds,
        "held": held,
        "error": scan.error(image.detach()),
        "slope": float(log_weight.grad),
    }


def compare(steps: int, repeats: int) -> None:
    print(f"{steps} steps, {torch.get_num_threads()} thread(s)")
    print(f"{'':17}  first s  then s  ÷ ours  peak GB  added GB  ÷ ours   error  gradient")
    ours = None
    for name in SOLVERS:
        _, peak, output = run_process([__file__, "--child", name, "--steps", steps, "--repeats", repeats])
        if (row := json.loads(output.splitlines()[-1])) is None:
            print(output.splitlines()[0])
            continue
        first, time, added = row["seconds"][0], min(row["seconds"][1:]), peak - row["held"]
        ours = ours or (time, added)
        costs = f"{first:9.2f}{time:8.2f}{time / ours[0]:8.2f}{peak:9.2f}{added:10.2f}{added / ours[1]:8.2f}"
        print(f"{name:17}{costs}{row['error']:8.4f}{row['slope']:10.3g}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--steps", type=int, default=50)
    parser.add_argument("--repeats", type=int, default=2, help="gradients after the first; the best counts")
    parser.add_argument("--child", choices=list(SOLVERS), help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        print(json.dumps(measure(options.child, options.steps, options.repeats)))
    else:
        compare(options.steps, options.repeats)

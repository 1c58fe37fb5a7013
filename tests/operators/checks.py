"""The checks that every operator has to pass."""

import torch


def check_operator(operator, dtype=torch.float64):
    """The adjoint test, first and second derivatives in both directions, and batches. Needs double precision."""
    x = torch.randn(operator.shape, dtype=dtype, requires_grad=True)
    before = x.detach().clone()
    data = operator(x).detach()
    y = torch.randn_like(data, requires_grad=True)

    left, right = (data.conj() * y).sum(), (x.conj() * operator.H(y)).sum()
    assert abs(left - right) <= 1e-10 * data.norm() * y.norm()
    assert torch.equal(x, before)

    for function, argument in ((operator, x), (operator.H, y), (operator.gram, x)):
        assert torch.autograd.gradcheck(function, argument, fast_mode=True)
        assert torch.autograd.gradgradcheck(function, argument, fast_mode=True)
        batch = torch.randn(2, 3, *argument.shape, dtype=argument.dtype)
        singly = torch.stack([torch.stack([function(member) for member in row]) for row in batch])
        torch.testing.assert_close(function(batch), singly)

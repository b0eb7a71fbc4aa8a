import torch
from torch import nn

from nodeflow import Solver
from nodeflow.block import named_blocks
from nodeflow.networks import NODE18


def test_it_has_the_papers_parameter_count():
    with torch.device("meta"):
        assert sum(parameter.numel() for parameter in NODE18().parameters()) == 11_173_962


def test_the_stages_double_the_width_and_halve_the_size_in_channels_last():
    network, states = NODE18(num_classes=7, in_channels=1, width=2), []
    for block in named_blocks(network).values():
        block.layers.register_forward_hook(lambda layers, inputs, output: states.append(inputs[0]))
    logits = network(torch.randn(3, 1, 32, 32))
    logits.square().sum().backward()
    assert logits.shape == (3, 7)
    assert {state.shape[1:] for state in states} == {(2, 32, 32), (4, 16, 16), (8, 8, 8), (16, 4, 4)}
    assert all(state.is_contiguous(memory_format=torch.channels_last) for state in states)
    assert all(parameter.grad.any() for parameter in network.parameters())


def test_one_euler_step_is_a_residual_block():
    block = NODE18(width=2).stages.stage1.body.eval()
    block.solver = Solver("euler", step_size=1.0)
    z = torch.randn(3, 2, 8, 8)
    assert [type(layer) for layer in block.layers] == 2 * [nn.Conv2d, nn.BatchNorm2d, nn.ReLU]
    torch.testing.assert_close(block(z), z + block.layers(z))

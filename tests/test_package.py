import subprocess
import sys


def test_importing_and_solving_load_torch_alone():
    program = (
        "import sys, torch, nodeflow;"
        "nodeflow.solve(lambda t, z: -z, torch.ones(1), [0, 1]);"
        "print(*sys.modules)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stdout
    heavy = {"lightning", "torchvision", "matplotlib", "scipy", "pandas", "torch._dynamo"}
    assert heavy & set(loaded.split()) == set()

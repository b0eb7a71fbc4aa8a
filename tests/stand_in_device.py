"""A second device, for testing on a CPU what a GPU would do differently.

Its tensors are ordinary ones whose memory is the host's under another label, so they have the CPU's values.
As with a GPU, autograd runs their backward pass on a thread of its own, an operation that mixes them with
the CPU's fails, and a value has to be read back to be seen. Tests get it from the `stand_in` fixture.
"""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, UntypedStorage
from torch.utils import backend_registration

aten = torch.ops.aten

NAME = "standin"
# torch 2.9 cannot define a device in Python, and this one would take the place of a real accelerator.
AVAILABLE = hasattr(torch._C, "_acc") and not torch.accelerator.is_available()

_HOST_KERNELS = torch.DispatchKeySet(torch.DispatchKey.CPU)
_TAKE_HOST_TENSORS = {aten._copy_from, aten.index, aten._index_put_impl_}  # as CUDA's do
_READ = {aten._local_scalar_dense, aten.equal, aten.nonzero, aten.masked_select}  # a value, or a size
_ANY_OPERATION, _ATEN = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
_empty_on_host = partial(torch.empty, 0, device="cpu")


@dataclass
class StandIn:
    """The device's settings and counts during one test."""

    has_float64: bool = True  # Apple's GPUs have none
    reads: int = 0  # each would make the host wait for a real device

    @property
    def device(self):
        return torch.device(NAME, 0)


current = StandIn()


def install():
    """Make the device known to torch. Autograd counts the devices only once, in its first backward pass."""
    backend_registration._setup_privateuseone_for_python_backend(NAME)
    getattr(torch, NAME).get_amp_supported_dtype = lambda: [torch.float16]  # torch.utils.checkpoint asks
    _ANY_OPERATION.fallback(_run, "PrivateUse1")
    for name in ("convolution", "convolution_backward"):  # whose defaults only raise
        _ATEN.impl(name, partial(_run, getattr(aten, name).default), "PrivateUse1")
    for key in ("PrivateUse1", "AutogradPrivateUse1"):
        _ATEN.impl("_thnn_fused_gru_cell", _gru_cell, key)
        _ATEN.impl("_thnn_fused_lstm_cell", _lstm_cell, key)
    # For deepcopy, which would otherwise ask the device for an allocator that it does not have.
    clone = UntypedStorage.clone
    UntypedStorage.clone = lambda s: _labelled(clone(s.host)) if s.device.type == NAME else clone(s)


def _run(operation, *args, **kwargs):
    """Do any operation of the device with the CPU's kernel, on the same memory."""
    name = operation.overloadpacket
    if operation.is_view or name is aten.set_:  # these touch no memory
        return operation.redispatch(_HOST_KERNELS, *args, **kwargs)
    current.reads += name in _READ or (name is aten._copy_from and args[1].is_cpu)
    originals = {}

    def there(x):
        if not isinstance(x, Tensor):
            return "cpu" if isinstance(x, torch.device) else x
        if x.is_cpu and x.dim() and name not in _TAKE_HOST_TENSORS:
            raise RuntimeError(f"Expected all tensors to be on the same device, in {operation}.")
        twin = x if x.is_cpu else _pointed(_empty_on_host(dtype=x.dtype), x.untyped_storage().host, x)
        originals[twin] = x
        return twin

    def back(x):
        if not isinstance(x, Tensor) or originals.get(x) is x:
            return x
        if x.dtype == torch.float64 and not current.has_float64:
            raise TypeError(f"The device has no float64, but {operation} asks for it.")
        tensor = originals[x] if x in originals else torch._C._acc.create_empty_tensor((0,), x.dtype)
        host, storage = x.untyped_storage(), tensor.untyped_storage()
        unmoved = x in originals and storage.data_ptr() == host.data_ptr()  # an `out` may have grown
        return _pointed(tensor, storage if unmoved else _labelled(host), x)

    args = _each(there, list(map(_as_declared, args, operation._schema.arguments)))
    kwargs = {key: _each(there, value) for key, value in kwargs.items()}
    return _each(back, args[1].copy_(args[0]) if name is aten._copy_from else operation(*args, **kwargs))


def _as_declared(x, argument):
    """torch hands a Python kernel a number where the caller's number had become a tensor."""
    if isinstance(x, int | float) and isinstance(argument.type, torch.TensorType):
        return torch.tensor(x, dtype=torch.float64 if isinstance(x, float) else None, device="cpu")
    return x


def _each(function, x):
    return type(x)(_each(function, item) for item in x) if type(x) in (list, tuple) else function(x)


def _labelled(host):
    storage = torch._C._construct_storage_from_data_pointer(host.data_ptr(), current.device, host.nbytes())
    storage.host = host
    return storage


def _pointed(tensor, storage, like):
    """`tensor`, made to view `storage` as `like` views its own."""
    layout = like.storage_offset(), like.shape, like.stride()
    aten.set_.source_Storage_storage_offset.redispatch(_HOST_KERNELS, tensor, storage, *layout)
    torch._C._set_conj(tensor, like.is_conj())
    torch._C._set_neg(tensor, like.is_neg())
    return tensor


# Recurrent layers expect these two of every accelerator, and the CPU has no kernels for them.


def _gru_cell(from_input, from_state, state, input_bias, state_bias):
    a, b = (from_input + input_bias).chunk(3, 1), (from_state + state_bias).chunk(3, 1)
    reset, keep = (a[0] + b[0]).sigmoid(), (a[1] + b[1]).sigmoid()
    return torch.lerp((a[2] + reset * b[2]).tanh(), state, keep), None


def _lstm_cell(from_input, from_state, cell, input_bias, state_bias):
    write, keep, new, show = (from_input + input_bias + from_state + state_bias).chunk(4, 1)
    cell = keep.sigmoid() * cell + write.sigmoid() * new.tanh()
    return show.sigmoid() * cell.tanh(), cell, None

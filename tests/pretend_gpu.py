"""A pretend GPU. Its tensors compute on the CPU, but mix, draw and copy back as CUDA's do.

Importing this registers the device for good, so it needs a process of its own.
"""

import functools
import sys
from collections import Counter

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.utils import backend_registration

aten = torch.ops.aten
faults: set[str] = set()  # what CUDA would have refused, and where
copies: Counter[str] = Counter()  # back to the host, by place
uploads: Counter[str] = Counter()  # from the host, by place

# The host reads a value in these: their result, its shape, or a check of their arguments.
READ_BY_HOST = {
    *("_local_scalar_dense", "equal", "nonzero", "masked_select", "_unique2", "unique_dim"),
    *("bincount", "_linalg_check_errors"),
}
TAKE_HOST_SCALARS = {
    *("add", "sub", "mul", "div", "where", "fill", "masked_fill"),
    *("eq", "ne", "lt", "le", "gt", "ge"),
}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_generator = torch.Generator()


class Backend(backend_registration._DummyBackendModule):
    def get_rng_state(self, device=None):
        return _generator.get_state()

    def set_rng_state(self, state, device=None):
        _generator.set_state(state)

    def manual_seed(self, seed):
        _generator.manual_seed(seed)

    manual_seed_all = manual_seed

    def get_amp_supported_dtype(self):
        return [torch.float16]


backend_registration._setup_privateuseone_for_python_backend("pretend", Backend())
torch.autograd.set_multithreading_enabled(False)
DEVICE, HOST = torch.device("pretend", 0), torch.device("cpu")


def _place(depth=3):
    """The innermost lines of the package on the stack."""
    lines, frame = [], sys._getframe()
    while frame and len(lines) < depth:
        if (module := frame.f_globals.get("__name__", "")).startswith("lit_mssm."):
            lines.append(f"{module.removeprefix('lit_mssm.')}:{frame.f_lineno}")
        frame = frame.f_back
    return " < ".join(lines)


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        self = torch.Tensor._make_wrapper_subclass(
            cls,
            host.shape,
            strides=host.stride(),
            storage_offset=host.storage_offset(),
            dtype=host.dtype,
            device=DEVICE,
            storage_size=host.untyped_storage().nbytes(),
        )
        self.host = host
        return self

    def __repr__(self):
        return f"OnDevice({self.host})"

    def tolist(self):
        copies[_place()] += 1
        return self.host.tolist()

    def numpy(self, *, force=False):
        if not force:
            faults.add(f"numpy() at {_place()}")
        copies[_place()] += 1
        return self.host.detach().numpy()

    def __reduce_ex__(self, protocol):  # as if loaded with map_location="cpu"
        return self.host.clone().__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        twin = OnDevice(self.host.clone())
        is_parameter = isinstance(self, torch.nn.Parameter)
        return torch.nn.Parameter(twin, self.requires_grad) if is_parameter else twin

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _run(operation, *args, **(kwargs or {}))


def _mixes(name, args, on_host):
    if name in ("copy_", "_to_copy"):
        return False
    if name in INDEXING:  # the indices may come from the host, and a single value too
        values = [value for value in args[2:3] if value.ndim]
        return not all(isinstance(part, OnDevice) for part in (args[0], *values))
    if name.endswith("_") and not isinstance(args[0], OnDevice):
        return True
    return any(t.ndim for t in on_host) or name.rstrip("_") not in TAKE_HOST_SCALARS


def _copies_back(name, args):
    if name in INDEXING:  # a mask is first turned into positions
        return any(isinstance(i, OnDevice) and i.dtype == torch.bool for i in args[1])
    if name == "normal":  # it checks that a tensor of scales is not negative
        return torch.is_tensor(args[1])
    return name in READ_BY_HOST or (name == "copy_" and not isinstance(args[0], OnDevice))


def _draw(operation, args, kwargs):
    """From the device's own random stream."""
    host_state = torch.get_rng_state()
    torch.set_rng_state(_generator.get_state())
    result = operation(*args, **kwargs)
    _generator.set_state(torch.get_rng_state())
    torch.set_rng_state(host_state)
    # curand_poisson returns an unsigned int.
    return result.clamp(max=2**32 - 1) if operation is aten.poisson.default else result


@functools.cache
def _traits(operation):
    """Its name, whether it is random, and whether it writes to its first argument."""
    random = torch.Tag.nondeterministic_seeded in operation.tags
    return operation.overloadpacket.__name__, random, operation._schema.is_mutable


def _unwrapped(values, on_host):
    """The same with CPU tensors. Those that were on the CPU already are added to `on_host`."""
    plain = []
    for value in values:
        if type(value) is OnDevice:
            value = value.host
        elif type(value) is list:
            value = _unwrapped(value, on_host)
        elif isinstance(value, torch.Tensor) and not value._is_zerotensor():
            on_host.append(value)
        plain.append(value)
    return plain


def _run(operation, *args, **kwargs):
    (name, random, in_place), on_host = _traits(operation), []
    plain = _unwrapped(args, on_host)
    options = kwargs and dict(zip(kwargs, _unwrapped(kwargs.values(), on_host), strict=True))
    if (on_host and _mixes(name, args, on_host)) or options.get("generator") is not None:
        faults.add(f"{name} at {_place()}")
    leaves = options.get("device") == HOST
    if (leaves and name == "_to_copy") or _copies_back(name, args):
        copies[_place()] += 1
    if any(t.ndim or name in ("_to_copy", "copy_") for t in on_host):
        uploads[_place()] += 1
    if "device" in options:
        options["device"] = HOST
    result = _draw(operation, plain, options) if random else operation(*plain, **options)
    if in_place and torch.is_tensor(result):
        return _reshaped(kwargs.get("out", args[0]), result)
    return result if leaves else _wrapped(result)


def _wrapped(result):
    if isinstance(result, list | tuple):
        return type(result)(map(_wrapped, result))
    return OnDevice(result) if isinstance(result, torch.Tensor) else result


def _reshaped(owner, host):
    """An operation in place returns its own argument, whose shape it may have changed."""
    if owner.shape != host.shape or owner.stride() != host.stride():
        with torch._C._DisableTorchDispatch(), torch._C._PreserveDispatchKeyGuard():
            torch._C._set_meta_in_tls_dispatch_include(True)
            layout = host.storage_offset(), host.shape, host.stride()
            storage = OnDevice(host).untyped_storage()
            aten.set_.source_Storage_storage_offset(owner, storage, *layout)
    return owner


def _copy_from(source, target, non_blocking=False):
    uploads[_place()] += not isinstance(source, OnDevice)
    getattr(target, "host", target).copy_(getattr(source, "host", source))
    return target


def _lstm_cell(from_input, from_hidden, cell, input_bias=None, hidden_bias=None):
    gates = from_input + from_hidden + (0 if input_bias is None else input_bias + hidden_bias)
    admit, keep, new, show = gates.chunk(4, 1)
    cell = keep.sigmoid() * cell + admit.sigmoid() * new.tanh()
    return show.sigmoid() * cell.tanh(), cell, from_input


# These have no tensor of ours to dispatch on, or ask a device for a kernel of its own.
_library = torch.library.Library("aten", "IMPL")
for _factory in (
    *(aten.empty.memory_format, aten.empty_strided.default, aten._efficientzerotensor.default),
    *(aten.arange.default, aten.arange.start, aten.arange.start_step, aten.linspace.default),
    *(aten.eye.default, aten.eye.m, aten.tril_indices.default, aten.triu_indices.default),
    aten.randperm.default,
):
    _library.impl(_factory, functools.partial(_run, _factory), "PrivateUse1")
_library.impl(aten._copy_from.default, _copy_from, "PrivateUse1")
_library.impl(aten._thnn_fused_lstm_cell.default, _lstm_cell, "AutogradPrivateUse1")


class _Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


@functools.wraps(Trainer.__init__)
def _on_the_device(self, **options):
    hardware = {"accelerator": _Accelerator(), "strategy": SingleDeviceStrategy(DEVICE)}
    _on_the_device.__wrapped__(self, **options | hardware)


Trainer.__init__ = _on_the_device

"""A device for machines without a GPU. It computes on the host, under CUDA's rules.

It has its own random generator and its own count of memory, and does not mix with host tensors.
torch cannot forget a device, so call `install` only in a process that no other test uses.
"""

import contextlib
import copy
import functools
import weakref

import torch
from torch.utils import backend_registration

NAME = "standin"
SUPPORTED = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
# Every refusal so far, since the code under test may catch the exception.
refusals = []

_HOST = torch.device("cpu")
_CAPACITY = 16 * 2**30
_COPIES = {"copy_", "_copy_from"}
_INDEXING = {"index", "_unsafe_index", "index_put", "index_put_", "_index_put_impl_"}
# Beyond arithmetic, these accept a host tensor with no dimensions as a number.
_TAKE_NUMBERS = {"fill_", "masked_fill", "masked_fill_", "index_fill_", "where", "floor_divide"}
# Pointwise, but with no such allowance in some releases.
_TAKE_NO_NUMBERS = ("clamp", "lerp", "addcmul", "addcdiv")
_BLAS = {"mm", "bmm", "mv", "dot", "addmm", "addmm_", "addmv", "addmv_", "baddbmm", "baddbmm_"}
_FACTORIES = (
    *("empty.memory_format", "empty_strided", "zeros", "ones", "full", "scalar_tensor", "eye"),
    *("eye.m", "arange", "arange.start", "arange.start_step", "linspace", "tril_indices"),
    *("triu_indices", "rand", "randn", "randperm", "randint", "randint.low"),
)


class Runtime:
    """What `torch.cuda` is to CUDA."""

    def __init__(self):
        self.generator = torch.Generator().manual_seed(2024)
        self.blocks, self.allocated, self.peak = set(), 0, 0

    def is_available(self):
        return True

    is_initialized = is_available

    def _is_in_bad_fork(self):
        return False

    def device_count(self):
        return 1

    def current_device(self):
        return 0

    def device(self, device):
        return contextlib.nullcontext()

    def synchronize(self, device=None):
        pass

    def manual_seed(self, seed):
        self.generator.manual_seed(seed)

    manual_seed_all = manual_seed

    def get_rng_state(self, device=None):
        return self.generator.get_state()

    def set_rng_state(self, state, device=None):
        self.generator.set_state(state)

    def mem_get_info(self, device=None):
        return _CAPACITY - self.allocated, _CAPACITY

    def memory_allocated(self, device=None):
        return self.allocated

    memory_reserved = memory_allocated

    def max_memory_allocated(self, device=None):
        return self.peak

    def reset_peak_memory_stats(self, device=None):
        self.peak = self.allocated

    def charge(self, storage):
        """Count a block in full from now until it is freed, whether or not it is written."""
        if (key := storage._cdata) not in self.blocks:
            self.blocks.add(key)
            self.allocated += (size := storage.nbytes())
            self.peak = max(self.peak, self.allocated)
            weakref.finalize(storage, self._release, key, size).atexit = False

    def _release(self, key, size):
        self.blocks.discard(key)
        self.allocated -= size

    @contextlib.contextmanager
    def drawing(self):
        """Lend this generator's state to the host's, which does the drawing."""
        host = torch.get_rng_state()
        torch.set_rng_state(self.get_rng_state())
        try:
            yield
        finally:
            self.set_rng_state(torch.get_rng_state())
            torch.set_rng_state(host)


_runtime = Runtime()


class DeviceTensor(torch.Tensor):
    """Its numbers are those of the host tensor `backing`."""

    __torch_function__ = torch._C._disabled_torch_function_impl
    is_cuda = True  # Libraries then take the branches that they have for CUDA.

    def __new__(cls, backing):
        strides = () if backing.is_sparse else (backing.stride(), backing.storage_offset())
        options = {"dtype": backing.dtype, "device": NAME + ":0"}
        self = cls._make_wrapper_subclass(cls, backing.shape, *strides, **options)
        self.backing = backing
        if strides:
            _runtime.charge(backing.untyped_storage())
        return self

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _execute(operation, *args, **(kwargs or {}))

    def _assign(self, other):
        torch.Tensor.data.__set__(self, other)
        self.backing = other.backing

    data = property(torch.Tensor.data.__get__, _assign)

    def numpy(self, *, force=False):
        if not force:
            _refuse("can't convert a device tensor to numpy; use Tensor.cpu() first", TypeError)
        return self.detach().cpu().numpy()

    def tolist(self):
        return self.detach().cpu().tolist()

    def data_ptr(self):
        return self.backing.data_ptr()

    def __repr__(self):
        return f"{self.backing!r} on {NAME}"

    def __format__(self, specification):
        return format(self.backing, specification)

    def __reduce_ex__(self, protocol):
        attributes = {name: value for name, value in vars(self).items() if name != "backing"}
        return _restore, (self.backing, self.requires_grad, attributes)

    def __deepcopy__(self, memo):
        if not self.is_leaf:
            raise RuntimeError("Only leaves of the graph support the deepcopy protocol.")
        restore, parts = self.__reduce_ex__(None)
        return restore(self.backing.clone(), *copy.deepcopy(parts[1:], memo))


def _restore(backing, requires_grad, attributes):
    tensor = DeviceTensor(backing).requires_grad_(requires_grad)
    vars(tensor).update(attributes)
    return tensor


def _refuse(reason, kind=RuntimeError):
    refusals.append(reason)
    raise kind(reason)


def _require_one_device(operation, name, args, on_host):
    if name in _INDEXING:
        values = args[2] if len(args) > 2 else None
        host_values = any(tensor is values and tensor.ndim for tensor in on_host)
        allowed = isinstance(args[0], DeviceTensor) and not host_values
    else:
        arithmetic = torch.Tag.pointwise in operation.tags and not name.startswith(_TAKE_NO_NUMBERS)
        written = name.endswith("_") and any(tensor is args[0] for tensor in on_host)
        numbers = not written and all(tensor.ndim == 0 for tensor in on_host)
        allowed = name in _COPIES or (numbers and (arithmetic or name in _TAKE_NUMBERS))
    if not allowed:
        _refuse(f"Expected all tensors to be on the same device, but {name} found two")


def _require_supported(name, args, kwargs):
    if kwargs.get("generator") is not None:
        _refuse(f"Expected a generator of the device, but {name} found the host's")
    if name in _BLAS and not (args[0].is_floating_point() or args[0].is_complex()):
        _refuse(f"{name} is not implemented for {args[0].dtype} on the device")
    if name == "linalg_lstsq" and kwargs.get("driver") not in (None, "gels"):
        _refuse("lstsq has no driver but gels on the device")


@functools.cache
def _traits(operation):
    """Its name, and whether it is made of others, draws random numbers, or writes in place."""
    composite = operation.has_kernel_for_dispatch_key("CompositeImplicitAutograd")
    random = torch.Tag.nondeterministic_seeded in operation.tags
    return operation.overloadpacket.__name__, composite, random, operation._schema.is_mutable


def _mapped(function, value):
    if isinstance(value, torch.Tensor):
        return function(value)
    if isinstance(value, list | tuple):
        return type(value)([_mapped(function, part) for part in value])
    return value


def _execute(operation, /, *args, **kwargs):
    name, composite, random, in_place = _traits(operation)
    if name == "_has_compatible_shallow_copy_type":
        return args[0].device == args[1].device
    if composite:  # Under inference mode, autograd has not taken these apart.
        return operation.decompose(*args, **kwargs)
    wrappers, on_host = {}, []

    def unwrap(tensor):
        if not isinstance(tensor, DeviceTensor):
            on_host.append(tensor)
            return tensor
        wrappers[id(tensor.backing)] = tensor
        return tensor.backing

    def wrap(result):
        if in_place and any(result is tensor for tensor in on_host):
            return result
        if not in_place or (given := wrappers.get(id(result))) is None:
            return DeviceTensor(result)
        if (given.shape, given.stride()) != (result.shape, result.stride()):
            with torch._C._DisableTorchDispatch():
                given.data = DeviceTensor(result)
        return given

    plain, options = _mapped(unwrap, args), {k: _mapped(unwrap, v) for k, v in kwargs.items()}
    if wrappers and on_host:
        _require_one_device(operation, name, args, on_host)
    _require_supported(name, args, kwargs)
    if (target := options.get("device")) is not None:
        options["device"] = _HOST
    # The wrappers keep autograd's record of views and versions, so the backing needs none.
    with (
        torch._C._AutoDispatchBelowADInplaceOrView(),
        torch._C.DisableTorchFunction(),
        _runtime.drawing() if random else contextlib.nullcontext(),
    ):
        results = operation(*plain, **options)
    return results if target == _HOST else _mapped(wrap, results)


def _copy_from(source, target, non_blocking=False):
    return _execute(torch.ops.aten.copy_.default, target, source)


@functools.cache
def install():
    """Add the device to torch, for as long as the process lives."""
    backend_registration._setup_privateuseone_for_python_backend(NAME, _runtime)
    torch.autograd.set_multithreading_enabled(False)  # The engine has no thread for this device.
    library = torch.library.Library("aten", "IMPL")
    library.impl("_copy_from", _copy_from, "PrivateUse1")
    for name in _FACTORIES:
        packet, _, overload = name.partition(".")
        operation = getattr(getattr(torch.ops.aten, packet), overload or "default")
        library.impl(name, functools.partial(_execute, operation), "PrivateUse1")
    return library  # The cache keeps it, and so its kernels, alive.

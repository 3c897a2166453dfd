"""Base classes for modules that hold fitted state."""

from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar, cast

import torch
from torch import Tensor, nn

from . import checks, storage
from .devices import move, supported
from .integers import declared
from .precision import default_device, widest, working
from .sharding import is_sharded, overwrite, whole
from .tracing import loaded_by_transformers, own_tensors, rename_buffers


class Fitted(nn.Module):
    """A module whose state survives casts to half precision, and loads without loss."""

    # Buffers whose shape is only known after a fit. Loading resizes them.
    _resizable: tuple[str, ...] = ()
    # Whether the buffers stay in float64, so as to serve data of either precision.
    _wide: ClassVar[bool] = False
    _classes: ClassVar[dict[str, type["Fitted"]]] = {}

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith("torch_oasis."):
            Fitted._classes[cls.__name__] = cls

    def _arguments(self) -> dict[str, Any]:
        """The constructor's arguments, as primitives and other `Fitted` modules."""
        return {}

    def _reset(self) -> None:
        """Give the module's own tensors, not its children's, the values of a new one."""
        for name in self._resizable:
            own = getattr(self, name)
            self._assign(name, own.new_zeros((0,) * max(own.ndim, 1)))

    def _after_change(self) -> None:
        """Called once a fit has installed its state."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Casts never go below float32, and `to_empty` leaves no uninitialised state."""
        emptying = _empties(fn)
        was_on_meta = _is_on_meta(self)
        wide = list(self.buffers(recurse=False)) if self._wide else []
        as_bytes = [own_tensors(self).get(each.key) for each in declared(self).values()]

        def convert(tensor: Tensor, keep: bool = False) -> Tensor:
            probe = fn(torch.empty(0, dtype=torch.float32, device=tensor.device))
            dtype = tensor.dtype
            if any(tensor is each for each in as_bytes):
                keep = True
            elif any(tensor is each for each in wide) and tensor.is_floating_point():
                dtype = widest(probe.device)
                keep = True
            elif tensor.is_floating_point() and probe.dtype != working(probe.dtype):
                dtype = torch.float32
                keep = True
            dtype = supported(dtype, probe.device)
            if emptying and tensor.is_meta:
                return torch.zeros_like(tensor, dtype=dtype, device=probe.device)
            if keep or dtype != tensor.dtype:
                moved = move(tensor, probe.device, dtype)
                return moved.share_memory_() if probe.is_cpu and probe.is_shared() else moved
            return fn(tensor)

        for child in self.children() if recurse else ():
            child._apply(fn if isinstance(child, Fitted) else convert)
        super()._apply(lambda tensor: convert(tensor, keep=emptying), recurse=False)
        if emptying and was_on_meta and not _is_on_meta(self):
            self._reset()
        return self

    def _reset_unloaded(self) -> None:
        """`_reset` what Hugging Face did not load, here and in the kernels below."""
        own = own_tensors(self).items()
        loaded = {name: each.clone() for name, each in own if loaded_by_transformers(each)}
        self._reset()
        for name, each in loaded.items():
            self._assign(name, each)
        for child in self.children():
            if isinstance(child, Fitted) and not isinstance(child, Model):
                child._reset_unloaded()

    def _assign(self, name: str, value: Tensor) -> None:
        """Overwrite state in place, so that optimizers and compiled graphs keep seeing it."""
        name, value = self._as_stored(name, value)
        self._make_room(name, value)
        own = getattr(self, name)
        overwrite(own, move(value, own.device, own.dtype))

    def _as_stored(self, name: str, value: Tensor) -> tuple[str, Tensor]:
        """The name and value of the tensor that holds an attribute. They differ for `Integers`."""
        integers = declared(self).get(name.removesuffix("_bytes"))
        if integers is None:
            return name, value
        return integers.key, value if value.is_floating_point() else integers.encode(value)

    def _is_resizable(self, stored_name: str) -> bool:
        return stored_name.removesuffix("_bytes") in self._resizable

    def _make_room(self, name: str, value: Tensor) -> None:
        own = getattr(self, name)
        dtype = own.dtype
        if own.is_floating_point() and not is_sharded(own):
            dtype = supported(working(own.dtype, value.dtype), own.device)
        shape = value.shape if self._is_resizable(name) else own.shape
        if dtype == own.dtype and shape == own.shape:
            return
        with torch.inference_mode(own.is_inference()):
            resized = own.detach() if shape == own.shape else own.new_zeros(shape)
            if isinstance(own, nn.Parameter):
                own.grad, own.data = None, resized.to(dtype)
            else:
                setattr(self, name, resized.to(dtype))

    def _check_shapes(self, state_dict: Any, prefix: str) -> None:
        for name, own in own_tensors(self).items():
            shape = self._as_stored(name, state_dict.get(prefix + name, own))[1].shape
            if shape != own.shape and not self._is_resizable(name):
                raise RuntimeError(
                    f"size mismatch for {prefix}{name}: the state has {tuple(shape)} and this "
                    f"{type(self).__name__} {tuple(own.shape)}; build it with the same sizes."
                )

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        # Files, and state dicts of version 1, hold integers as they are, under their plain names.
        for name in (*declared(self), *own_tensors(self)):
            if isinstance(state_dict.get(prefix + name), Tensor):
                key, value = self._as_stored(name, state_dict.pop(prefix + name))
                state_dict[prefix + key] = value
                self._make_room(key, value)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of version 1 hold integers as they are, and two buffers that guarded them."""
        super().__setstate__(state)
        own = own_tensors(self)
        plain = {name: each.key for name, each in declared(self).items() if name in own}
        rename_buffers(self, {"_integer_bytes": None, "_integer_canary": None, **plain})
        for name in plain:
            setattr(self, name, own[name])


class Model(Fitted):
    """A fitted module with a format version, which can be saved to a file of its own."""

    format_version: Tensor
    _replaced = False  # whether a loader has put tensors of its own in place of the state

    def __init__(self, device: torch.device | None = None) -> None:
        super().__init__()
        version = counter(storage.FORMAT_VERSION, device or default_device())
        self.register_buffer("format_version", version)

    def _reset(self) -> None:
        super()._reset()
        self.format_version.fill_(storage.FORMAT_VERSION)

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        if name == "format_version" and name in own_tensors(self):
            self._replaced = True
        super().register_buffer(name, tensor, persistent)

    @property
    def _is_hf_initialized(self) -> bool:
        return bool(vars(self).get("_is_hf_initialized", False))

    @_is_hf_initialized.setter
    def _is_hf_initialized(self, value: bool) -> None:
        """Hugging Face's `from_pretrained` sets this on each module as its last step.

        By then it has put raw memory in place of every tensor that the checkpoint lacks, and
        has initialised only the classes that it knows.
        """
        vars(self)["_is_hf_initialized"] = value
        if self._replaced and not self.format_version.is_meta:
            is_first_version = loaded_by_transformers(self.format_version) and (
                self.format_version.round() == 1
            )
            if is_first_version and (lost := declared(self)):
                checks.warn(
                    f"from_pretrained cannot migrate the {' and '.join(lost)} of a "
                    f"{type(self).__name__} in format version 1. To get them, call "
                    'model.load_state_dict(safetensors.torch.load_file("model.safetensors"), '
                    "strict=False) once, and save the model again."
                )
            self._reset_unloaded()
            self._note_version()
        self._replaced = False

    def _padded(self, name: str, part: Tensor) -> Tensor:
        """The whole of a tensor of the state, from the leading part that `_trimmed` gave."""
        raise KeyError(name)

    def _trimmed(self) -> dict[str, Tensor]:
        """Leading parts of the state's tensors, where the rest is padding that a file can omit."""
        return {}

    def save(self, path: storage.FilePath) -> None:
        """Write the settings and state to `path`. A failed write leaves the old file."""
        write_model(self, path)

    @classmethod
    def load(cls, path: storage.FilePath, *, kernel: Any = None) -> Self:
        """Read a file from `save`, onto the CPU. Nothing in the file is executed.

        Args:
            path: The file.
            kernel: The same kernel again, if it was your own callable. Code is never stored.
        """
        module, content = read_model(cls, path, kernel)
        if content.get("preparation", {}).get("alters_values"):
            checks.warn(
                f"{path} was fitted on a table that the command prepared (scaled, imputed or "
                "encoded). This layer expects prepared rows; use `torch-oasis transform` for "
                "raw ones."
            )
        return module

    @classmethod
    def _kind(cls) -> str:
        return next(base.__name__ for base in cls.__mro__ if base in cls._classes.values())

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        version = state_dict.get(prefix + "format_version")
        if version is not None and not version.is_meta:
            storage.check_version(round(float(version)), f"This {type(self).__name__} state")
        # torch would copy the tensors that do fit before it raised, and leave a mixed state.
        for path, part in self.named_modules():
            if isinstance(part, Fitted):
                part._check_shapes(state_dict, f"{prefix}{path}." if path else prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)
        self._note_version()
        self._replaced = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._note_version()

    def _note_version(self) -> None:
        """Whatever was loaded is now in the present format."""
        overwrite(self.format_version, torch.full_like(self.format_version, storage.FORMAT_VERSION))

    def _unfitted(self) -> RuntimeError:
        return RuntimeError(self._unfitted_message())

    def _unfitted_message(self) -> str:
        problem = f"This {type(self).__name__} is not fitted"
        if not hasattr(self, "refresh"):
            return f"{problem}; call its fit method or load a fitted state first."
        return (
            f"{problem}; call fit(data) or load a fitted state first. If it is part of a model or "
            "of a KernelHead, call refresh_landmarks(model, loader), or under Lightning add "
            "LandmarkRefresh() to the Trainer's callbacks."
        )


M = TypeVar("M", bound=Model)


def reset(module: nn.Module) -> None:
    """Give every `Fitted` module in this one the state of a new one. Users' own are left alone."""
    for each in module.modules():
        if isinstance(each, Fitted):
            each._reset()


def _is_on_meta(module: nn.Module) -> bool:
    return any(each.is_meta for each in own_tensors(module).values())


def _empties(fn: Callable[[Tensor], Tensor]) -> bool:
    """Whether this is the conversion of `to_empty`, the only one that can leave "meta"."""
    try:
        return not fn(torch.empty(0, device="meta")).is_meta
    except RuntimeError:
        return False


def write_model(model: Model, path: storage.FilePath, **more: Any) -> None:
    """Store a model's settings and state, with `more` primitives and tensors beside them."""
    state = model.state_dict()
    trimmed: dict[str, Tensor] = {}
    for place, owner in model.named_modules():
        prefix = f"{place}." if place else ""
        for name, integers in declared(owner).items():  # they are smaller as they are
            del state[prefix + integers.key]
            state[prefix + name] = getattr(owner, name)
        if isinstance(owner, Model):
            trimmed |= {prefix + name: part for name, part in owner._trimmed().items()}
    state = {key: whole(each) for key, each in state.items() if key not in trimmed}
    content = {"module": describe(model), "state": state, **more}
    if trimmed:
        content["trimmed"] = trimmed
    storage.write(path, model._kind(), content)


def read_model(
    cls: type[M], path: storage.FilePath, kernel: Any = None, content: Any = None
) -> tuple[M, dict[str, Any]]:
    """The model that `write_model` stored, and the file's whole content."""
    content = storage.read(path, cls._kind(), content)
    try:
        model: M = rebuild(content["module"], kernel, cls)
        state = dict(content["state"])
        for key, part in content.get("trimmed", {}).items():
            owner, _, name = key.rpartition(".")
            state[key] = cast(Model, model.get_submodule(owner))._padded(name, part)
        model.load_state_dict(state)
    except (KeyError, TypeError, AttributeError, RuntimeError) as error:
        raise ValueError(
            f"{path} is corrupt: its state does not match its settings. Restore it from a "
            "copy, or fit again."
        ) from error
    return model.cpu(), content


def counter(value: int, device: torch.device) -> Tensor:
    """A whole number as a buffer. It is a float, since weight averaging truncates integers."""
    return torch.tensor(value, dtype=torch.float32, device=device)


def describe(value: Any) -> Any:
    """A module's settings as primitives. Users' own kernels are named but not stored."""
    if not isinstance(value, nn.Module):
        return value
    name = value._kind() if isinstance(value, Model) else type(value).__name__
    is_ours = isinstance(value, Model) or type(value) is Fitted._classes.get(name)
    if not is_ours:
        return {"class": "Function", "name": name}
    arguments = cast(Fitted, value)._arguments()
    return {"class": name} | {key: describe(each) for key, each in arguments.items()}


def rebuild(description: Any, kernel: Any = None, cls: type[Fitted] | None = None) -> Any:
    """The inverse of `describe`, with `kernel` standing in for a user's own."""
    if not isinstance(description, dict):
        return description
    arguments = dict(description)
    name = arguments.pop("class")
    if name != "Function":
        build = cls or Fitted._classes[name]
        return build(**{key: rebuild(each, kernel) for key, each in arguments.items()})
    if kernel is None:
        raise ValueError(
            f"This model uses your own kernel ({arguments['name']}), and code is never stored; "
            "pass it again as kernel=."
        )
    return kernel

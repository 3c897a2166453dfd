"""Base classes for modules that hold fitted state."""

from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar

import torch
from torch import Tensor, nn

from . import checks, storage
from .precision import default_device, widest, working


class Fitted(nn.Module):
    """A module whose state survives casts to half precision, and loads without loss."""

    # Buffers whose shape is only known after a fit. Loading resizes them.
    _resizable: tuple[str, ...] = ()
    # Whether the state stays in float64, so as to serve data of either precision.
    _wide: ClassVar[bool] = False
    _classes: ClassVar[dict[str, type["Fitted"]]] = {}

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("torch_oasis."):
            Fitted._classes[cls.__name__] = cls

    def _arguments(self) -> dict[str, Any]:
        """The constructor's arguments, as primitives and other `Fitted` modules."""
        return {}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def convert(tensor: Tensor) -> Tensor:
            if not tensor.is_floating_point():
                return fn(tensor)
            probe = fn(tensor.new_empty(0, dtype=torch.float32))
            if self._wide:
                return tensor.to(probe.device, widest(probe.device))
            if probe.dtype != working(probe.dtype):
                return tensor.to(probe.device, torch.float32)
            return fn(tensor)

        for child in self.children() if recurse else ():
            child._apply(fn if isinstance(child, Fitted) else convert)
        super()._apply(convert, recurse=False)
        return self

    def _assign(self, name: str, value: Tensor) -> None:
        """Overwrite state in place, so that optimizers and compiled graphs keep seeing it."""
        self._make_room(name, value)
        with torch.no_grad():
            getattr(self, name).copy_(value)

    def _make_room(self, name: str, value: Tensor) -> None:
        own = getattr(self, name)
        dtype = working(own.dtype, value.dtype) if own.is_floating_point() else own.dtype
        shape = value.shape if name in self._resizable else own.shape
        if (dtype, shape) != (own.dtype, own.shape):
            with torch.inference_mode(False):
                fresh = (
                    own.detach().to(dtype) if shape == own.shape else own.new_zeros(shape).to(dtype)
                )
                if isinstance(own, nn.Parameter):
                    own.grad, own.data = None, fresh
                else:
                    setattr(self, name, fresh)

    def _check_shapes(self, state_dict: Any, prefix: str) -> None:
        for name, own in (
            *self.named_parameters(recurse=False),
            *self.named_buffers(recurse=False),
        ):
            shape = state_dict.get(prefix + name, own).shape
            if shape != own.shape and name not in self._resizable:
                raise RuntimeError(
                    f"size mismatch for {prefix}{name}: the state has {tuple(shape)} and this "
                    f"{type(self).__name__} {tuple(own.shape)}; build it with the same sizes."
                )

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        for name in (*self._parameters, *self._buffers):
            if isinstance(value := state_dict.get(prefix + name), Tensor):
                self._make_room(name, value)
        super()._load_from_state_dict(state_dict, prefix, *args)


class Model(Fitted):
    """A fitted module with a format version, which can be saved to a file of its own."""

    format_version: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("format_version", counter(storage.FORMAT_VERSION, default_device()))

    def save(self, path: storage.FilePath) -> None:
        """Write the settings and state to `path`. A failed write leaves the old file."""
        write_model(self, path)

    def _save(self, path: storage.FilePath, **more: Any) -> None:
        write_model(self, path, **more)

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
    def _restore(cls, content: dict[str, Any], path: storage.FilePath, kernel: Any = None) -> Self:
        try:
            module: Self = rebuild(content["module"], kernel, cls)
            module.load_state_dict(content["state"])
        except (KeyError, TypeError, AttributeError, RuntimeError) as error:
            raise ValueError(
                f"{path} is corrupt: its state does not match its settings. Restore it from a "
                "copy, or fit again."
            ) from error
        return module.cpu()

    @classmethod
    def _kind(cls) -> str:
        return next(base.__name__ for base in cls.__mro__ if base in cls._classes.values())

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        if (version := state_dict.get(prefix + "format_version")) is not None:
            storage.check_version(round(float(version)), f"This {type(self).__name__} state")
        # torch would copy the tensors that do fit before it raised, and leave a mixed state.
        for path, part in self.named_modules():
            if isinstance(part, Fitted):
                part._check_shapes(state_dict, f"{prefix}{path}." if path else prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _unfitted(self) -> RuntimeError:
        return RuntimeError(
            f"This {type(self).__name__} is not fitted; call fit(data) or load a fitted state "
            "first. Inside a model, call refresh_landmarks(model, loader), or under Lightning add "
            "LandmarkRefresh() to the Trainer's callbacks."
        )


M = TypeVar("M", bound=Model)


def assign(module: Fitted, name: str, value: Tensor) -> None:
    """Overwrite a module's state in place, widening or resizing it where its class allows."""
    module._assign(name, value)


def arguments_of(module: Fitted) -> dict[str, Any]:
    """The arguments that would construct the module again."""
    return module._arguments()


def write_model(model: Model, path: storage.FilePath, **more: Any) -> None:
    """Store a model's settings and state, with `more` primitives and tensors beside them."""
    content = {"module": describe(model), "state": dict(model.state_dict()), **more}
    storage.write(path, model._kind(), content)


def read_model(
    cls: type[M], path: storage.FilePath, kernel: Any = None
) -> tuple[M, dict[str, Any]]:
    """The model that `write_model` stored, and the file's whole content."""
    content = storage.read(path, cls._kind())
    return cls._restore(content, path, kernel), content


def counter(value: int, device: torch.device) -> Tensor:
    """A whole number as a buffer. It is a float, since weight averaging truncates integers."""
    return torch.tensor(value, dtype=torch.float32, device=device)


def describe(value: Any) -> Any:
    """A module's settings as primitives. Users' own kernels are named but not stored."""
    if not isinstance(value, nn.Module):
        return value
    name = value._kind() if isinstance(value, Model) else type(value).__name__
    if isinstance(value, Model) or (
        isinstance(value, Fitted) and type(value) is Fitted._classes.get(name)
    ):
        return {"class": name} | {key: describe(each) for key, each in value._arguments().items()}
    return {"class": "Function", "name": name}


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

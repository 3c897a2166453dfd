"""Find the layers of a model that are to be worked on."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, cast

import torch
from torch import Tensor, nn

from .._layer import NystromFeatures
from .._layer.head import KernelHead
from .._models.novelty import NoveltyScore
from .._models.seed import SEED
from .._runtime import checks
from .._runtime.module import Model
from .._runtime.precision import HOST
from .._runtime.wrappers import is_any, unwrapped
from .parallel import reshard

Layer = KernelHead | NoveltyScore | NystromFeatures | SEED
LAYER_KINDS = "KernelHead, NoveltyScore, NystromFeatures or SEED"
Choice = nn.Module | str | Iterable[nn.Module | str] | None

# What PEFT puts in place of one of `modules_to_save`: the original, and a copy for each adapter.
_PEFT_COPIES = "ModulesToSaveWrapper"


def device_of(model: nn.Module) -> torch.device:
    """Where the model takes its inputs: the device of its first tensor."""
    return next((each.device for each in chain(model.parameters(), model.buffers())), HOST)


def capacity(layer: Layer) -> int:
    """The most landmarks or atoms that a layer can hold."""
    return layer.num_atoms if isinstance(layer, SEED) else layer.num_landmarks


def is_score(layer: Layer) -> bool:
    """Whether this only watches the model. Nothing is trained on its output."""
    return isinstance(layer, NoveltyScore)


def sample_size(layer: Layer) -> int:
    """How many rows a refresh takes by default."""
    return max(4096, (8 if is_score(layer) else 4) * capacity(layer))


def blank_output(layer: Layer, x: Tensor) -> Tensor:
    """Zeros in the shape of the layer's output for `x`."""
    if is_score(layer):
        return x.new_zeros(x.shape[:-1])
    width = layer.out_features if isinstance(layer, KernelHead) else capacity(layer)
    return torch.zeros(*x.shape[:-1], width, dtype=x.dtype, device=x.device)


def all_layers(model: nn.Module) -> dict[str, Layer]:
    """Every layer in use, by its name. A head stands for the layer inside it."""
    hidden: set[nn.Module] = set()
    for each in model.modules():
        if isinstance(each, KernelHead):
            hidden.add(each.layer)
        elif is_any(each, _PEFT_COPIES):
            hidden.update(set(each.modules()) - set(_active_copy(each).modules()))
    modules = unwrapped(model).named_modules()
    return {name: each for name, each in modules if isinstance(each, Layer) and each not in hidden}


def left_out_of_adapter(model: nn.Module) -> set[nn.Module]:
    """The modules inside a PEFT model that it does not save with its adapter."""
    adapted: set[nn.Module] = set()
    saved: set[nn.Module] = set()
    for each in model.modules():
        if is_any(each, _PEFT_COPIES):
            saved.update(each.modules())
        elif vars(each).get("peft_config"):
            adapted.update(each.modules())
    return adapted - saved


def chosen_layers(
    model: nn.Module, choice: Choice, optimizers: Iterable[torch.optim.Optimizer]
) -> dict[str, Layer]:
    """The layers that `choice` names, and those inside the modules it names that are not frozen."""
    model = unwrapped(model)
    layers = all_layers(model)
    trained = _trained(model, optimizers)
    chosen: set[nn.Module] = set()
    for part in [model] if choice is None else _parts(model, choice):
        inside = [each for each in layers.values() if each in part.modules()]
        itself = [each for each in layers.values() if part in each.modules()]
        if choice is not None and not (inside or itself):
            raise ValueError(
                f"layers includes a {type(part).__name__} that is no layer of this model and "
                f"holds none; choose from {list(layers)}."
            )
        chosen.update(itself if choice is not None else [])
        chosen.update(each for each in inside if not _is_frozen(model, each, trained))
    return {name: each for name, each in layers.items() if each in chosen}


def _active_copy(wrapper: Any) -> nn.Module:
    """The one of PEFT's copies that runs."""
    names = [name for name in wrapper.active_adapters if name in wrapper.modules_to_save]
    if wrapper.disable_adapters or not names:
        return wrapper.original_module
    return wrapper.modules_to_save[names[0]]


def _parts(model: nn.Module, choice: Any) -> Iterator[nn.Module]:
    named = dict(model.named_modules(remove_duplicate=False))
    for each in [choice] if isinstance(choice, nn.Module | str) else choice:
        yield each if isinstance(each, nn.Module) else named[checks.choice("layer", each, named)]


def _trained(model: nn.Module, optimizers: Iterable[torch.optim.Optimizer]) -> set[nn.Parameter]:
    """The parameters that training can change."""
    reshard(model)
    learnable = {each for each in model.parameters() if each.requires_grad}
    groups = [group for optimizer in optimizers for group in optimizer.param_groups]
    held = {each for group in groups for each in group["params"]}
    # Optimizers that hold none of them work on copies, and so tell nothing.
    return learnable & held or learnable


def _is_frozen(model: nn.Module, layer: Layer, trained: set[nn.Parameter]) -> bool:
    """Whether a fitted layer lies in a part of the model that does not learn."""
    if not layer.is_fitted:
        return False
    # PEFT's wrapper starts in training mode, whatever the mode of the model inside.
    base = cast(Any, model).get_base_model() if is_any(model, "PeftModel") else model
    if base.training and not layer.training:
        return True
    if is_score(layer):  # no weights depend on its landmarks
        return False
    around = [each for each in model.modules() if layer in each.modules()]
    for owner in reversed(around):  # from the layer outwards
        if isinstance(owner, Model) and owner is not layer:
            return True  # its weights were solved for these landmarks
        if parameters := set(owner.parameters()):
            return not parameters & trained
    return False

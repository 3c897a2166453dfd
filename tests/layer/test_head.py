import copy
import pickle

import numpy as np
import oracles
import pandas as pd
import pytest
import torch
from oracles import array, close, normal
from scipy.linalg import fractional_matrix_power
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.utils.data import DataLoader, TensorDataset

from torch_oasis import KernelHead, kernels, refresh_landmarks

X = normal(300, 5, dtype=torch.float32)
Y = (X[:, 0] * X[:, 1] > 0).long()


def train(model, x=X, y=Y, steps=120, lr=1e-3):
    optimizer = torch.optim.AdamW(model.parameters(), lr)
    for _ in range(steps):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x), y).backward()
        optimizer.step()
    return model


def accuracy(model, x=X, y=Y):
    return float((model(x).argmax(1) == y).float().mean())


@pytest.fixture
def head():
    return train(KernelHead(5, 2, 48).fit(X))


def test_the_output_is_a_linear_map_of_softly_whitened_features():
    x = X.double()
    head = KernelHead(5, 3, 20, dtype=torch.float64).fit(x)
    nn.init.normal_(head.weight)
    nn.init.normal_(head.bias)
    matrix, chosen = oracles.gaussian(x), head.layer.indices.numpy()
    features = matrix[:, chosen] @ np.linalg.inv(np.linalg.cholesky(matrix[chosen][:, chosen])).T
    moment = features.T @ features / len(x) + 4 * features.var(0).mean() * np.eye(20)
    whitened = features @ fractional_matrix_power(moment, -0.5)
    whitened *= 3.5 / np.sqrt((whitened**2).mean())
    close(head(x), whitened @ array(head.weight).T + array(head.bias), 1e-7)


def test_it_learns_at_the_usual_rate_where_the_bare_layer_does_not(head):
    bare = train(nn.Sequential(head.layer, nn.Linear(48, 2)))
    assert accuracy(head) > 0.9
    assert nn.functional.cross_entropy(head(X), Y) < nn.functional.cross_entropy(bare(X), Y) / 2


def test_a_layer_that_is_fitted_directly_serves_too():
    head = KernelHead(5, 2, 48)
    head.layer.fit(X)
    assert accuracy(train(head)) > 0.85


@pytest.mark.parametrize("learn", [False, True])
def test_a_refresh_keeps_the_outputs_as_well_as_the_new_landmarks_allow(learn):
    kernel = kernels.Gaussian(learnable=learn)
    head = train(KernelHead(5, 2, 128, kernel, learn_landmarks=learn).fit(X))
    moved = 1.2 * normal(600, 5, seed=1, dtype=torch.float32) + 0.3
    before, landmarks, weight = head(moved).detach(), head.layer.landmarks.clone(), head.weight
    error = refresh_landmarks(head, [moved])[""]["alignment_error"]
    assert torch.cdist(head.layer.landmarks, landmarks).amin() > 0.01
    assert head.weight is weight
    change = (head(moved) - before).norm() / (before - head.bias).norm()
    assert error == pytest.approx(change.item(), rel=0.01)
    columns = array(head.layer.kernel(moved, head.layer.landmarks))
    target = array(before - head.bias)
    least = np.linalg.lstsq(columns, target, rcond=None)[1].sum() ** 0.5 / np.linalg.norm(target)
    assert error == pytest.approx(least, rel=0.01)


def test_a_refresh_on_the_same_rows_changes_nothing(head):
    before = copy.deepcopy(head)
    close(head.refresh(X)(X), before(X), 1e-4)
    close(head.weight, before.weight, 1e-5)


def test_far_inputs_are_drawn_in_and_keep_their_gradient(head):
    centre = X.mean(0)
    edge = 1.5 * (X - centre).norm(dim=1).max() * nn.functional.normalize(X[:9])
    far = (centre + 50 * edge).requires_grad_()
    close(head(far), head(centre + edge), 1e-4)
    head(far)[:, 0].sum().backward()
    assert far.grad.norm(dim=1).min() > 1e-6
    close(head.layer.residuals(far), np.ones(9), 1e-6)
    linear = KernelHead(5, 2, 5, "linear", bias=False).fit(X)
    close(linear(100 * X) / 100, linear(X), 1e-5)


def test_gradients():
    head = KernelHead(5, 2, 8, dtype=torch.float64).fit(X)
    rows = torch.cat([X[:2], 9 * X[:2], X.mean(0, keepdim=True)]).double().requires_grad_()
    assert torch.autograd.gradcheck(head, rows)


def test_any_source_and_shape(head):
    expected = head(X)
    for rows in (X.numpy(), X.to_sparse(), DataLoader(TensorDataset(X), 64)):
        close(head(rows), expected, 1e-4)
        close(copy.deepcopy(head).fit(rows)(X), expected, 1e-3)
    close(copy.deepcopy(head).refresh(iter(X.split(50)))(X), expected, 1e-3)
    close(head(X.view(3, 100, 5)), expected.view(3, 100, 2), 1e-5)
    assert (head(X[0]).shape, head(X[:0]).shape) == ((2,), (0, 2))


def test_a_tables_columns_are_matched_by_name(tmp_path):
    frame = pd.DataFrame(X.numpy(), columns=list("abcde"))
    train(KernelHead(5, 2, 16).fit(frame)).refresh(frame[list("cabed")]).save(tmp_path / "head.pt")
    head = KernelHead.load(tmp_path / "head.pt")
    close(head.layer.landmarks, X[head.layer.indices], 0)
    close(head(frame[list("edcba")]), head(X), 1e-5)


def test_half_precision_and_autocast(head):
    expected = head(X.bfloat16().float())
    with torch.autocast("cpu"):
        assert torch.equal(head(X.bfloat16().float()), expected)
    assert torch.equal(head.bfloat16()(X.bfloat16()), expected.bfloat16())


def test_float64_rows_leave_the_parameters_dtype(head):
    assert head.refresh(X.double()).weight.dtype == torch.float32
    assert (head(X).dtype, head(X.double()).dtype) == (torch.float32, torch.float64)


@pytest.mark.parametrize("rows", [X[:1], X[:1].expand(9, -1), X[:3], torch.zeros(4, 5)])
@pytest.mark.parametrize("kernel", ["gaussian", "linear"])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_few_or_equal_rows(rows, kernel):
    head = KernelHead(5, 2, 8, kernel).fit(rows)
    assert head(X).isfinite().all()
    assert head.refresh(X).refresh(rows)(X).isfinite().all()


def test_a_failed_fit_leaves_the_old_state(head):
    before = copy.deepcopy(head.state_dict())
    with pytest.raises(ValueError, match="NaN"):
        head.refresh(X.log())
    torch.testing.assert_close(head.state_dict(), before, rtol=0, atol=0)


def test_a_fit_that_is_interrupted_after_selection_leaves_the_old_state(head):
    class Interrupting(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            if function is torch.linalg.eigh:
                raise KeyboardInterrupt
            return function(*args, **kwargs or {})

    before = head(X)
    with pytest.raises(KeyboardInterrupt), Interrupting():
        head.refresh(X + 1)
    assert torch.equal(head(X), before)


def test_unfitted():
    with pytest.raises(RuntimeError, match="KernelHead, call refresh_landmarks"):
        KernelHead(5, 2)(X)


@pytest.mark.parametrize("bias", [True, False])
def test_saving(tmp_path, bias):
    def make():
        return KernelHead(5, 2, 400, kernels.Matern(nu=1.5), bias=bias, method="supervised")

    head = train(make().fit(X[:40], Y[:40]), steps=2)
    head.save(tmp_path / "head.pt")
    fresh = make()
    fresh.load_state_dict(head.state_dict())
    for other in (KernelHead.load(tmp_path / "head.pt"), pickle.loads(pickle.dumps(head)), fresh):
        assert torch.equal(other(X), head(X))
        assert repr(other) == repr(head)


def test_reset_parameters_also_after_to_empty(head):
    torch.manual_seed(1)
    new = KernelHead(5, 2, 48)
    empty = KernelHead(5, 2, 48, device="meta").to_empty(device="cpu")
    for other in (head, empty):
        torch.manual_seed(1)
        other.reset_parameters()
        torch.testing.assert_close(other.state_dict(), new.state_dict(), equal_nan=True)
        assert not other.is_fitted


def test_from_pretrained(tmp_path):
    import transformers

    class Classifier(transformers.BertForSequenceClassification):
        def __init__(self, config):
            super().__init__(config)
            self.classifier = KernelHead(8, 2, 12, kernels.Gaussian(0.5), learn_landmarks=True)

    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 1, "vocab_size": 50}
    config = transformers.BertConfig(num_hidden_layers=1, initializer_range=0.5, **sizes)
    transformers.BertModel(config).save_pretrained(tmp_path / "base")
    model, batch = Classifier.from_pretrained(tmp_path / "base"), torch.randint(50, (40, 6))
    new, found = Classifier(config).classifier.state_dict(), model.classifier.state_dict()
    assert found.pop("weight").std() == pytest.approx(new.pop("weight").std(), rel=0.5)
    torch.testing.assert_close(found, new)
    refresh_landmarks(model, [{"input_ids": batch}])
    model.save_pretrained(tmp_path / "tuned")
    loaded = Classifier.from_pretrained(tmp_path / "tuned")
    assert torch.equal(loaded(batch).logits, model(batch).logits)
    halved = Classifier.from_pretrained(tmp_path / "tuned", dtype=torch.bfloat16).classifier
    rows = model.bert(batch).pooler_output
    close(halved(rows), model.classifier(rows), 1e-6)


@pytest.mark.filterwarnings("ignore")
def test_export_tracing_and_vmap(head, tmp_path):
    import onnxruntime

    rows = torch.cat([X, 9 * X])
    expected, shapes = head.eval()(rows), ({0: torch.export.Dim("n")},)
    program = torch.export.export(head, (X[:7],), dynamic_shapes=shapes)
    close(program.module()(rows), expected, 1e-4)
    close(torch.jit.trace(head, X[:7])(rows), expected, 1e-4)
    close(torch.vmap(head)(rows), expected, 1e-4)
    close(torch.compile(head, backend="eager", fullgraph=True)(rows), expected, 1e-4)
    torch.onnx.export(head, (X[:7],), tmp_path / "head.onnx", dynamic_shapes=shapes, dynamo=True)
    session = onnxruntime.InferenceSession(tmp_path / "head.onnx")
    close(session.run(None, {"x": rows.numpy()})[0], expected, 1e-4)


def test_on_a_device(device):
    def outputs(place):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(5, 4), KernelHead(4, 2, 12)).to(place)
        refresh_landmarks(model, X.split(100))
        train(model, X.to(place), Y.to(place), steps=2)
        refresh_landmarks(model, [(X, X[:, 0] > 0)], mask=1)
        return model(X.to(place))

    close(outputs(device), outputs("cpu"), 1e-3)


def test_ranks_with_uneven_rows_get_the_same_head(ranks, head):
    moved = X + 0.2

    def body(rank, group):
        return head.refresh(moved.tensor_split([0, 100])[rank], group=group).state_dict()

    states = ranks.run(3, body)
    expected = head.refresh(moved)(X)
    for state in states:
        torch.testing.assert_close(state, states[0], rtol=0, atol=0)
    head.load_state_dict(states[0])
    close(head(X), expected, 1e-3)


@pytest.mark.parametrize(
    ("kernel", "offset"),
    [("gaussian", 0), (kernels.Gaussian([1, 2, 3, 4, 5]), 1000), ("polynomial", 0)],
)
def test_folding_changes_neither_outputs_nor_derivatives(kernel, offset):
    rows = X.double() + offset
    head = KernelHead(5, 2, 16, kernel, dtype=torch.float64).fit(rows)

    def derivatives():
        x = (rows[:9] + 0.1).requires_grad_()
        outputs = head(x)
        first = torch.autograd.grad(outputs.sin().sum(), [x, head.weight], create_graph=True)
        penalty = sum(each.square().sum() for each in first)
        return outputs, *first, *torch.autograd.grad(penalty, head.weight)

    folded = derivatives()
    head.layer.register_forward_hook(lambda *_: None)  # the layer must then be called
    torch.testing.assert_close(folded, derivatives())


@pytest.mark.parametrize(
    "reparametrize",
    [
        parametrizations.weight_norm,
        parametrizations.spectral_norm,
        lambda head: prune.l1_unstructured(head, "weight", 0.3),
    ],
)
def test_a_computed_weight_refuses_a_refresh(head, reparametrize):
    head = reparametrize(head).eval()
    before = head(X)
    with pytest.raises(RuntimeError, match="Remove the parametrization"):
        head.refresh(1.5 * X + 1)
    assert torch.equal(head(X), before)


def test_a_transformers_fast_path_does_not_take_it_for_a_linear_layer():
    block = nn.TransformerEncoderLayer(8, 2, 16, dropout=0.0, batch_first=True)
    block.linear2 = KernelHead(16, 8, 16).fit(torch.rand(100, 16))
    nn.init.normal_(block.linear2.weight)
    x = torch.randn(3, 7, 8)
    expected = block(x)
    with torch.no_grad():
        torch.testing.assert_close(block.eval()(x), expected, atol=1e-4, rtol=1e-4)

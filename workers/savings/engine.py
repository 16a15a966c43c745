"""Our FSDP engine, with the savings that are switched on applied to it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from types import SimpleNamespace
from typing import Any

import torch
import torch.distributed as dist
from tensordict import TensorDict
from torch import Tensor, nn
from verl.utils import tensordict_utils as tu
from verl.utils.device import get_device_id
from verl.workers.engine.utils import postprocess_batch_func
from verl.workers.utils.padding import response_from_nested

from verl_pepo.algorithm.tokens import TokenSet
from verl_pepo.config.savings import Savings, obstacle_to_holding
from verl_pepo.models.family import Encode, Features
from verl_pepo.signals.base import Meter, Signal
from verl_pepo.workers.engine import PepoEngine, padded_width, register
from verl_pepo.workers.images import RowImages
from verl_pepo.workers.savings.attention import SharingAttention
from verl_pepo.workers.savings.chunked_logits import ChunkedHead, Targets
from verl_pepo.workers.savings.image_cache import FeatureCache, ImageCache
from verl_pepo.workers.savings.micro_batches import RowSpan
from verl_pepo.workers.savings.response_logits import ResponseLogits, output_from
from verl_pepo.workers.savings.self_check import sharing_agrees
from verl_pepo.workers.savings.shared_pass import SharedPass
from verl_pepo.workers.savings.shared_prompts import PrefixCache, SharedMicroBatch
from verl_pepo.workers.savings.zero_advantages import split_update, with_divisor
from verl_pepo.workers.signals import PASS

SAVING_MODEL_TYPE = "pepo_saving_language_model"  # its key in veRL's registry


class SavingEngine(PepoEngine):
    savings = Savings()
    picture_cache: ImageCache | None = None
    sharing_passed: bool | None = None  # the self-check's verdict, once a pass has had a group to try
    _head: ChunkedHead | None = None
    # These two belong to the micro-batch that is running.
    _shared: SharedMicroBatch | None = None
    _logits: ResponseLogits | None = None

    def use_savings(self, savings: Savings, store: FeatureCache) -> None:
        """Call before the model is built."""
        self.savings = savings
        if savings.picture_cache:
            self.picture_cache = ImageCache(store, self.family.probe_picture(self.model_config.hf_config))
        if savings.picture_cache or savings.shared_prompts:
            self._detour = self._features

    def _build_module(self) -> nn.Module:
        model: Any = super()._build_module()
        if self.savings.shared_prompts:
            self._attention = SharingAttention(self._decoder, self.family.attention_forward)
        if self.savings.chunked_logits:
            self._head = ChunkedHead(model.get_output_embeddings())
        return model

    def load_checkpoint(self, *args: Any, **kwargs: Any) -> None:
        super().load_checkpoint(*args, **kwargs)
        if self.picture_cache:
            self.picture_cache.forget_tower()

    # A pass

    def _run_pass(self, data: TensorDict, loss: Callable, forward_only: bool) -> dict:
        if forward_only or not self.savings.zero_advantages:
            return self._run_rows(data, loss, forward_only)
        trained, skipped = split_update(data, self.get_data_parallel_group())
        if skipped is not None:
            loss = with_divisor(loss, self._counted_tokens(data))
            if PASS in data:  # the single pass, which measures every row
                with self._evaluating():
                    self._run_rows(skipped, loss, forward_only=True)
        output = self._run_rows(trained, loss, forward_only=False)
        output["metrics"]["skipped_response_fraction"] = [1 - len(trained) / len(data)]
        return output

    def _counted_tokens(self, data: TensorDict) -> int:
        """Counts the tokens in the loss, on all ranks."""
        count = data["loss_mask"].sum().to(get_device_id())
        dist.all_reduce(count, group=self.get_data_parallel_group())
        return int(count)

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        was_training = self.module.training
        self.module.eval()
        try:
            yield
        finally:
            self.module.train(was_training)

    def _run_rows(self, data: TensorDict, loss: Callable, forward_only: bool) -> dict:
        if not self.savings.shared_prompts:
            return super()._run_pass(data, loss, forward_only)
        shared = None
        if self.sharing_passed is not False:
            shared = SharedPass(data, self._images_of(data), self._visual_ids, self.get_data_parallel_group())
            if self.sharing_passed is None and (sample := shared.sample()):
                self.sharing_passed = self._check_sharing(shared, sample)
        if shared and self.sharing_passed:
            output, saved = self._shared_pass(shared, data, loss, forward_only)
        else:
            output, saved = super()._run_pass(data, loss, forward_only), 0.0
        if not forward_only:
            output["metrics"]["shared_token_fraction"] = [saved]
        return output

    def _shared_pass(
        self, shared: SharedPass, data: TensorDict, loss: Callable, forward_only: bool
    ) -> tuple[dict, float]:
        """veRL's result for the pass, and the share of its tokens that the decoder skipped."""
        sizes = {"batch_num_tokens": self._counted_tokens(data), "dp_size": self.get_data_parallel_size()}
        tu.assign_non_tensor(data, sp_size=1, **sizes)
        row_spans = shared.row_spans(
            self.savings.response_length if self.savings.response_logits else None,
            hold=forward_only or not obstacle_to_holding(self.engine_config, self.model_config),
        )
        outputs = []
        with self._attention.installed(), torch.set_grad_enabled(not forward_only):
            for span in row_spans:
                outputs += self._run(shared, span, loss, forward_only, is_last=span is row_spans[-1])
        # veRL puts the rows back in order if it takes the micro-batches for dynamic ones.
        result = postprocess_batch_func(outputs, [shared.order], tu.get_tensordict({}, {"use_dynamic_bsz": True}))
        computed = sum(shared.rows[row].prompt for span in row_spans for row in shared.first_of_each_group(span.rows))
        return result, (sum(row.prompt for row in shared.rows) - computed) / len(data["input_ids"].values())

    def _run(
        self, shared: SharedPass, span: RowSpan, loss: Callable | None, forward_only: bool, is_last: bool = False
    ) -> list[dict]:
        held = PrefixCache() if span.micro_batches else None

        def forward(rows: Sequence[int], loss: Callable | None) -> tuple[Tensor, dict]:
            micro_batch = shared.micro_batch(rows).to(get_device_id())
            tu.assign_non_tensor(micro_batch, use_remove_padding=True)
            self._shared = SharedMicroBatch(micro_batch, [shared.rows[row].group for row in rows], held)
            return self._run_micro_batch(micro_batch, shared.images(rows), loss, forward_only)

        def accumulating(is_last: bool) -> AbstractContextManager:
            return nullcontext() if forward_only else self._gradient_sync_context(is_last_micro_batch=is_last)

        def backward(value: Tensor) -> None:
            if not forward_only:
                (self.scaler.scale(value) if self.scaler else value).backward()

        if held:
            anchor, _ = forward(shared.first_of_each_group(span.rows), _no_loss)
        outputs = []
        for rows in span.micro_batches or [span.rows]:
            with accumulating(is_last and not held):
                value, output = forward(rows, loss)
                backward(value)
            if not (forward_only or tu.get_non_tensor_data(shared.data, "return_model_output", default=False)):
                del output["model_output"]
            outputs.append(output)
        if held:
            with accumulating(is_last):
                backward(anchor)
        return outputs

    @torch.no_grad()
    def _check_sharing(self, shared: SharedPass, rows: range) -> bool:
        shared = shared.excluding(PASS, "calculate_entropy", "distillation_use_topk", "distillation_only")

        def log_probs(chosen: Sequence[int], output: dict) -> list[Tensor]:
            responses = shared.micro_batch(chosen)["responses"]
            return response_from_nested(output["model_output"]["log_probs"], responses).unbind()

        def sharing(span: RowSpan) -> list[Tensor]:
            with self._attention.installed():
                return log_probs(rows, *self._run(shared, span, None, forward_only=True))

        with self._evaluating():
            plain = [log_probs([row], self.forward_step(shared.micro_batch([row]), None, True)[1])[0] for row in rows]
            ways = [partial(sharing, span) for span in (RowSpan(rows), RowSpan(rows, (rows,)))]
            return sharing_agrees(self._attention, plain, ways, self._autocast_dtype, self.get_data_parallel_group())

    # A micro-batch

    def _run_micro_batch(
        self, micro_batch: TensorDict, images: Sequence[RowImages], loss: Callable | None, forward_only: bool
    ) -> tuple[Tensor, dict]:
        shared, wanted = self._shared, None  # the positions whose states reach the output layer, if not all
        with ExitStack() as stack:
            if shared:
                stack.enter_context(shared.attending(self._decoder))
                wanted = shared.positions
            if shared and not shared.has_responses:
                wanted = torch.arange(shared.n_groups, device=shared.positions.device)
            elif self.savings.response_logits and len(micro_batch["responses"].values()):
                self._logits = ResponseLogits(micro_batch, self._tokens(micro_batch, None)[1])
                before = self._tokens(micro_batch, padded_width(micro_batch))[1].positions - 1
                wanted = before if wanted is None else wanted[before]
            if wanted is not None:
                stack.enter_context(output_from(self._decoder, wanted, shared.outputs if shared else None))
            return super()._run_micro_batch(micro_batch, images, loss, forward_only)

    def _forget_micro_batch(self) -> None:
        super()._forget_micro_batch()
        self._shared, self._logits = None, None
        if self._head:
            self._head.targets = None

    def prepare_model_inputs(self, micro_batch: TensorDict) -> tuple[dict, dict]:
        inputs, output_args = super().prepare_model_inputs(micro_batch)
        if shared := self._shared:
            inputs |= {name: shared.shorten(inputs[name]) for name in ("input_ids", "position_ids")}
        if "shift_labels" in inputs and shared and not shared.has_responses:
            inputs["shift_labels"] = inputs["shift_labels"][:, : shared.n_groups]
        elif self._logits and _is_fused(micro_batch):
            inputs["shift_labels"] = self._logits.labels.unsqueeze(0)
        if self._head and (not shared or shared.has_responses):
            self._head.targets = self._targets(micro_batch, inputs["input_ids"], output_args)
        return inputs, output_args

    def _targets(self, micro_batch: TensorDict, input_ids: Tensor, output_args: dict) -> Targets:
        """Says what each position that reaches the output layer predicts."""
        given = self._logits.output_args(output_args) if self._logits else output_args
        if "temperature_rmpad" in given:
            labels, temperature = given["input_ids_rmpad_rolled"], given["temperature_rmpad"]
        else:
            labels = input_ids.roll(-1, 1).flatten()
            temperature = given["temperature"].repeat_interleave(input_ids.shape[1])
        with_entropy = tu.get_non_tensor_data(micro_batch, "calculate_entropy", default=False)
        return Targets(labels, temperature.clamp(min=1e-8), with_entropy)

    def _tower_inputs(self) -> list[dict[str, Tensor]]:
        rows = [self._images[row] for row in self._shared.first_rows] if self._shared else self._images
        return self.picture_cache.inputs_for(rows) if self.picture_cache and rows else [row.images for row in rows]

    def _features(self, encode: Encode, **images: Tensor) -> Features:
        if self._shared and not self._shared.has_prompts:  # the model adds 0 times this, for its own dummy image
            return [torch.zeros(1, device=images["pixel_values"].device)]
        return self.picture_cache(encode, **images) if self.picture_cache else encode(**images)

    def prepare_model_outputs(
        self, output: Any, output_args: dict, micro_batch: TensorDict, logits_processor_func: Any
    ) -> dict:
        if self._shared and not self._shared.has_responses:
            return {"anchor": output.log_probs if _is_fused(micro_batch) else output.logits}
        return super().prepare_model_outputs(output, output_args, micro_batch, logits_processor_func)

    def _scores(self, output: Any, output_args: dict, micro_batch: TensorDict, logits_processor_func: Any) -> dict:
        logits = self._logits
        if logits and _is_fused(micro_batch):
            # Triton's results lack the leading dimension that veRL squeezes, which would make one token a scalar.
            output.log_probs, output.entropy = output.log_probs.reshape(1, -1), output.entropy.reshape(1, -1)
        if logits:
            output_args, micro_batch = logits.output_args(output_args), logits.micro_batch
        if self._head:  # veRL takes its results as those of a fused kernel
            output = SimpleNamespace(logits=None, log_probs=output.logits[0], entropy=output.logits[1])
            tu.assign_non_tensor(micro_batch := micro_batch.exclude(), use_fused_kernels=True)
        scores = super()._scores(output, output_args, micro_batch, logits_processor_func)
        return {name: logits.in_full_rows(values) for name, values in scores.items()} if logits else scores

    def _read_predictions(self, micro_batch: TensorDict, states: Tensor) -> None:
        if not self._shared or self._shared.has_responses:
            super()._read_predictions(micro_batch, states)

    def _predicting(self, micro_batch: TensorDict, states: Tensor) -> Tensor:
        return states.flatten(0, -2) if self._logits else super()._predicting(micro_batch, states)

    def _new_meters(self, micro_batch: TensorDict, signals: Mapping[str, Signal]) -> Mapping[str, Meter]:
        held = self._shared.held if self._shared else None
        if held and held.meters:
            _, responses = self._meter_tokens(micro_batch)
            return {column: meter.for_responses(responses) for column, meter in held.meters.items()}
        meters = super()._new_meters(micro_batch, signals)
        if held:
            held.meters = meters
            for meter in meters.values():
                meter.keep_images()
        return meters

    def _decoder_tokens(self, micro_batch: TensorDict) -> tuple[TokenSet, TokenSet]:
        images, responses = super()._decoder_tokens(micro_batch)
        if self._shared:
            return self._shared.relocate(images), self._shared.relocate(responses)
        return images, responses


def _is_fused(micro_batch: TensorDict) -> bool:
    return tu.get_non_tensor_data(micro_batch, "use_fused_kernels", default=False)


def _no_loss(model_output: dict, **_: Any) -> tuple[Tensor, dict]:
    """Ends a micro-batch of prompts. Its backward pass carries only the gradients that the responses have left."""
    return 0 * model_output["anchor"].flatten()[0], {}


register(SavingEngine, SAVING_MODEL_TYPE)

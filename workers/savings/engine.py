"""veRL's FSDP engine, with the savings that are switched on."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from tensordict import TensorDict
from torch import Tensor, nn
from verl.utils import tensordict_utils as tu
from verl.utils.device import get_device_id
from verl.workers.engine.fsdp.transformer_impl import FSDPEngineWithLMHead
from verl.workers.engine.utils import postprocess_batch_func
from verl.workers.utils.padding import response_from_nested

from verl_pepo.algorithm.tokens import TokenSet
from verl_pepo.models.family import Encode, Family, Features
from verl_pepo.workers.savings import Savings, obstacle_to_holding
from verl_pepo.workers.savings.attention import SharingAttention
from verl_pepo.workers.savings.image_cache import FeatureCache, ImageCache
from verl_pepo.workers.savings.images import RowImages, images_of
from verl_pepo.workers.savings.micro_batches import RowSpan
from verl_pepo.workers.savings.response_logits import ResponseLogits, output_from
from verl_pepo.workers.savings.self_check import sharing_agrees
from verl_pepo.workers.savings.shared_pass import SharedPass
from verl_pepo.workers.savings.shared_prompts import PrefixCache, SharedMicroBatch
from verl_pepo.workers.signals import REQUEST, locate_tokens


class SavingEngine(FSDPEngineWithLMHead):
    family: Family
    savings = Savings()
    picture_cache: ImageCache | None = None
    sharing_passed: bool | None = None  # the self-check's verdict, once a pass has had a group to try
    # Of the micro-batch that is running.
    _images: Sequence[RowImages] = ()
    _shared: SharedMicroBatch | None = None
    _logits: ResponseLogits | None = None

    def use_savings(self, savings: Savings, store: FeatureCache) -> None:
        """Call before the model is built."""
        self.savings = savings
        if savings.picture_cache:
            self.picture_cache = ImageCache(store, self.family.probe_picture(self.model_config.hf_config))

    def _build_module(self) -> nn.Module:
        model = super()._build_module()
        self._decoder = self.family.decoder(model)
        self._visual_ids = self.family.visual_ids(self.model_config.hf_config)
        reroutes = self.savings.picture_cache or self.savings.shared_prompts
        self.family.adapt(model, self.use_ulysses_sp, self._features if reroutes else None)
        if self.savings.shared_prompts:
            self._attention = SharingAttention(self._decoder, self.family.attention_forward)
        return model

    def load_checkpoint(self, *args: Any, **kwargs: Any) -> None:
        super().load_checkpoint(*args, **kwargs)
        if self.picture_cache:
            self.picture_cache.forget_tower()

    # A pass

    def forward_backward_batch(self, data: TensorDict, loss_function: Callable, forward_only: bool = False) -> dict:
        if not self.savings.shared_prompts:
            return super().forward_backward_batch(data, loss_function, forward_only)
        shared = None
        if self.sharing_passed is not False:
            shared = SharedPass(data, self._images_of(data), self._visual_ids, self.get_data_parallel_group())
            if self.sharing_passed is None and (sample := shared.sample()):
                self.sharing_passed = self._check_sharing(shared, sample)
        if shared and self.sharing_passed:
            output, saved = self._shared_pass(shared, data, loss_function, forward_only)
        else:
            output, saved = super().forward_backward_batch(data, loss_function, forward_only), 0.0
        if not forward_only:
            output["metrics"]["shared_token_fraction"] = [saved]
        return output

    def _shared_pass(
        self, shared: SharedPass, data: TensorDict, loss: Callable, forward_only: bool
    ) -> tuple[dict, float]:
        """veRL's result for the pass, and the share of its tokens that the decoder skipped."""
        n_tokens = data["loss_mask"].sum().to(get_device_id())
        dist.all_reduce(n_tokens, group=self.get_data_parallel_group())
        tu.assign_non_tensor(data, sp_size=1, batch_num_tokens=n_tokens.item(), dp_size=self.get_data_parallel_size())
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
        computed = sum(shared.rows[at].prompt for own in row_spans for at in shared.first_of_each_group(own.rows))
        return result, (sum(row.prompt for row in shared.rows) - computed) / len(data["input_ids"].values())

    def _run(
        self, shared: SharedPass, span: RowSpan, loss: Callable | None, forward_only: bool, is_last: bool = False
    ) -> list[dict]:
        held = PrefixCache() if span.micro_batches else None

        def forward(rows: Sequence[int], loss: Callable | None) -> tuple[Tensor, dict]:
            micro_batch = shared.micro_batch(rows).to(get_device_id())
            tu.assign_non_tensor(micro_batch, use_remove_padding=True)
            own = SharedMicroBatch(micro_batch, [shared.rows[at].group for at in rows], held)
            with self._saving(micro_batch, shared.images(rows), own):
                return self._forward_step(micro_batch, loss, forward_only)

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
        shared = shared.excluding(REQUEST, "calculate_entropy", "distillation_use_topk", "distillation_only")

        def log_probs(own: Sequence[int], output: dict) -> list[Tensor]:
            responses = shared.micro_batch(own)["responses"]
            return response_from_nested(output["model_output"]["log_probs"], responses).unbind()

        def sharing(span: RowSpan) -> list[Tensor]:
            with self._attention.installed():
                return log_probs(rows, *self._run(shared, span, None, forward_only=True))

        with ExitStack() as stack:
            stack.callback(self.module.train, self.module.training)
            self.module.eval()
            plain = [log_probs([at], self.forward_step(shared.micro_batch([at]), None, True)[1])[0] for at in rows]
            ways = [partial(sharing, span) for span in (RowSpan(rows), RowSpan(rows, (rows,)))]
            return sharing_agrees(self._attention, plain, ways, self._autocast_dtype, self.get_data_parallel_group())

    # A micro-batch

    def forward_step(self, micro_batch: TensorDict, loss_function: Any, forward_only: bool) -> tuple[Tensor, dict]:
        micro_batch = micro_batch.to(get_device_id())
        with self._saving(micro_batch, self._images_of(micro_batch), None):
            return self._forward_step(micro_batch, loss_function, forward_only)

    def _forward_step(self, micro_batch: TensorDict, loss: Callable | None, forward_only: bool) -> tuple[Tensor, dict]:
        return super().forward_step(micro_batch, loss, forward_only)

    def decoder_tokens(self, micro_batch: TensorDict) -> tuple[TokenSet, TokenSet]:
        """The running micro-batch's image tokens and response tokens, among the decoder's flattened states."""
        images, responses = self._tokens(micro_batch, _padded_width(micro_batch))
        images = self._holding_images(images)
        return (
            (self._shared.relocate(images), self._shared.relocate(responses)) if self._shared else (images, responses)
        )

    def prepare_model_inputs(self, micro_batch: TensorDict) -> tuple[dict, dict]:
        inputs, output_args = super().prepare_model_inputs(micro_batch.exclude("multi_modal_inputs"))
        own, cache = self._shared, self.picture_cache
        if rows := [self._images[row] for row in own.first_rows] if own else self._images:
            inputs |= self.family.join_images(cache.inputs_for(rows) if cache else [row.images for row in rows])
        if own:
            inputs |= {name: own.shorten(inputs[name]) for name in ("input_ids", "position_ids")}
        if "shift_labels" in inputs and own and not own.has_responses:
            inputs["shift_labels"] = inputs["shift_labels"][:, : own.n_groups]
        elif self._logits and tu.get_non_tensor_data(micro_batch, "use_fused_kernels", default=False):
            inputs["shift_labels"] = self._logits.labels.unsqueeze(0)
        return inputs, output_args

    def prepare_model_outputs(
        self, output: Any, output_args: dict, micro_batch: TensorDict, logits_processor_func: Any
    ) -> dict:
        fused = tu.get_non_tensor_data(micro_batch, "use_fused_kernels", default=False)
        if self._shared and not self._shared.has_responses:
            return {"anchor": output.log_probs if fused else output.logits}
        if not (logits := self._logits):
            return super().prepare_model_outputs(output, output_args, micro_batch, logits_processor_func)
        if fused:
            # Triton's results lack the leading dimension that veRL squeezes, which would make one token a scalar.
            output.log_probs, output.entropy = output.log_probs.reshape(1, -1), output.entropy.reshape(1, -1)
        output_args = logits.output_args(output_args)
        scores = super().prepare_model_outputs(output, output_args, logits.micro_batch, logits_processor_func)
        return {name: logits.in_full_rows(values) for name, values in scores.items()}

    @contextmanager
    def _saving(
        self, micro_batch: TensorDict, images: Sequence[RowImages], own: SharedMicroBatch | None
    ) -> Iterator[None]:
        with ExitStack() as stack:
            stack.callback(self._forget_micro_batch)
            self._images, self._shared = images, own
            wanted = None
            if own:
                stack.enter_context(own.attending(self._decoder))
                wanted = own.positions
            if own and not own.has_responses:
                wanted = torch.arange(own.n_groups, device=own.positions.device)
            elif self.savings.response_logits and len(micro_batch["responses"].values()):
                self._logits = ResponseLogits(micro_batch, self._tokens(micro_batch, None)[1])
                before = self._tokens(micro_batch, _padded_width(micro_batch))[1].positions - 1
                wanted = before if wanted is None else wanted[before]
            if wanted is not None:
                stack.enter_context(output_from(self._decoder, wanted, own.outputs if own else None))
            yield

    def _features(self, encode: Encode, **images: Tensor) -> Features:
        if self._shared and not self._shared.has_prompts:  # the model adds 0 times this, for its own dummy image
            return [torch.zeros(1, device=images["pixel_values"].device)]
        return self.picture_cache(encode, **images) if self.picture_cache else encode(**images)

    def _holding_images(self, images: TokenSet) -> TokenSet:
        hf_config = self.model_config.hf_config
        for index, row in enumerate(self._images):
            if row.images and (slots := self.family.visual_slots(hf_config, row.images)) is not None:
                own = images.rows == index
                kept = (~own).masked_scatter(own, slots.to(own.device))
                images = TokenSet(images.positions[kept], images.rows[kept])
        return images

    def _forget_micro_batch(self) -> None:
        self._images, self._shared, self._logits = (), None, None

    def _images_of(self, rows: TensorDict) -> list[RowImages]:
        return images_of(rows, self.family, self.model_config.hf_config)

    def _tokens(self, micro_batch: TensorDict, padded_width: int | None) -> tuple[TokenSet, TokenSet]:
        lengths = micro_batch["responses"].offsets().diff()
        return locate_tokens(micro_batch["input_ids"], lengths, self._visual_ids, padded_width)


def _no_loss(model_output: dict, **_: Any) -> tuple[Tensor, dict]:
    """For a round of prompts. Its backward pass carries only the gradients that the responses have left."""
    return 0 * model_output["anchor"].flatten()[0], {}


def _padded_width(micro_batch: TensorDict) -> int | None:
    packed = tu.get_non_tensor_data(micro_batch, "use_remove_padding", default=True)
    return None if packed else int(micro_batch["input_ids"].offsets().diff().max())

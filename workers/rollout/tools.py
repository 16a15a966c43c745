"""The agent loop of a run with `tools`, and the reward manager that shows a reward the model's answer alone."""

from functools import partial
from typing import Any

from omegaconf import DictConfig, OmegaConf
from verl import DataProto
from verl.experimental.agent_loop.agent_loop import AgentLoopOutput
from verl.experimental.agent_loop.tool_agent_loop import SPEC_DECODE_EXTRA_KEYS, ToolAgentLoop
from verl.experimental.reward_loop.reward_manager.base import RewardManagerBase
from verl.trainer.ppo.reward import resolve_reward_manager_cls
from verl.utils.profiler import simple_timer
from verl.utils.rollout_trace import rollout_trace_op

from verl_pepo.tools.conversation import Conversation, Template, answer_start
from verl_pepo.tools.toolbox import toolbox_of

# In a row's extra_fields, which veRL's default reward manager adds to the reward function's extra_info.
COUNTS, TURNS, OUT_OF_ROOM, _ANSWER_START = "tool_counts", "turns", "out_of_room", "answer_start"


class ToolLoop(ToolAgentLoop):
    """The turns are a `Conversation`'s, as in `eval`. The dataset has put the tools' description into the prompt."""

    @rollout_trace_op
    async def run(self, sampling_params: dict[str, Any], priority: int = 0, **row: Any) -> AgentLoopOutput:
        toolbox = toolbox_of(partial(OmegaConf.select, self.config))
        assert toolbox
        messages = list(row["raw_prompt"])
        media = await self.process_multi_modal_info(messages)
        images, videos, options = media.get("images"), media.get("videos"), self._get_mm_processor_kwargs()
        features: dict[str, Any] = {}
        prompt_ids = await self.ct_build_initial_tokens(messages, images=images, videos=videos, mm_inputs_out=features)
        template = Template(self.processor, self.apply_chat_template_kwargs)
        talk = Conversation(toolbox, template, row["raw_prompt"], self.response_length, options)
        generate = partial(
            self.server_manager.generate,
            request_id=self._make_request_id(priority, self.rollout_config.full_determinism),
            video_data=videos,
            mm_processor_output=self.build_sglang_video_payload(videos, features),
            mm_processor_kwargs=options,
        )

        metrics: dict[str, Any] = {}
        outputs, goes_on = [], True
        while goes_on:
            with simple_timer("generate_sequences", metrics):
                output = await generate(
                    prompt_ids=prompt_ids + talk.token_ids,
                    sampling_params=sampling_params | {"max_tokens": talk.room},
                    image_data=[*(images or []), *talk.images] or None,
                )
            outputs.append(output)
            if goes_on := talk.add_turn(output.token_ids):
                with simple_timer("tool_calls", metrics):
                    goes_on = await self.loop.run_in_executor(toolbox.threads, talk.answer_calls)

        log_probs = iter([value for turn in outputs for value in turn.log_probs or ()])
        of_tools = {
            COUNTS: {**talk.counts, "images": len(talk.images)},
            TURNS: talk.turns,
            OUT_OF_ROOM: talk.out_of_room,
            _ANSWER_START: answer_start(self.tokenizer, talk.token_ids, talk.written),
        }
        return AgentLoopOutput(
            prompt_ids=prompt_ids,
            response_ids=talk.token_ids,
            response_mask=list(map(int, talk.written)),
            response_logprobs=[next(log_probs) if each else 0.0 for each in talk.written] if output.log_probs else None,
            routed_experts=output.routed_experts,
            multi_modal_data=media | ({"images": [*(images or []), *talk.images]} if talk.images else {}),
            mm_processor_kwargs=options,
            num_turns=2 * len(outputs),
            metrics=metrics,
            extra_fields=_joined([turn.extra_fields for turn in outputs]) | of_tools,
        )


class AnswerManager(RewardManagerBase):
    """Wraps the manager under `reward.answer_manager`, which is the one that the config had named.

    All but the last turn become end tokens. Decoding drops those, and a penalty for length still counts them.
    """

    def __init__(self, config: DictConfig, tokenizer: Any, compute_score: Any, **more: Any) -> None:
        super().__init__(config, tokenizer, compute_score)
        named = OmegaConf.merge(config, {"reward": {"reward_manager": config.reward.answer_manager}})
        self._manager = resolve_reward_manager_cls(named)(named, tokenizer, compute_score, **more)

    async def run_single(self, data: DataProto) -> dict:
        responses = data.batch["responses"].clone()
        for response, fields in zip(responses, data.non_tensor_batch["tool_extra_fields"], strict=True):
            response[: fields[_ANSWER_START]] = self.tokenizer.eos_token_id
        batch = data.batch.clone(recurse=False).set("responses", responses)
        return await self._manager.run_single(DataProto(batch, data.non_tensor_batch, data.meta_info))


def _joined(turns: list[dict[str, Any]]) -> dict[str, Any]:
    """What the server said of each turn, for the whole response."""
    sums = {key: sum(int(turn.get(key, 0)) for turn in turns) for key in SPEC_DECODE_EXTRA_KEYS if key in turns[0]}
    return turns[0] | sums | {"max_global_steps": turns[-1].get("max_global_steps")}

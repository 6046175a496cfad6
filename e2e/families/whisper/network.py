"""Whisper's encoder and decoder. The layers have the names that its checkpoints give them.

transformers' own forward passes insist on 30 s of input, and copy the audio's keys and values for every beam.
"""

from collections.abc import Sequence
from dataclasses import fields
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, linear, scaled_dot_product_attention

from e2e.data.batching import batch_ends
from e2e.families.whisper.decoding import WhisperTokens
from e2e.frontend.padding import pad
from e2e.models.encoders.layerwise import LayerwiseEncoder
from e2e.models.heads.kv_cache import BlockAttend, CachedDecoder, KvCacheStepper
from e2e.models.objective import HeadLoss, LossInputs, Objective
from lm.neural.layers import Attend

_MAX_PACKED_FRAMES = 1500  # on a CPU, more frames at a time only overflow its caches
# Projecting the audio to keys and values costs about as much as it saves in 15 steps of five beams.
_STEPS_BEFORE_PROJECTING = 20
_MIN_BEAMS_FOR_PROJECTING = 3
_MAX_PROJECTED_BYTES = 300e6


class _Attention(nn.Module):
    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.q_proj, self.k_proj = nn.Linear(width, width), nn.Linear(width, width, bias=False)
        self.v_proj, self.out_proj = nn.Linear(width, width), nn.Linear(width, width)

    def forward(self, states: Tensor, attend: Attend) -> Tensor:
        projected = (layer(states) for layer in (self.q_proj, self.k_proj, self.v_proj))
        query, key, value = (each.unflatten(-1, (self.heads, -1)).transpose(1, 2) for each in projected)
        return self.out_proj(attend(query, key, value).transpose(1, 2).flatten(2))

    def project(self, memory: Tensor) -> tuple[Tensor, Tensor]:
        """Return the audio's keys and its values without their bias, each [batch, heads, size, frames]."""
        keys, values = (
            (layer.weight @ memory.mT).unflatten(1, (self.heads, -1)) for layer in (self.k_proj, self.v_proj)
        )
        return keys, values

    def cross_attend(
        self, states: Tensor, memory: Tensor, bias: Tensor, *projected: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the cross-attention to the audio, and its weights [batch, heads, tokens, frames].

        Tokens are few and frames are many, so unless `projected` gives them, keys and values are never made::

            q (memory K')' = (q K) memory'        weights (memory V' + b) = (weights memory) V' + b

        Every head of every block and every beam then reads the one `memory` [batch, frames, width].
        """
        width = states.shape[2]
        rows = self.heads, states.shape[1]
        keys, values = (layer.weight.view(self.heads, -1, width) for layer in (self.k_proj, self.v_proj))
        query = self.q_proj(states).unflatten(-1, (self.heads, -1)) * keys.shape[1] ** -0.5
        if projected:
            weights = (query.transpose(1, 2) @ projected[0] + bias[:, None]).softmax(-1)
            attended = (weights @ projected[1].mT).transpose(1, 2)
            return self.out_proj(attended.flatten(2) + self.v_proj.bias), weights
        scores = _by_head(query, keys).transpose(1, 2).flatten(1, 2) @ memory.mT
        weights = (scores + bias).softmax(-1)
        values_by_head = _by_head((weights @ memory).unflatten(1, rows).transpose(1, 2), values.mT)
        return self.out_proj(values_by_head.flatten(2) + self.v_proj.bias), weights.unflatten(1, rows)


def _by_head(states: Tensor, matrices: Tensor) -> Tensor:
    """Multiply [batch, tokens, heads, a] by [heads, a, b]. For an einsum, ONNX Runtime would copy them."""
    return (states.flatten(0, 1).transpose(0, 1) @ matrices).transpose(0, 1).unflatten(0, states.shape[:2])


class _WhisperBlock(nn.Module):
    def __init__(self, width: int, heads: int, hidden: int, has_cross_attention: bool) -> None:
        super().__init__()
        self.self_attn_layer_norm, self.self_attn = nn.LayerNorm(width), _Attention(width, heads)
        if has_cross_attention:
            self.encoder_attn_layer_norm, self.encoder_attn = nn.LayerNorm(width), _Attention(width, heads)
        self.final_layer_norm = nn.LayerNorm(width)
        self.fc1, self.fc2 = nn.Linear(width, hidden), nn.Linear(hidden, width)

    def forward(self, states: Tensor, attend: Attend, *cross_inputs: Tensor) -> tuple[Tensor, Tensor | None]:
        states = states + self.self_attn(self.self_attn_layer_norm(states), attend)
        weights = None
        if cross_inputs:
            attended, weights = self.encoder_attn.cross_attend(
                self.encoder_attn_layer_norm(states), *cross_inputs
            )
            states = states + attended
        return states + self.fc2(gelu(self.fc1(self.final_layer_norm(states)))), weights


class WhisperEncoder(LayerwiseEncoder):
    """Whisper's encoder, which here also takes clips shorter than 30 s."""

    subsampling = 2
    keeps_accuracy_in_int8 = True

    def __init__(
        self,
        input_size: int,
        width: int,
        blocks: int,
        heads: int,
        hidden: int,
        positions: int,
        taps: Sequence[int] = (),
    ) -> None:
        super().__init__(width, taps)
        self.conv1 = nn.Conv1d(input_size, width, 3, padding=1)
        self.conv2 = nn.Conv1d(width, width, 3, stride=2, padding=1)
        self.embed_positions = nn.Embedding(positions, width).requires_grad_(False)
        self.layers = nn.ModuleList(
            _WhisperBlock(width, heads, hidden, has_cross_attention=False) for _ in range(blocks)
        )
        self.layer_norm = nn.LayerNorm(width)

    def forward(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        clips = [row[:length] for row, length in zip(features, lengths.tolist(), strict=True)]
        budget = self.subsampling * _MAX_PACKED_FRAMES if features.is_cpu else torch.inf
        ends = batch_ends(lengths.cpu().numpy(), budget)
        groups = (clips[start:end] for start, end in zip([0, *ends], ends, strict=False))
        return pad([states for group in groups for states in self._encode_packed(group)])

    def _encode_packed(self, clips: Sequence[Tensor]) -> Sequence[Tensor]:
        """Run the clips through the blocks end to end, so that no time is spent on a batch's padding."""
        stems = [gelu(self.conv2(gelu(self.conv1(clip.T)))).T for clip in clips]
        frames = [stem.shape[0] for stem in stems]
        states = torch.cat([self.embed_positions.weight[: stem.shape[0]] + stem for stem in stems])[None]

        def attend(*heads: Tensor) -> Tensor:
            apart = zip(*(each.split(frames, dim=2) for each in heads), strict=True)
            attended = [scaled_dot_product_attention(*clip).transpose(1, 2) for clip in apart]
            return torch.cat(attended, dim=1).transpose(1, 2)

        intermediate = []
        for number, block in enumerate(self.layers, 1):
            states, _ = block(states, attend)
            if number in self.taps:
                intermediate.append(states)
        return torch.cat([*intermediate, self.layer_norm(states)], dim=-1)[0].split(frames)


class WhisperDecoder(CachedDecoder):
    """Whisper's decoder, whose output layer is its token embedding."""

    head_kind = "whisper"

    def __init__(
        self,
        memory_size: int,
        vocabulary: int,
        blocks: int,
        heads: int,
        hidden: int,
        positions: int,
        prompt: Sequence[int],
        languages: dict[str, int],
        no_speech: int | None,
        suppressed: Sequence[int],
        suppressed_first: Sequence[int],
        alignment_heads: Sequence[Sequence[int]],
    ) -> None:
        """Build the decoder. `WhisperTokens` explains the arguments that name special tokens.

        `forward` takes the language's token as a sentence's start, and puts the rest of the prompt around it.

        Args:
            memory_size: The decoder's width. It reads that many of the encoder output's last channels.
            alignment_heads: The block and the head of each cross-attention that follows the speech.
        """
        super().__init__()
        self.width = memory_size
        self.prompt = prompt
        self.languages = languages
        self.no_speech = no_speech
        self.suppressed, self.suppressed_first = list(suppressed), list(suppressed_first)
        self.alignment_heads = alignment_heads
        self.most_tokens = positions - len(prompt)
        self.embed_tokens = nn.Embedding(vocabulary, memory_size)
        self.embed_positions = nn.Embedding(positions, memory_size)
        self.layers = nn.ModuleList(
            _WhisperBlock(memory_size, heads, hidden, has_cross_attention=True) for _ in range(blocks)
        )
        self.layer_norm = nn.LayerNorm(memory_size)

    def forward(self, memory: Tensor, valid: Tensor, previous: Tensor) -> tuple[Tensor, Tensor]:
        prompt = previous.new_tensor(self.prompt).expand(len(previous), -1)
        tokens = torch.cat([prompt[:, :1], previous[:, :1], prompt[:, 2:], previous[:, 1:]], dim=1)
        return self.forward_tokens(memory, valid, tokens, skipped=len(self.prompt) - 1)

    def forward_with_prompt(self, memory: Tensor, valid: Tensor, tokens: Tensor) -> tuple[Tensor, Tensor]:
        return self.forward_tokens(memory, valid, tokens)

    def compute_loss(self, inputs: LossInputs, objective: Objective) -> HeadLoss:
        """Return the cross-entropy, which is 0 for a transcript with more tokens than there are positions."""
        fits = inputs.counts <= self.most_tokens
        counts = inputs.counts.clamp(max=self.most_tokens)
        cut = inputs._replace(tokens=inputs.tokens[:, : self.most_tokens], counts=counts)
        return HeadLoss(torch.where(fits, super().compute_loss(cut, objective).losses, 0), fits)

    def start_token_for(self, inputs: LossInputs) -> int:
        return self.languages[inputs.language or "en"]

    def search_inputs(self, memory: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
        return memory[..., -self.width :], frames

    def search_metadata(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(WhisperTokens)}

    def first_token_probs(self, memory: Tensor, valid: Tensor) -> Tensor:
        """Return the probabilities [batch, vocabulary] of the token that names the language or no speech."""
        first = torch.full((len(memory), 1), self.prompt[0], device=memory.device)
        return self.forward_tokens(memory, valid, first)[0][:, 0].float().softmax(-1)

    def sources(self, memory: Tensor, valid: Tensor) -> list[Tensor]:
        bias = torch.where(valid, 0, -torch.inf).to(memory.dtype)[:, None]
        return [memory[..., -self.width :].contiguous(), bias]

    def stepper(self, memory: Tensor, valid: Tensor) -> KvCacheStepper:
        is_limited_by_arithmetic = memory.is_cpu and memory.dtype == torch.float32
        return (_ProjectingStepper if is_limited_by_arithmetic else KvCacheStepper)(self, memory, valid)

    def run_blocks(
        self, tokens: Tensor, positions: Tensor, sources: Sequence[Tensor], attend: BlockAttend
    ) -> tuple[Tensor, list[Tensor]]:
        states = self.embed_tokens(tokens) + self.embed_positions(positions)
        weights = []
        for number, block in enumerate(self.layers):
            projected = sources[2 + 2 * number : 4 + 2 * number]  # see _ProjectingStepper
            states, cross_attention = block(states, partial(attend, number), *sources[:2], *projected)
            weights.append(cross_attention)
        return self.layer_norm(states), weights

    def alignment(self, weights: Sequence[Tensor]) -> Tensor:
        return torch.stack([weights[block][:, head] for block, head in self.alignment_heads]).mean(0)

    def logits(self, states: Tensor) -> Tensor:
        # Of a strided input, torch would read the whole table once for each row of the batch.
        return linear(states.contiguous(), self.embed_tokens.weight)


class _ProjectingStepper(KvCacheStepper):
    """Caches the cross-attention's keys and values once a beam search proves to be long.

    Cross-attention then needs less arithmetic, by a factor of the number of heads. The keys and values of
    as many blocks as fit the memory limit follow the decoder's two usual sources.
    """

    def __init__(self, decoder: WhisperDecoder, memory: Tensor, valid: Tensor) -> None:
        super().__init__(decoder, memory, valid)
        self._attentions = [cast(_Attention, block.encoder_attn) for block in decoder.layers]
        self._steps = 0

    def step(self, tokens: Tensor) -> Tensor:
        self._steps += 1
        if self._steps == _STEPS_BEFORE_PROJECTING and tokens.shape[1] >= _MIN_BEAMS_FOR_PROJECTING:
            memory = self.sources[0]
            for attention in self._attentions[: int(_MAX_PROJECTED_BYTES / (2 * memory.nbytes))]:
                self.sources += attention.project(memory)
        return super().step(tokens)

"""Whisper's encoder and decoder. The layers have the names that its checkpoints give them.

transformers' own forward passes insist on 30 s of input, and copy the audio's keys and values for every beam.
"""

from collections.abc import Sequence
from dataclasses import fields
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, linear, scaled_dot_product_attention

from e2e.data.batching import batch_ends
from e2e.families.whisper.attention import CrossAttend, WhisperAttention, attend_to_batch
from e2e.families.whisper.decoding import WhisperTokens
from e2e.families.whisper.merged_frames import Runs, padding_runs, similar_runs, unpadded_lengths
from e2e.families.whisper.packed_stepper import PackedStepper
from e2e.frontend.padding import pad
from e2e.models.encoders.layerwise import LayerwiseEncoder
from e2e.models.heads.kv_cache import BlockAttend, CachedDecoder, KvCacheStepper
from e2e.models.objective import HeadLoss, LossInputs, Objective
from e2e.models.parts import Stepper
from lm.neural.layers import Attend

_MAX_PACKED_FRAMES = 1500  # on a CPU, more frames at a time only overflow its caches


class _WhisperBlock(nn.Module):
    def __init__(self, width: int, heads: int, hidden: int, has_cross_attention: bool) -> None:
        super().__init__()
        self.self_attn_layer_norm, self.self_attn = nn.LayerNorm(width), WhisperAttention(width, heads)
        if has_cross_attention:
            self.encoder_attn_layer_norm, self.encoder_attn = (
                nn.LayerNorm(width),
                WhisperAttention(width, heads),
            )
        self.final_layer_norm = nn.LayerNorm(width)
        self.fc1, self.fc2 = nn.Linear(width, hidden), nn.Linear(hidden, width)

    def forward(
        self, states: Tensor, attend: Attend, cross_attend: CrossAttend | None = None
    ) -> tuple[Tensor, Tensor | None]:
        states = states + self.self_attn(self.self_attn_layer_norm(states), attend)
        weights = None
        if cross_attend:
            attended, weights = self.encoder_attn.cross_attend(
                self.encoder_attn_layer_norm(states), cross_attend
            )
            states = states + attended
        return states + self.fc2(gelu(self.fc1(self.final_layer_norm(states)))), weights


class WhisperEncoder(LayerwiseEncoder):
    """Whisper's encoder, which here also takes clips shorter than 30 s."""

    subsampling = 2
    keeps_accuracy_in_int8 = True
    can_merge_frames = True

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
        return self._encode(features, lengths.tolist(), [None] * len(features))

    def approximate(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Merge the frames that pad a clip to the full window."""
        window = self.embed_positions.num_embeddings
        is_full = lengths == self.subsampling * window
        clip_frames = torch.where(is_full, unpadded_lengths(features) // self.subsampling, window)
        paddings = [padding_runs(frames, window) for frames in clip_frames.tolist()]
        # The padding is constant, so the convolutions give its merged frames from a shorter stretch of it.
        shorter = [
            self.subsampling * len(runs.lengths) if runs else length
            for runs, length in zip(paddings, lengths.tolist(), strict=True)
        ]
        return self._encode(features, shorter, paddings)

    def _encode(
        self, features: Tensor, lengths: Sequence[int], paddings: Sequence[Runs | None]
    ) -> tuple[Tensor, Tensor]:
        clips = [self._embed(row[:n], runs) for row, n, runs in zip(features, lengths, paddings, strict=True)]
        budget = _MAX_PACKED_FRAMES if features.is_cpu else torch.inf
        ends = batch_ends(np.array([states.shape[0] for states, _ in clips]), budget)
        groups = (clips[start:end] for start, end in zip([0, *ends], ends, strict=False))
        outputs = zip(chain.from_iterable(map(self._encode_packed, groups)), clips, strict=True)
        return pad([runs.expand(states) if runs else states for states, (_, runs) in outputs])

    def _embed(self, clip: Tensor, padding: Runs | None) -> tuple[Tensor, Runs | None]:
        """Return a clip's input to the blocks, and the runs that its frames stand for if they are merged."""
        stem = gelu(self.conv2(gelu(self.conv1(clip.T)))).T
        if padding:
            return self.embed_positions(padding.middles.to(stem.device)) + stem, padding
        states = self.embed_positions.weight[: stem.shape[0]] + stem
        if not (self.training and self.merged_share):
            return states, None
        runs = similar_runs(stem, self.merged_share)
        return runs.means(states), runs

    def _encode_packed(self, clips: Sequence[tuple[Tensor, Runs | None]]) -> Sequence[Tensor]:
        """Run the clips through the blocks end to end, so that no time is spent on a batch's padding."""
        frames = [states.shape[0] for states, _ in clips]
        states = torch.cat([states for states, _ in clips])[None]
        biases = [runs.attention_bias.to(states)[None, None, None] if runs else None for _, runs in clips]

        def attend(*heads: Tensor) -> Tensor:
            apart = zip(*(each.split(frames, dim=2) for each in heads), biases, strict=True)
            attended = [
                scaled_dot_product_attention(query, key, value, attn_mask=bias).transpose(1, 2)
                for query, key, value, bias in apart
            ]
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

    def stepper(self, memory: Tensor, valid: Tensor) -> Stepper[Tensor]:
        return PackedStepper(self, memory, valid) if memory.is_cpu else KvCacheStepper(self, memory, valid)

    def run_blocks(
        self, tokens: Tensor, positions: Tensor, sources: Sequence[Tensor], attend: BlockAttend
    ) -> tuple[Tensor, list[Tensor]]:
        memory, bias = sources
        return self.run_blocks_with(tokens, positions, attend, partial(attend_to_batch, memory, bias))

    def run_blocks_with(
        self, tokens: Tensor, positions: Tensor, attend: BlockAttend, cross_attend: CrossAttend
    ) -> tuple[Tensor, list[Tensor]]:
        """Do what `run_blocks` does, with any kind of cross-attention."""
        states = self.embed_tokens(tokens) + self.embed_positions(positions)
        weights = []
        for number, block in enumerate(self.layers):
            states, cross_attention = block(states, partial(attend, number), cross_attend)
            weights.append(cross_attention)
        return self.layer_norm(states), weights

    def alignment(self, weights: Sequence[Tensor]) -> Tensor:
        return torch.stack([weights[block][:, head] for block, head in self.alignment_heads]).mean(0)

    def logits(self, states: Tensor) -> Tensor:
        # Of a strided input, torch would read the whole table once for each row of the batch.
        return linear(states.contiguous(), self.embed_tokens.weight)

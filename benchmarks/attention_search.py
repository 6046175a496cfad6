"""Joint CTC/attention search with a neural LM, beam 10, beside ESPnet's batch beam search.

Both get untrained networks of the same sizes and the same encoder output, on one thread. Neither decoder
ever chooses to end, so both write exactly TOKENS tokens for each utterance.
"""

import logging
import time

import torch
from espnet.nets.batch_beam_search import BatchBeamSearch
from espnet.nets.scorers.ctc import CTCPrefixScorer
from espnet2.asr.ctc import CTC
from espnet2.asr.decoder.transformer_decoder import TransformerDecoder as EspnetDecoder
from espnet2.lm.seq_rnn_lm import SequentialRNNLM
from espnet2.lm.transformer_lm import TransformerLM

from e2e.data.tokenizer import EOS
from e2e.models import TransformerDecoder
from e2e.search.attention.beam import BeamSearch
from e2e.search.attention.ctc_prefix import CtcPrefixScorer
from e2e.search.attention.scorers import DecoderScorer, NeuralLmScorer
from lm.model import WORDS
from lm.neural.model import NeuralModel
from lm.neural.networks import NetworkConfig

UTTERANCES, FRAMES, TOKENS, PIECES, BEAM = 8, 200, 30, 1000, 10  # eight seconds each
WIDTH, BLOCKS, HEADS = 256, 6, 4
WEIGHTS = {"decoder": 0.7, "ctc": 0.3, "lm": 0.5}
WRITABLE = torch.arange(PIECES).masked_fill(torch.arange(PIECES) <= EOS, -1)
LMS = {
    "LSTM, 2 x 512": (
        NetworkConfig("lstm", 512, 2),
        lambda: SequentialRNNLM(PIECES, unit=512, nlayers=2),
    ),
    "Transformer, 4 x 256": (
        NetworkConfig("transformer", 256, 4, 4),
        lambda: TransformerLM(PIECES, "sinusoidal", embed_unit=256, att_unit=256, head=4, unit=1024, layer=4),
    ),
}


def ours(memory, ctc, config, batch_size):
    decoder = TransformerDecoder(WIDTH, PIECES, WIDTH, BLOCKS, HEADS).eval()
    decoder.output.bias[EOS] = -1000
    lm = NeuralModel(config.build(PIECES), WORDS)
    start = time.process_time()
    for batch in memory.split(batch_size):
        frames, valid = torch.full((len(batch),), FRAMES), torch.ones(len(batch), FRAMES, dtype=torch.bool)
        scorers = {
            "decoder": DecoderScorer(decoder.stepper(batch, valid), torch.full((len(batch),), EOS), EOS),
            "ctc": CtcPrefixScorer(ctc.log_softmax(batch), frames),
            "lm": NeuralLmScorer(lm),
        }
        weighted = {name: (WEIGHTS[name], scorer) for name, scorer in scorers.items()}
        found = BeamSearch(BEAM, end_margin=100)(
            weighted, torch.full((len(batch),), TOKENS), lambda: WRITABLE
        )
        assert all(len(best.tokens) == TOKENS for (best,) in found)
    return time.process_time() - start


def espnet(memory, ctc, make_lm):
    end = PIECES - 1
    decoder = EspnetDecoder(PIECES, WIDTH, attention_heads=HEADS, linear_units=4 * WIDTH, num_blocks=BLOCKS)
    decoder.output_layer.bias[end] = -1000
    scorers = {"decoder": decoder, "ctc": CTCPrefixScorer(ctc, end), "lm": make_lm()}
    search = BatchBeamSearch(scorers, WEIGHTS, BEAM, PIECES, end, end, pre_beam_score_key="full").eval()
    start = time.process_time()
    for utterance in memory:
        assert len(search(utterance, maxlenratio=-TOKENS)[0].yseq) == TOKENS + 2
    return time.process_time() - start


@torch.no_grad()
def main():
    logging.disable(logging.WARNING)  # ESPnet warns of each output that reaches its limit
    torch.set_num_threads(1)
    torch.manual_seed(0)
    memory, ctc = torch.randn(UTTERANCES, FRAMES, WIDTH), CTC(PIECES, WIDTH).eval()
    print(f"| LM | ESPnet | e2e, one utterance at a time | e2e, batches of {UTTERANCES} |\n|---|---|---|---|")
    for name, (config, make_lm) in LMS.items():
        espnet(memory[:1], ctc, make_lm), ours(memory[:1], ctc, config, 1)  # warm up
        peer = espnet(memory, ctc, make_lm)
        times = [ours(memory, ctc, config, size) for size in (1, UTTERANCES)]
        print(
            f"| {name} | {peer:.1f} s |", *(f"{seconds:.1f} s ({peer / seconds:.1f}x) |" for seconds in times)
        )


if __name__ == "__main__":
    main()

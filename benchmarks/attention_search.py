"""Joint CTC/attention search with a neural LM, beam 10, beside ESPnet's batch beam search.

Both get untrained networks of the same sizes and the same encoder output, on one thread. Neither decoder
ever chooses to end, so both write exactly TOKENS tokens for each utterance.
"""

import logging
import time

import numpy as np
import torch
from espnet.nets.batch_beam_search import BatchBeamSearch
from espnet.nets.scorers.ctc import CTCPrefixScorer
from espnet2.asr.ctc import CTC
from espnet2.asr.decoder.transformer_decoder import TransformerDecoder as EspnetDecoder
from espnet2.lm.seq_rnn_lm import SequentialRNNLM
from espnet2.lm.transformer_lm import TransformerLM

from e2e.models import TransformerDecoder
from e2e.recognizers.backends.torch.heads import TorchAttentionDecoder
from e2e.search.attention.beam import BeamSearch
from e2e.search.attention.ctc_prefix import CtcPrefixScorer
from e2e.search.attention.scorers import DecoderScorer, NeuralLmScorer
from e2e.text.tokenizer import EOS
from lm.model import WORDS
from lm.neural.model import NeuralModel
from lm.neural.networks import NetworkConfig

UTTERANCES = 8
FRAMES = 200  # eight seconds
TOKENS = 30  # written for each utterance
PIECES = 1000
BEAM = 10
# The decoder's size.
WIDTH = 256
BLOCKS = 6
HEADS = 4
WEIGHTS = {"decoder": 0.7, "ctc": 0.3, "lm": 0.5}
WRITABLE = np.where(np.arange(PIECES) <= EOS, -1, np.arange(PIECES))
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


def ours(ctc, config):
    """Return e2e's search, as a function of a batch of encoder outputs."""
    decoder = TransformerDecoder(WIDTH, PIECES, WIDTH, BLOCKS, HEADS).eval()
    decoder.output.bias[EOS] = -1000
    backend = TorchAttentionDecoder(decoder)
    lm = NeuralModel(config.build(PIECES), WORDS)

    def search(batch):
        scorers = {
            "decoder": DecoderScorer(backend.stepper(batch.numpy()), np.full((len(batch), 1), EOS), EOS),
            "ctc": CtcPrefixScorer(ctc.log_softmax(batch).numpy()),
            "lm": NeuralLmScorer(lm),
        }
        weighted = {name: (WEIGHTS[name], scorer) for name, scorer in scorers.items()}
        found = BeamSearch(BEAM, end_margin=100)(weighted, np.full(len(batch), TOKENS), lambda: WRITABLE)
        assert all(len(best.tokens) == TOKENS for (best,) in found)

    return search


def espnet(ctc, make_lm):
    """Return ESPnet's search, as a function of a batch that holds one encoder output."""
    end = PIECES - 1
    decoder = EspnetDecoder(PIECES, WIDTH, attention_heads=HEADS, linear_units=4 * WIDTH, num_blocks=BLOCKS)
    decoder.output_layer.bias[end] = -1000
    scorers = {"decoder": decoder, "ctc": CTCPrefixScorer(ctc, end), "lm": make_lm()}
    search = BatchBeamSearch(scorers, WEIGHTS, BEAM, PIECES, end, end, pre_beam_score_key="full").eval()

    def search_one(batch):
        assert len(search(batch[0], maxlenratio=-TOKENS)[0].yseq) == TOKENS + 2

    return search_one


def cpu_seconds(search, batch):
    start = time.process_time()
    search(batch)
    return time.process_time() - start


@torch.no_grad()
def main():
    logging.disable(logging.WARNING)  # ESPnet warns of each output that reaches its limit
    torch.set_num_threads(1)
    torch.manual_seed(0)
    memory = torch.randn(UTTERANCES, FRAMES, WIDTH)
    ctc = CTC(PIECES, WIDTH).eval()
    print(f"| LM | ESPnet | e2e, one utterance at a time | e2e, batches of {UTTERANCES} |\n|---|---|---|---|")
    for name, (config, make_lm) in LMS.items():
        systems = espnet(ctc, make_lm), ours(ctc, config)
        _, *turns = ([cpu_seconds(each, memory[n, None]) for each in systems] for n in range(-1, UTTERANCES))
        peer, alone = np.sum(turns, axis=0)  # they take turns, and the first only warms up
        times = alone, cpu_seconds(systems[1], memory)
        print(
            f"| {name} | {peer:.1f} s |", *(f"{seconds:.1f} s ({peer / seconds:.1f}x) |" for seconds in times)
        )


if __name__ == "__main__":
    main()

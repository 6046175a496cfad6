// The microphone as blocks of 16-bit samples, and in the end as a WAV file.

export async function openMicrophone() {
  if (!navigator.mediaDevices) throw new Error("Browsers allow the microphone only on localhost or over HTTPS.");
  // Recognisers do better without the processing that is meant for calls.
  const audio = { echoCancellation: false, noiseSuppression: false };
  const device = await navigator.mediaDevices.getUserMedia({ audio }).catch((error) => {
    throw new Error(`The microphone cannot be used: ${error.message}`);
  });
  const source = sourceOf(device), context = source.context, blocks = [];
  await context.audioWorklet.addModule("pcm.js");
  const mono = { channelCount: 1, channelCountMode: "explicit", numberOfOutputs: 0 };
  const worklet = new AudioWorkletNode(context, "pcm", mono);
  return {
    rate: context.sampleRate,
    start(onBlock) {
      worklet.port.onmessage = ({ data }) => {
        blocks.push(data);
        onBlock(data);
      };
      source.connect(worklet);
    },
    close() {
      worklet.port.onmessage = null;
      device.getTracks().forEach((track) => track.stop());
      if (context.state !== "closed") context.close();
    },
    recording: () => wav(blocks, context.sampleRate),
  };
}

function sourceOf(device) {
  const context = new AudioContext({ sampleRate: 16000 });
  try {
    return context.createMediaStreamSource(device);
  } catch {
    context.close(); // not every browser resamples a microphone
    return new AudioContext().createMediaStreamSource(device);
  }
}

function wav(blocks, rate) {
  const size = blocks.reduce((sum, block) => sum + block.byteLength, 0);
  const longs = (...values) => new Uint32Array(values), shorts = (...values) => new Uint16Array(values);
  const format = [shorts(1, 1), longs(rate, 2 * rate), shorts(2, 16)]; // PCM, mono; 2 bytes a frame, 16 bits
  const header = ["RIFF", longs(36 + size), "WAVEfmt ", longs(16), ...format, "data", longs(size)];
  return new File([...header, ...blocks], "speech.wav", { type: "audio/wav" });
}

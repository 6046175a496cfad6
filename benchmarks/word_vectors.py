"""What word vectors do for a word n-gram: cluster them, and interpolate a class n-gram (Brown, 1992) with it.

    P(word | history) = (1 - w) P_word(word | history) + w P_class(class | classes before) P(word | class)

The weight w is chosen on dev. Perplexities leave out unknown words, which all the models share.
"""

import argparse
import time
from collections import Counter

import numpy as np
from sklearn.cluster import KMeans

from e2e.data.sentences import read_sentences
from e2e.text.normalizer import Normalizer
from lm.ngram.model import NgramModel
from lm.vectors.ppmi import learn_vectors

ORDER = 4
WEIGHTS = np.linspace(0, 1, 21)


def known_probabilities(model, sentences, counts, class_of=None):
    """Return the probability of each known word and each sentence's end, under a word or a class n-gram."""
    class_counts = Counter()
    for word, count in counts.items():
        class_counts[class_of(word) if class_of else word] += count
    probabilities = []
    for words in sentences:
        units = list(map(class_of, words)) if class_of else words
        *scores, end = np.exp(model.unit_scores(units))
        triples = zip(words, units, scores, strict=True)
        probabilities += [
            p * counts[word] / class_counts[unit] for word, unit, p in triples if word in counts
        ]
        probabilities.append(end)
    return np.array(probabilities)


def perplexity(probabilities):
    return np.exp(-np.log(probabilities).mean())


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("text")
    parser.add_argument("dev")
    parser.add_argument("test")
    parser.add_argument("--classes", type=int, default=500)
    args = parser.parse_args()
    train, *held_out = (
        [line.split() for line in read_sentences(path, Normalizer())]
        for path in (args.text, args.dev, args.test)
    )
    counts = Counter(word for words in train for word in words)
    word_model = NgramModel.estimate(train, ORDER)
    by_words = [known_probabilities(word_model, sentences, counts) for sentences in held_out]
    print("word {}-gram: dev {:.1f}, test {:.1f}".format(ORDER, *map(perplexity, by_words)))

    started = time.process_time()
    learnt = learn_vectors(train, dimensions=100, window=2, min_count=3, name=args.text)
    print(f"{len(learnt.words):,} vectors in {time.process_time() - started:.1f} s of CPU time")
    systems = {"e2e": learnt.vectors, "random": np.random.default_rng(0).normal(size=learnt.vectors.shape)}
    for name, vectors in systems.items():
        clusters = KMeans(args.classes, init="random", n_init=1, max_iter=20, random_state=0).fit_predict(
            vectors
        )
        classes = dict(zip(learnt.words, map(str, clusters), strict=True))

        def class_of(word, classes=classes):
            return classes.get(word, "rare")

        class_model = NgramModel.estimate([list(map(class_of, words)) for words in train], ORDER)
        by_classes = [known_probabilities(class_model, sentences, counts, class_of) for sentences in held_out]
        weight = min(WEIGHTS, key=lambda w: perplexity((1 - w) * by_words[0] + w * by_classes[0]))
        mixed = [(1 - weight) * a + weight * b for a, b in zip(by_words, by_classes, strict=True)]
        dev, test = map(perplexity, mixed)
        print(f"with classes from {name} vectors, weight {weight:.2f}: dev {dev:.1f}, test {test:.1f}")


if __name__ == "__main__":
    main()

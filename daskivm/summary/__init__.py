"""From a fitted estimator to words: facts, then wording, then sections."""

"""Fit a store from a script with its own Client: python fit_on_cluster.py tcp://127.0.0.1:8786 data.zarr"""

import argparse

from distributed import Client

from daskivm import IndexVolatilityRegressor, open_dataset


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scheduler")
    parser.add_argument("data", help="a path or URL that the workers can read too")
    parser.add_argument("--target", default="y")
    parser.add_argument("--out", help="where to save the model")
    options = parser.parse_args()

    with Client(options.scheduler):
        X, y = open_dataset(options.data, target=options.target)
        model = IndexVolatilityRegressor(progress=True).fit(X, y)
    print(model.summary())
    if options.out:
        model.save(options.out)


if __name__ == "__main__":
    main()

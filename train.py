"""Train a classifier: ``python train.py optimizer=bb momentum=true``. The options are in conf/."""

from specgrad.training.app import main

if __name__ == "__main__":
    main()

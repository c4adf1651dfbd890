"""Run koopdict from a checkout: python train.py experiment=ou"""

from koopdict.cli import main

if __name__ == "__main__":
    main()

"""Compare policies on the same instances. See `python evaluate.py --help`."""

import os
import signal

if __name__ == "__main__":
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:  # no traceback from Ctrl-C during the import
        signal.signal(signal.SIGINT, lambda *_: os._exit(130))
    from flatgym.agents.experiments.evaluation.cli import main

    main()

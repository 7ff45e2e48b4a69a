"""The process that drives the TPU. It is separate because libedgetpu aborts its process on a USB error.

It first writes one line to the socket: `ready`, or the reason for failure. Then it answers each input tensor
with the output tensor, until the socket closes. To use little memory, it is run as a script and imports
nothing from this project.
"""

import importlib
import math
import os
import socket
import sys
from typing import Any

import numpy as np

LIBRARY = "libedgetpu.1.dylib" if sys.platform == "darwin" else "libedgetpu.so.1"
READY = "ready"


def serve(link: socket.socket, compiled: str, runtime_module: str) -> None:
    def give_up(reason: str) -> Any:
        link.sendall(" ".join(reason.split()).encode() + b"\n")
        os._exit(1)  # At a normal exit, a half-built delegate's destructor prints a traceback.

    module = importlib.import_module(runtime_module)
    try:
        delegate = module.load_delegate(LIBRARY)
    except OSError:
        give_up(f"{LIBRARY} cannot be loaded. Install a libedgetpu built for the TFLite runtime.")
    except ValueError:
        give_up("No Edge TPU answers. Check its cable, power, group (plugdev or apex), and that it is free.")
    try:
        interpreter = module.Interpreter(model_path=compiled, experimental_delegates=[delegate])
        interpreter.allocate_tensors()
    except (ValueError, RuntimeError) as error:
        give_up(f"The compiled model does not load ({error}). Check that libedgetpu matches the runtime.")

    given, produced = interpreter.get_input_details()[0], interpreter.get_output_details()[0]
    size = math.prod(given["shape"])
    link.sendall(f"{READY}\n".encode())
    with link.makefile("rb") as requests:
        while len(request := requests.read(size)) == size:
            interpreter.set_tensor(given["index"], np.frombuffer(request, np.int8).reshape(given["shape"]))
            interpreter.invoke()
            link.sendall(interpreter.get_tensor(produced["index"]).tobytes())


if __name__ == "__main__":
    serve(socket.socket(fileno=int(sys.argv[1])), *sys.argv[2:4])

"""Running a function on an OpenDSS engine in a process of its own, which may crash without harm."""

import importlib.util
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from typing import Any, TypeVar

from radialis.errors import InputError, RadialisError, require
from radialis.instances.opendss.engine import Engine

T = TypeVar("T")

_START = (
    f"import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); from {__name__} import serve; serve()"
)


def with_engine(task: Callable[..., T], *arguments: Any) -> T:
    """`task(engine, *arguments)`."""
    if importlib.util.find_spec("dss") is None:
        require("dss", "opendss")
    request = pickle.dumps(sys.path) + pickle.dumps((task, arguments))
    locale = {"LC_ALL": "C.UTF-8"} if sys.platform == "linux" else {}  # the engine lowers names by it
    command = [sys.executable, "-P", "-B", "-c", _START]
    done = subprocess.run(command, input=request, capture_output=True, env=os.environ | locale)
    if done.returncode or not done.stdout:
        *places, rest = done.stderr.decode(errors="replace").split("\0")
        detail = "".join(f" {line}" for line in rest.strip().splitlines()[-1:])
        if not places:
            raise RadialisError(f"OpenDSS did not start (exit code {done.returncode}).{detail}")
        raise InputError(f"{places[-1]}: OpenDSS crashed (exit code {done.returncode}).{detail}")
    answer = pickle.loads(done.stdout)
    if isinstance(answer, RadialisError):
        raise answer
    return answer


def serve() -> None:
    with os.fdopen(os.dup(1), "wb") as pipe:
        os.dup2(2, 1)  # whatever the engine prints stays out of the answer
        task, arguments = pickle.load(sys.stdin.buffer)
        try:
            answer = task(Engine(progress=2), *arguments)
        except RadialisError as error:
            answer = error
        pickle.dump(answer, pipe)
    os._exit(0)  # freeing a large circuit is slow

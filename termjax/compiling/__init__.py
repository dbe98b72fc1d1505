"""How termjax's own functions are compiled, kept and shared between lengths, processes and runs."""

from termjax.compiling.ladder import lengthened, rung
from termjax.compiling.programs import jit

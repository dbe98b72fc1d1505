"""How termjax's own functions are compiled, kept and shared between lengths, processes and runs."""

from termjax.compiling.buckets import bucket, lengthened
from termjax.compiling.programs import jit

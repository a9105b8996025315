"""Builds the Cython modules. Everything else is declared in pyproject.toml."""

import os
import shlex
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

# The user's own flags come last, so that they win. GCC misjudges Cython's code for `X | None`.
FLAGS = ["-O2", "-g0", "-Wno-array-bounds", *shlex.split(os.environ.get("CFLAGS", ""))]

# These are ordinary Python, which mypy checks. A .pxd beside each gives it C types.
PYTHON = [
    str(source)
    for part in Path("microfuge").iterdir()  # some are links, which ** would not follow
    for types in part.glob("**/*.pxd")
    if (source := types.with_suffix(".py")).exists()
]


def compiled(sources: list[str], **directives: bool) -> list[Extension]:
    return cythonize(
        [Extension("*", [source], extra_compile_args=FLAGS) for source in sources],
        nthreads=os.cpu_count(),
        build_dir="build/cython",
        compiler_directives={"language_level": 3, **directives},
    )


setup(
    ext_modules=[
        *compiled(["microfuge/**/*.pyx"], cdivision=True),
        *compiled(PYTHON, annotation_typing=False, infer_types=True),
    ],
    options={"build_ext": {"parallel": os.cpu_count()}},
)

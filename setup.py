"""What pyproject.toml cannot say: packages under several roots, and the cffi extension."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext

ROOTS = ("host", "shared_models", "cext/python")
FOLDERS = {
    name: f"{root}/{name.replace('.', '/')}"
    for root in ROOTS
    for name in find_packages(root, include=["kinest*"])
} | {
    f"kinest_cext.{name}": f"cext/{name}"
    for name in ("kernels", "tracker", "chains", "link", "micropython")
}
FOLDERS["kinest_firmware"] = "firmware"


class ParallelBuild(build_ext):
    """Compiles one C file on each core. setuptools itself only does that for whole extensions."""

    def build_extension(self, ext: Extension) -> None:
        if sys.platform != "win32":
            compiler: Any = self.compiler
            compile_files = compiler.compile

            def compile_side_by_side(sources: list[str], **options: Any) -> list[str]:
                with ThreadPoolExecutor(os.cpu_count()) as pool:
                    objects = pool.map(lambda name: compile_files([name], **options), sources)
                    return [name for names in objects for name in names]

            compiler.compile = compile_side_by_side
            if "CFLAGS" not in os.environ:
                ext.extra_compile_args.append("-g0")  # debug tables take a quarter of the time
        super().build_extension(ext)


setup(
    packages=list(FOLDERS),
    package_dir=FOLDERS,
    cmdclass={"build_ext": ParallelBuild},
    cffi_modules=["cext/python/build_native.py:builder"],
)

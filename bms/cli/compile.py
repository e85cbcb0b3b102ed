"""bms compile"""

from bms.errors import BmsError


def compile_ahead() -> None:
    """Compile the estimator now, for an installer or an image. A start from that cache compiles nothing."""
    from bms.core import compilecache
    from bms.files.modelfile import load_model
    from bms.service.kernels import GROUPS
    from bms.service.warmup import Compilers

    if not compilecache.IS_WRITABLE:
        raise BmsError("No folder for the cache can be written, and has 50 MB free. Set NUMBA_CACHE_DIR to one.")
    folder = compilecache.FOLDER
    model = load_model("lfp")
    print(f"Compiling into {folder}. It takes from one minute to several.", flush=True)
    compilers = Compilers(GROUPS, model)
    try:
        compilers.wait()
    finally:
        compilers.stop()
    if compilers.has_failed:
        raise BmsError(f"{folder}: the compiler failed. It needs 300 MB of memory, and room in that folder.")
    print("The cache is complete.")

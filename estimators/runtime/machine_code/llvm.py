"""Building LLVM's intermediate language into code for this processor, by llvmlite."""

import logging
import os
import threading
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

SCALAR = "#0"
"""Marks a function that uses no vectors."""
_MODULES_KEPT = 16  # the same plant is often built again, as when a command tries several logs
_LOCK = threading.Lock()

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Built:
    address: int
    """Of `@run`."""
    engine: Any
    """The code lives as long as this does."""


def is_available() -> bool:
    return os.environ.get("SOFTSENSE_CC") != "none" and _llvm() is not None


@lru_cache(_MODULES_KEPT)
def build(text: str) -> Built:
    llvm = _llvm()
    with _LOCK:
        features = llvm.get_host_cpu_features().flatten()
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
            cpu=llvm.get_host_cpu_name(),
            features=features,
            opt=1,
            jit=True,
        )
        module = llvm.parse_assembly(text + _scalar_attributes(features))
        passes = llvm.create_new_module_pass_manager()
        passes.add_always_inliner_pass()
        passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
        engine = llvm.create_mcjit_compiler(module, machine)
        engine.finalize_object()
        return Built(engine.get_function_address("run"), engine)


def _scalar_attributes(features: str) -> str:
    """With AVX-512, choosing between two single numbers goes the long way, by mask registers."""
    narrower = features + ",-avx512f" if "+avx512f" in features else features
    return f'\nattributes {SCALAR} = {{ "target-features"="{narrower}" }}'


@cache
def _llvm() -> Any:
    """None if it is missing, or the system forbids making code."""
    try:
        from llvmlite import binding  # type: ignore[import-untyped]

        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        binding.check_jit_execution()
        binding.get_host_cpu_features()
    except (ImportError, OSError, RuntimeError) as error:
        log.info("models are interpreted, as llvmlite cannot run: %s", error)
        return None
    return binding

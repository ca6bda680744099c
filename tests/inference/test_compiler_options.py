"""The options for quick compiling, under a compiler that knows only some of them."""

import pytest

from ecocapture.inference import nuts

jax = pytest.importorskip("jax")
OPTIONS = nuts._QUICK_COMPILER


@pytest.mark.parametrize("gone", [[], *([name] for name in OPTIONS), list(OPTIONS)])
def test_every_option_that_xla_still_has_is_kept(monkeypatch, gone):
    def jit(function, compiler_options):
        def compiled(x):
            if compiler_options.keys() & gone:
                raise jax.errors.JaxRuntimeError("INVALID_ARGUMENT: No such compile option")
            return function(x)

        return compiled

    monkeypatch.setattr(jax, "jit", jit)
    kept = {name: value for name, value in OPTIONS.items() if name not in gone}
    assert nuts._compiler_options.__wrapped__() == kept

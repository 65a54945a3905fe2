import pytest
import torch

from tomokit import Representation


@pytest.mark.parametrize(("band_limit", "cached"), [(None, 2**22), (None, 0), (0.11, 0), (1e-3, 2**22)])
@pytest.mark.parametrize(("name", "size"), [("disk", 4), ("disk", 33), ("hb", 18)])
def test_the_compiled_sums_match_their_torch_forms(both_forms, registry, name, size, band_limit, cached, monkeypatch):
    monkeypatch.setattr("tomokit_bessel.ragged.CACHED_TABLE", cached)
    kind, generator = registry.get(Representation, name), torch.Generator().manual_seed(0)
    basis = kind(size)
    project = registry.projector_for(kind)(basis).at(torch.rand(size, generator=generator) * 6, band_limit)
    coefficients, pictures = (
        torch.randn(3, len(basis), generator=generator),
        torch.randn(3, size, size, generator=generator),
    )

    def everything():
        return project(coefficients), project.T(pictures), basis.synthesize(coefficients), basis.analyze(pictures)

    torch.testing.assert_close(*both_forms(everything), rtol=1e-3, atol=1e-3)

"""The contract that each family of pipelines meets. The pixel pass would hide a wrong reading of
the latents, so the reading itself is compared with what the stock pipeline returns."""

import diffusers
import numpy as np
import pytest
import torch

from diffusers_vdelta import BlockTarget, constrain
from tests.diffusers.pipelines.builds import BUILDS, build
from tests.support import picture, seeded, to_tensor, worst_block

TARGET = BlockTarget.from_image(picture(32, 48), delta=0.004)
NAMES = [name for name, builder in BUILDS.items() if hasattr(diffusers, builder.needs)]


def clips(pipe, arguments):
    """(B, F, C, H, W) in [0, 1]."""
    torch.manual_seed(1)
    result = pipe(**arguments, generator=seeded())
    output = result if "output" in arguments else result[0]
    if arguments["output_type"] == "pt":
        assert output.min() < 0
        return output[:, None] / 2 + 0.5
    return to_tensor(output.reshape(-1, *output.shape[-3:])).unflatten(0, (len(output), -1))


@pytest.mark.filterwarnings("ignore:.*(mostly forced|as a pinned frame)")
@pytest.mark.parametrize("name", NAMES)
def test_the_contract(name, calls):
    pipe, arguments = build(name)
    before = type(pipe), pipe.scheduler, dict(pipe.config)
    stock, draws = clips(pipe, arguments), torch.get_rng_state()
    with constrain(pipe, TARGET, mode="observe"):
        assert torch.equal(clips(pipe, arguments), stock)
    assert torch.equal(torch.get_rng_state(), draws)
    (call,) = calls  # right at the first try
    adapter, sample = call.run.adapter, call.run.final

    # What we see is what is returned: of a video, the last frame that each latent frame covers.
    torch.manual_seed(1)
    seen = adapter.images(sample).unflatten(0, (len(stock), -1))
    count = adapter.returned_frames or 1
    assert count == stock.shape[1] or name in ("wan_animate", "cogvideox")
    count = stock.shape[1] if name == "cogvideox" else count
    shown = stock[:, -count:][:, np.linspace(0, count - 1, seen.shape[1]).round()].clamp(0, 1)
    first = 1 if name == "wan_animate" else 0  # the segments overlap by a frame
    error = (seen - shown)[:, first:].abs().mean() / shown.std()
    assert error < (0.3 if name == "kandinsky5_from_image" else 1e-3)  # it evens out its frames

    # A change arrives where it is meant to, and nowhere in a pinned frame.
    z = adapter.layout.unpack(sample)
    change = torch.randn(z.shape, generator=seeded())
    arrived = adapter.layout.unpack(sample + adapter.layout.pack(change)) - z
    pinned = list(BUILDS[name].pinned)
    change.unflatten(0, (len(stock), -1))[:, pinned] = 0
    torch.testing.assert_close(arrived, change, atol=1e-3, rtol=0)

    with constrain(pipe, TARGET) as log:
        steered = clips(pipe, arguments)
    free = [i for i in range(stock.shape[1]) if i not in pinned]
    assert worst_block(steered[:, free].flatten(0, 1).clamp(0, 1), TARGET) <= 1
    assert len(calls) == 2
    assert not torch.equal(calls[1].run.final, sample)
    assert [row["step"] for row in log].count(log.rows[-1]["step"]) == stock.shape[:2].numel()
    assert (type(pipe), pipe.scheduler, dict(pipe.config)) == before

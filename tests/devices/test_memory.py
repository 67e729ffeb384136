"""Steering is the same under each memory saver, and leaves the user's models as they are."""

import copy
from concurrent.futures import ThreadPoolExecutor

import accelerate
import diffusers as d
import pytest
import torch

from benchmarks.memory import SAVERS
from diffusers_vdelta import BlockTarget, constrain
from diffusers_vdelta._diffusers import offload
from diffusers_vdelta._diffusers.vae import Codec
from tests import tiny
from tests.devices import models
from tests.diffusers.pipelines.painter import Halver
from tests.simulated_device import SimulatedDevice
from tests.support import quiet, seeded

TARGET = BlockTarget.from_masses([[1, 1.2], [1.2, 1]], 0.01)
NEEDS = {"group": "enable_group_offload", "layerwise": "enable_layerwise_casting"}


class Denoiser(models.Painter):
    """With a layer for the savers to move, and `ballast` bytes of weights."""

    @d.configuration_utils.register_to_config
    def __init__(self, in_channels=4, sample_size=64, time_cond_proj_dim=None, ballast=2):
        d.ModelMixin.__init__(self)
        self.blocks = torch.nn.ModuleList([torch.nn.Conv2d(4, 4, 1)])
        self.unused = torch.nn.Linear(ballast // 2, 1)

    def forward(self, x, t, **_):
        return (self.blocks[0](x.tanh()),)


def small_vae():
    """One level, so that there is little to simulate."""
    torch.manual_seed(0)
    return d.AutoencoderKL(
        block_out_channels=(4,), norm_num_groups=2, mid_block_add_attention=False, sample_size=16
    )


def build(vae=None, **config):
    vae = vae or small_vae()
    scheduler = d.DDIMScheduler(clip_sample=False, steps_offset=1, prediction_type="sample")
    pipe = d.StableDiffusionPipeline(
        vae, None, None, Denoiser(**config), scheduler, **tiny.NO_CHECKER
    )
    return quiet(pipe).to(torch.float16)


def draw(pipe, device="cuda", **more):
    """The latents after each step."""
    steps = []
    pipe(
        prompt_embeds=torch.zeros(2, 2, 8, device=device, dtype=torch.float16),
        **{"guidance_scale": 1, "height": 16, "width": 16, "num_inference_steps": 3, **more},
        generator=seeded(),
        output_type="latent",
        callback_on_step_end=lambda *args: steps.append(args[3]["latents"].cpu()) or {},
    )
    return torch.stack(steps)


@pytest.fixture(scope="module")
def plain():
    """Stock and steered latents with no saver, on weights that float8 holds exactly."""
    pipe = build().to(torch.float8_e4m3fn).to(torch.float16)
    state = copy.deepcopy({name: getattr(pipe, name).state_dict() for name in ("vae", "unet")})
    with SimulatedDevice():
        stock = draw(pipe.to("cuda"))
        with constrain(pipe, TARGET):
            return state, stock, draw(pipe)


@pytest.mark.parametrize("saver", [name for name in SAVERS if name != "none"])
def test_steering_is_the_same_under_each_saver(saver, plain, tmp_path, monkeypatch):
    if not hasattr(d.ModelMixin, NEEDS.get(saver.split()[0], "to")):
        pytest.skip("a newer diffusers")
    if saver == "VAE on the CPU":  # older diffusers goes by whichever model comes first in a set
        monkeypatch.setattr(d.StableDiffusionPipeline, "device", torch.device("cuda", 0))
    (state, stock, steered), pipe = plain, build()
    for name, weights in state.items():
        getattr(pipe, name).load_state_dict(weights)
    with SimulatedDevice():
        SAVERS[saver](pipe, str(tmp_path))
        with constrain(pipe, TARGET):
            error = (draw(pipe) - steered).abs().max()
    rounds = saver.startswith("VAE")  # other kernels round in other ways
    assert error <= 0.005 * rounds < 0.1 * (stock - steered).abs().max()


@pytest.mark.parametrize("steps", [1, 9])
def test_guide_is_the_same_under_model_offloading(steps):
    """Each decode evicts the denoiser, whose weights the backward pass then needs."""
    found = []
    with SimulatedDevice():
        pipe = build().to("cuda")
        for _ in range(2):
            with constrain(pipe, TARGET, guide=True, vae_calls=9):
                found.append(draw(pipe, num_inference_steps=steps))
            pipe.enable_model_cpu_offload(device="cuda")
    assert torch.equal(*found)


def count_uploads(model):
    uploads, move = [], model.to

    def counted(device, *more):
        uploads.extend([1] * (model.device.type == "cpu" and str(device) != "cpu"))
        return move(device, *more)

    model.to = counted
    return uploads


@pytest.mark.parametrize(("ballast", "evicts"), [(2, True), (8_000_000, False)])
def test_a_decode_evicts_the_denoiser_only_if_it_is_large_beside_it(ballast, evicts):
    pipe, z = build(ballast=ballast), torch.ones(1, 4, 16, 16)
    with SimulatedDevice():
        pipe.enable_model_cpu_offload(device="cuda")
        offload.onload(pipe.unet)
        x = Codec(pipe.vae).decode(z.cuda())
        assert (pipe.unet.device.type == "cpu", pipe.vae.device.type) == (evicts, "cpu")
        torch.testing.assert_close(x.cpu(), Codec(pipe.vae).decode(z))


def test_a_tiny_vae_never_evicts_the_denoiser():
    sizes = {"encoder_block_out_channels": (4,), "decoder_block_out_channels": (4,)}
    pipe = build(d.AutoencoderTiny(**sizes, num_encoder_blocks=(1,), num_decoder_blocks=(1,)))
    with SimulatedDevice():
        pipe.enable_model_cpu_offload(device="cuda")
        uploads = count_uploads(pipe.unet)
        with constrain(pipe, TARGET):
            draw(pipe)  # it calibrates too
    assert len(uploads) == 1


@pytest.mark.parametrize("name", ["sd", "sdxl"])
def test_a_half_vae_decodes_in_its_pipelines_precision_and_is_never_cast(name):
    pipe, arguments = tiny.build(name)
    vae, seen = small_vae().half(), set()
    pipe.vae = vae

    def look(module, inputs, output):
        with ThreadPoolExecutor(1) as pool:
            seen.add((output.dtype, pool.submit(lambda: module.weight.dtype).result()))

    vae.decoder.conv_out.register_forward_hook(look)
    arguments |= {"height": 16, "width": 16, "num_inference_steps": 3, "output_type": "latent"}
    with constrain(pipe, TARGET):
        pipe(**arguments)
    assert seen == {(torch.float32 if name == "sdxl" else torch.float16, torch.float16)}


def test_an_unknown_pipelines_vae_is_upcast_if_it_overflows():
    vae, z = small_vae().half(), torch.ones(1, 4, 4, 4)
    vae.decoder.conv_in.weight.data *= 1e3
    assert Codec(vae, upcasts=False).decode(500 * z).isnan().all()
    expected = Codec(copy.deepcopy(vae).float()).decode(500 * z)
    torch.testing.assert_close(Codec(vae, upcasts=None).decode(500 * z), expected)


def test_a_compiled_decoder_is_not_compiled_again_for_our_sizes():
    vae, z = small_vae().half(), torch.ones(1, 4, 4, 4)
    expected = Codec(vae).decode(z)
    vae.decoder = torch.compile(vae.decoder, backend=lambda *_: pytest.fail("It compiled."))
    assert torch.equal(Codec(vae).decode(z), expected)


def batches_of(vae):
    sizes, decode = [], vae.decode
    vae.decode = lambda z, **more: sizes.append(len(z)) or decode(z, **more)
    return sizes


def test_a_decode_takes_no_more_frames_than_the_pipelines_own():
    pipe, call = models.build(models.video, "cpu", torch.float32)
    pipe.vae = Halver()
    sizes = batches_of(pipe.vae)
    with constrain(pipe, TARGET):
        whole = call()
        assert max(sizes) > 2
        sizes.clear()
        assert torch.equal(call(decode_chunk_size=2), whole)
    assert max(sizes) == 2


def test_chunks_that_no_argument_names_are_learned():
    pipe, call = models.build(models.video, "cpu", torch.float32)
    pipe.vae, stock = Halver(), pipe.decode_latents
    sizes, pipe.decode_latents = batches_of(pipe.vae), lambda z, _: stock(z, 1)
    with constrain(pipe, TARGET):
        call(decode_chunk_size=None)
        sizes.clear()
        call(decode_chunk_size=None)
    assert max(sizes) == 1


def optimizer_step(vae):
    vae(torch.ones(1, 3, 4, 4)).sample.sum().backward()
    torch.optim.SGD(vae.parameters(), 1e-3).step()


def adapter(vae):
    """As PEFT adds one: a module around the layer, with further weights and a scale."""
    vae.decoder.conv_in = torch.nn.Sequential(vae.decoder.conv_in)
    vae.decoder.conv_in.scaling = {"default": 0.5}


CHANGES = {
    "load_state_dict": lambda vae: vae.load_state_dict(
        {name: 1.01 * value for name, value in vae.state_dict().items()}
    ),
    "an optimizer": optimizer_step,
    "an EMA": lambda vae: vae.decoder.conv_out.bias.data.copy_(torch.ones(3)),
    "an adapter's scale": adapter,
}


@pytest.mark.parametrize("change", CHANGES)
def test_the_key_follows_the_weights(change):
    vae = small_vae()
    key = Codec(vae).key
    assert Codec(vae).key == key
    CHANGES[change](vae)
    assert Codec(vae).key != key


def test_the_key_does_not_follow_offloading():
    vae = small_vae()
    key = Codec(vae).key
    with SimulatedDevice():
        assert Codec(vae.to("cuda")).key == key
        assert Codec(accelerate.cpu_offload(vae.cpu(), "cuda")).key == key

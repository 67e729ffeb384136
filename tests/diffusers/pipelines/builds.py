"""A small build of each family of stock pipelines, with a call whose picture is not square."""

import diffusers as d
import torch
import transformers as tf
from PIL import Image

from tests import tiny
from tests.diffusers.pipelines import autoencoders as vaes
from tests.support import picture, quiet

BUILDS = {}
SIZE = {"height": 32, "width": 48}
ONE_LAYER = {"num_layers": 1, "num_attention_heads": 1}


def photo(height=32, width=48, seed=5):
    pixels = picture(height, width, seed=seed)[0].permute(1, 2, 0)
    return Image.fromarray((255 * pixels).byte().numpy())


def mask(height=32, width=48, box=(4, 2, 44, 30)):
    image = Image.new("L", (width, height))
    image.paste(255, box)
    return image


def family(needs, pinned=()):
    """`needs` is a class that diffusers must have; `pinned`, the returned frames that are given."""

    def register(builder):
        builder.needs, builder.pinned, BUILDS[builder.__name__] = needs, pinned, builder
        return builder

    return register


def build(name):
    torch.manual_seed(0)
    pipe, arguments = BUILDS[name]()
    return quiet(pipe), {"num_inference_steps": 2, "output_type": "np", **arguments}


def flow(**config):
    return d.FlowMatchEulerDiscreteScheduler(**config)


def ddim():
    return d.DDIMScheduler(clip_sample=False, steps_offset=1, **tiny.SD_BETAS)


def embeds(dim=16, images=1, masked=None, **more):
    arguments = {"prompt_embeds": torch.randn(images, 4, dim), "guidance_scale": 1.0, **more}
    return arguments | ({masked: torch.ones(images, 4)} if masked else {})


def clip_vision():
    sizes = {"hidden_size": 8, "intermediate_size": 8, "projection_dim": 8}
    config = tf.CLIPVisionConfig(
        image_size=8, patch_size=4, num_hidden_layers=2, num_attention_heads=1, **sizes
    )
    return tf.CLIPVisionModelWithProjection(config).eval()


def clip_processor():
    return tf.CLIPImageProcessor(size=8, crop_size=8)


def _from_tiny(name, needs, **more):
    def builder():
        pipe, arguments = tiny.build(name)
        if type(getattr(pipe, "vae", None)) is d.AutoencoderKL:
            pipe.vae = vaes.kl()
        return pipe, {**arguments, "num_inference_steps": 3, **more}

    builder.__name__ = name
    family(needs)(builder)


for _name in ("sd", "lcm", "sdxl", "sd3"):
    _from_tiny(_name, "StableDiffusionPipeline", **SIZE)
for _name in ("sd_img2img", "flux", "ldm", "dit", "animatediff"):
    _from_tiny(_name, "StableDiffusionPipeline")


def _klein(cls):
    model = tiny.flux2_transformer(guidance_embeds=False)
    return cls(flow(), vaes.flux2(), None, None, model, is_distilled=True)


@family("Flux2KleinPipeline")
def flux2_klein():
    return _klein(d.Flux2KleinPipeline), embeds(12, images=2, **SIZE)


@family("Flux2Pipeline")
def flux2_edit():
    """The size is that of the input image."""
    pipe = d.Flux2Pipeline(flow(), vaes.flux2(), None, None, tiny.flux2_transformer())
    return pipe, embeds(12, image=photo(72, 64))


@family("QwenImagePipeline")
def qwen_image():
    model = d.QwenImageTransformer2DModel(
        in_channels=16,
        out_channels=4,
        attention_head_dim=16,
        joint_attention_dim=16,
        axes_dims_rope=(8, 4, 4),
        **ONE_LAYER,
    )
    pipe = d.QwenImagePipeline(flow(), vaes.wan(cls="AutoencoderKLQwenImage"), None, None, model)
    return pipe, embeds(masked="prompt_embeds_mask", guidance_scale=None, true_cfg_scale=1, **SIZE)


def _kandinsky_unet():
    image = {"addition_embed_type": "image", "encoder_hid_dim_type": "image_proj"}
    return tiny.unet(out_channels=8, encoder_hid_dim=8, **image)


@family("KandinskyV22Pipeline")
def kandinsky22():
    """Its tensors are in [-1, 1]."""
    pipe = d.KandinskyV22Pipeline(_kandinsky_unet(), ddim(), vaes.movq())
    given = {"image_embeds": torch.randn(2, 8), "negative_image_embeds": torch.randn(2, 8)}
    return pipe, {**given, "height": 32, "width": 48, "output_type": "pt"}


@family("KandinskyV22CombinedPipeline")
def kandinsky22_combined():
    prior = d.PriorTransformer(attention_head_dim=8, embedding_dim=8, num_embeddings=8, **ONE_LAYER)
    torch.nn.init.ones_(prior.clip_std)
    text = tiny.clip(tf.CLIPTextModelWithProjection), tiny.tokenizer()
    unclip = d.UnCLIPScheduler(prediction_type="sample")
    parts = (prior, clip_vision(), *text, unclip, clip_processor())
    pipe = d.KandinskyV22CombinedPipeline(_kandinsky_unet(), ddim(), vaes.movq(), *parts)
    return pipe, {"prompt": "a cat", "prior_num_inference_steps": 2, **SIZE}


@family("Kandinsky3Pipeline")
def kandinsky3():
    model = d.Kandinsky3UNet(
        time_embedding_dim=4,
        groups=2,
        attention_head_dim=4,
        layers_per_block=2,
        block_out_channels=(16, 32),
        cross_attention_dim=4,
        encoder_hid_dim=16,
    )
    pipe = d.Kandinsky3Pipeline(tiny.tokenizer(), tiny.t5(), model, d.DDPMScheduler(), vaes.movq())
    return pipe, {"prompt": "a cat", "height": 64, "width": 128}


def _kandinsky5(cls, vae, visual_cond, **more):
    model = d.Kandinsky5Transformer3DModel(
        in_text_dim=16,
        in_text_dim2=8,
        time_dim=8,
        model_dim=12,
        ff_dim=8,
        num_text_blocks=1,
        num_visual_blocks=1,
        axes_dims=(4, 4, 4),
        visual_cond=visual_cond,
    )
    text = {"prompt_embeds_qwen": torch.randn(1, 4, 16), "prompt_embeds_clip": torch.randn(1, 8)}
    text |= {"prompt_cu_seqlens": torch.tensor([0, 4]), "guidance_scale": 1.0}
    return cls(model, vae, None, None, None, None, flow()), {**text, **SIZE, **more}


@family("Kandinsky5T2VPipeline")
def kandinsky5():
    """Channels come last, and there are as many latent frames and rows."""
    return _kandinsky5(d.Kandinsky5T2VPipeline, vaes.hunyuan(), False, num_frames=13)


@family("Kandinsky5I2VPipeline", pinned=(0,))
def kandinsky5_from_image():
    more = {"image": photo(), "num_frames": 21}
    return _kandinsky5(d.Kandinsky5I2VPipeline, vaes.hunyuan(), True, **more)


@family("SanaSprintPipeline")
def sana_sprint():
    model = d.SanaTransformer2DModel(
        in_channels=4,
        out_channels=4,
        attention_head_dim=8,
        num_cross_attention_heads=1,
        cross_attention_head_dim=8,
        cross_attention_dim=8,
        caption_channels=16,
        guidance_embeds=True,
        **ONE_LAYER,
    )
    pipe = d.SanaSprintPipeline(None, None, vaes.dc(), model, d.SCMScheduler())
    return pipe, embeds(
        masked="prompt_attention_mask", use_resolution_binning=False, height=32, width=64
    )


@family("ConsistencyModelPipeline")
def consistency():
    blocks = {"down_block_types": ("DownBlock2D",), "up_block_types": ("UpBlock2D",)}
    model = d.UNet2DModel(sample_size=16, block_out_channels=(8,), norm_num_groups=2, **blocks)
    return d.ConsistencyModelPipeline(model, d.CMStochasticIterativeScheduler()), {"batch_size": 2}


def _ltx(cls, **more):
    model = d.LTXVideoTransformer3DModel(
        in_channels=4,
        out_channels=4,
        attention_head_dim=32,
        cross_attention_dim=32,
        caption_channels=16,
        **ONE_LAYER,
    )
    more = {"height": 32, "width": 64, "num_frames": 9, **more}
    return cls(flow(), vaes.ltx(), None, None, model), embeds(
        masked="prompt_attention_mask", **more
    )


@family("LTXConditionPipeline")
def ltx():
    return _ltx(d.LTXPipeline, images=2, decode_timestep=0.05, decode_noise_scale=0.0)


@family("LTXConditionPipeline", pinned=(0,))
def ltx_from_image():
    return _ltx(d.LTXImageToVideoPipeline, image=photo())


@family("LTXConditionPipeline", pinned=(0,))
def ltx_keyframes():
    """The second keyframe is a row of further tokens, ahead of the video's."""
    return _ltx(
        d.LTXConditionPipeline,
        image=[photo(), photo(seed=6)],
        frame_index=[0, 8],
        strength=[1.0, 1.0],
        image_cond_noise_scale=0.0,
    )


def _ltx2(cls, **more):
    from diffusers.pipelines.ltx2 import LTX2TextConnectors, LTX2Vocoder

    def twice(**config):
        return config | {f"audio_{name}": value for name, value in config.items()}

    heads = {"num_attention_heads": 1, "attention_head_dim": 12}
    sizes = twice(in_channels=4, out_channels=4, cross_attention_dim=12, **heads)
    model = d.LTX2VideoTransformer3DModel(num_layers=1, caption_channels=12, **sizes)
    connector = {"num_layers": 1, "num_learnable_registers": None, **heads}
    connectors = LTX2TextConnectors(
        caption_channels=12,
        text_proj_in_factor=1,
        **{f"{kind}_connector_{k}": v for kind in ("video", "audio") for k, v in connector.items()},
    )
    sound = d.AutoencoderKLLTX2Audio(base_channels=4, ch_mult=(1,), latent_channels=2, mel_bins=8)
    vocoder = LTX2Vocoder(16, 8, 2, [4], [2], [3], [[1]])
    pipe = cls(flow(), vaes.ltx2(), sound, None, None, connectors, model, vocoder)
    plain = twice(guidance_scale=1.0, stg_scale=0.0, modality_scale=1.0)
    more = {"height": 32, "width": 64, "num_frames": 5, **plain, **more}
    return pipe, embeds(12, masked="prompt_attention_mask", **more)


@family("LTX2Pipeline")
def ltx2():
    """A copy of the scheduler steps the sound, whose tokens are as wide as the video's."""
    return _ltx2(d.LTX2Pipeline)


@family("LTX2Pipeline", pinned=(0,))
def ltx2_from_image():
    return _ltx2(d.LTX2ImageToVideoPipeline, image=photo(), image_crf=0)


@family("StableVideoDiffusionPipeline")
def svd():
    model = d.UNetSpatioTemporalConditionModel(
        down_block_types=("DownBlockSpatioTemporal",),
        up_block_types=("UpBlockSpatioTemporal",),
        block_out_channels=(32,),
        addition_time_embed_dim=2,
        projection_class_embeddings_input_dim=6,
        layers_per_block=1,
        cross_attention_dim=8,
        num_attention_heads=1,
        num_frames=4,  # as many as there are channels
    )
    encoder = clip_vision()
    encoder.register_forward_pre_hook(lambda _, images: images[0][..., ::28, ::28])  # from 224²
    scheduler = d.EulerDiscreteScheduler(prediction_type="v_prediction", **tiny.SD_BETAS)
    pipe = d.StableVideoDiffusionPipeline(
        vaes.temporal(), encoder, model, scheduler, clip_processor()
    )
    return pipe, {"image": photo(), "height": 16, "width": 24, "max_guidance_scale": 1.0}


@family("HunyuanVideo15Pipeline")
def hunyuan_video15():
    model = d.HunyuanVideo15Transformer3DModel(
        in_channels=9,
        out_channels=4,
        attention_head_dim=8,
        num_refiner_layers=1,
        text_embed_dim=16,
        text_embed_2_dim=8,
        image_embed_dim=8,
        rope_axes_dim=(2, 2, 4),
        **ONE_LAYER,
    )
    guider = d.ClassifierFreeGuidance(guidance_scale=1.0)
    pipe = d.HunyuanVideo15Pipeline(None, None, model, vaes.hunyuan15(), flow(), None, None, guider)
    text = {"prompt_embeds": torch.randn(1, 4, 16), "prompt_embeds_2": torch.randn(1, 4, 8)}
    text |= {"prompt_embeds_mask": torch.ones(1, 4), "prompt_embeds_mask_2": torch.ones(1, 4)}
    return pipe, {**text, "height": 16, "width": 24, "num_frames": 5}


def _cogvideo(num_frames, **config):
    model = d.CogVideoXTransformer3DModel(
        attention_head_dim=16,
        in_channels=4,
        out_channels=4,
        time_embed_dim=8,
        text_embed_dim=16,
        max_text_seq_length=4,
        sample_height=4,
        sample_width=6,
        **ONE_LAYER,
        **config,
    )
    scheduler = d.CogVideoXDPMScheduler(prediction_type="v_prediction")
    pipe = d.CogVideoXPipeline(None, None, vaes.cogvideo(), model, scheduler)
    return pipe, embeds(num_frames=num_frames, num_inference_steps=3, **SIZE)


@family("CogVideoXPipeline")
def cogvideox():
    """Frames come before channels, and there are as many."""
    return _cogvideo(13)


@family("CogVideoXPipeline")
def cogvideox15():
    """A frame of padding comes first."""
    return _cogvideo(9, patch_size_t=2, use_rotary_positional_embeddings=True)


WAN = {"attention_head_dim": 12, "out_channels": 4, "text_dim": 16, "ffn_dim": 8, **ONE_LAYER}


def _wan(cls, model, **parts):
    scheduler = d.UniPCMultistepScheduler(prediction_type="flow_prediction", use_flow_sigmas=True)
    return cls(None, None, vae=vaes.wan(), transformer=model, scheduler=scheduler, **parts)


@family("WanPipeline")
def wan():
    model = d.WanTransformer3DModel(in_channels=4, **WAN)
    return _wan(d.WanPipeline, model), embeds(images=2, num_frames=5, **SIZE)


@family("WanAnimatePipeline", pinned=(0,))
def wan22_5b_from_image():
    """The scheduler steps the first frame too, and the pipeline then overwrites it."""
    model = d.WanTransformer3DModel(in_channels=4, **WAN)
    pipe = _wan(d.WanImageToVideoPipeline, model, expand_timesteps=True)
    return pipe, embeds(image=photo(), num_frames=9, **SIZE)


@family("WanAnimatePipeline")
def wan_vace_with_references():
    model = d.WanVACETransformer3DModel(in_channels=4, vace_layers=[0], vace_in_channels=72, **WAN)
    given = {"reference_images": [photo(), photo(seed=6)], "num_frames": 5}
    return _wan(d.WanVACEPipeline, model), embeds(**given, **SIZE)


@family("WanAnimatePipeline")
def wan_animate():
    """Two segments, each with a reference frame ahead of it."""
    model = d.WanAnimateTransformer3DModel(
        in_channels=12,
        latent_channels=4,
        image_dim=8,
        motion_encoder_channel_sizes={"4": 8, "8": 8},
        motion_encoder_size=8,
        motion_style_dim=8,
        motion_dim=4,
        motion_encoder_dim=8,
        face_encoder_hidden_dim=8,
        inject_face_latents_blocks=1,
        **WAN,
    )
    parts = {"image_processor": clip_processor(), "image_encoder": clip_vision()}
    given = {"image": photo(), "pose_video": [photo()] * 9, "face_video": [photo(8, 8)] * 9}
    pipe = _wan(d.WanAnimatePipeline, model, **parts)
    return pipe, embeds(segment_frame_length=5, **given, **SIZE)


def skyreels_diffusion_forcing():
    """Each frame has a copy of the scheduler, and lags a step behind the one before it."""
    model = d.SkyReelsV2Transformer3DModel(in_channels=4, inject_sample_info=True, **WAN)
    pipe = _wan(d.SkyReelsV2DiffusionForcingPipeline, model)
    return pipe, embeds(prompt=None, num_frames=9, ar_step=1, causal_block_size=1, **SIZE)


def anyflow_far():
    """The video is sampled in chunks of frames."""
    model = d.AnyFlowFARTransformer3DModel(in_channels=4, chunk_partition=(1, 2, 1), **WAN)
    pipe = d.AnyFlowFARPipeline(None, None, model, vaes.wan(), d.FlowMapEulerDiscreteScheduler())
    return pipe, embeds(num_frames=13, height=32, width=64)


def visualcloze():
    """The sample is a grid of examples. Its last row is decoded, and one cell of that returned."""
    stock = tiny.flux(in_channels=48, out_channels=16)[0]
    parts = {name: part for name, part in stock.components.items() if part is not None}
    pipe = d.VisualClozeGenerationPipeline(**parts | {"vae": vaes.kl()}, resolution=24)
    grid = [[photo(32, 32), photo(32, 32, seed=6)], [photo(32, 48), None]]
    return pipe, {
        "task_prompt": "a",
        "content_prompt": "cat",
        "image": grid,
        "max_sequence_length": 8,
    }


def _modular(blocks, text_block="text_encoder", **components):
    blocks.sub_blocks.pop(text_block)
    pipe = blocks.init_pipeline()
    pipe.update_components(**components)
    return pipe


@family("Flux2KleinAutoBlocks")
def modular_flux2():
    parts = {"vae": vaes.flux2(), "transformer": tiny.flux2_transformer(guidance_embeds=False)}
    pipe = _modular(d.Flux2KleinAutoBlocks(), scheduler=flow(), **parts)
    return pipe, {"prompt_embeds": torch.randn(2, 4, 12), "output": "images", **SIZE}


@family("StableDiffusionXLAutoBlocks")
def modular_sdxl():
    stock = tiny.sdxl()[0]
    names = ("unet", "scheduler", "text_encoder", "text_encoder_2", "tokenizer", "tokenizer_2")
    pipe = d.StableDiffusionXLAutoBlocks().init_pipeline()
    pipe.update_components(vae=vaes.kl(), **{name: getattr(stock, name) for name in names})
    return pipe, {"prompt": "a cat", "output": "images", **SIZE}

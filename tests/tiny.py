"""The stock latent pipelines, built small with random weights."""

import diffusers as d
import torch
import transformers as tf
from PIL import Image
from tokenizers import Tokenizer, models, pre_tokenizers

from tests.support import quiet

WORDS = ["[PAD]", "[UNK]", "a", "lighthouse", "cat"]
SD_BETAS = {"beta_start": 0.00085, "beta_end": 0.012, "beta_schedule": "scaled_linear"}
NO_CHECKER = {"safety_checker": None, "feature_extractor": None, "requires_safety_checker": False}


def tokenizer():
    words = Tokenizer(models.WordLevel({word: i for i, word in enumerate(WORDS)}, "[UNK]"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    return tf.PreTrainedTokenizerFast(tokenizer_object=words, pad_token="[PAD]", model_max_length=8)


def clip(cls=tf.CLIPTextModel):
    sizes = {"hidden_size": 8, "intermediate_size": 8, "projection_dim": 8, "vocab_size": 5}
    ids = {"bos_token_id": 0, "eos_token_id": 2}
    return cls(tf.CLIPTextConfig(num_hidden_layers=2, num_attention_heads=1, **sizes, **ids)).eval()


def t5(cls=tf.T5EncoderModel, config=tf.T5Config):
    return cls(config(vocab_size=5, d_model=16, d_kv=8, d_ff=8, num_layers=1, num_heads=1)).eval()


def vae(cls=d.AutoencoderKL, **config):
    return cls(
        down_block_types=("DownEncoderBlock2D",) * 2,
        up_block_types=("UpDecoderBlock2D",) * 2,
        block_out_channels=(8, 8),
        norm_num_groups=2,
        **config,
    )


def unet(**config):
    config = {"cross_attention_dim": 8, "attention_head_dim": 2, **config}
    return d.UNet2DConditionModel(
        sample_size=16,
        down_block_types=("DownBlock2D", "CrossAttnDownBlock2D"),
        up_block_types=("CrossAttnUpBlock2D", "UpBlock2D"),
        block_out_channels=(8, 8),
        layers_per_block=1,
        norm_num_groups=2,
        **config,
    )


def _sd(cls, scheduler, **config):
    return cls(vae(), clip(), tokenizer(), unet(**config), scheduler, **NO_CHECKER)


def sd():
    scheduler = d.PNDMScheduler(skip_prk_steps=True, steps_offset=1, **SD_BETAS)
    return _sd(d.StableDiffusionPipeline, scheduler), {}


def sd_img2img():
    pipe = _sd(d.StableDiffusionImg2ImgPipeline, d.HeunDiscreteScheduler(**SD_BETAS))
    return pipe, {"image": Image.new("RGB", (32, 32), "teal"), "strength": 0.6}


def sd_inpaint():
    scheduler = d.DDIMScheduler(clip_sample=False, steps_offset=1, **SD_BETAS)
    mask = Image.new("L", (32, 32))
    mask.paste(255, (8, 8, 24, 24))
    arguments = {"image": Image.new("RGB", (32, 32), "teal"), "mask_image": mask}
    return _sd(d.StableDiffusionInpaintPipeline, scheduler), arguments


def lcm():
    return _sd(d.LatentConsistencyModelPipeline, d.LCMScheduler(), time_cond_proj_dim=8), {}


def sdxl():
    model = unet(
        cross_attention_dim=16,
        addition_embed_type="text_time",
        addition_time_embed_dim=2,
        projection_class_embeddings_input_dim=20,
    )
    codec = vae(latents_mean=(0.1, -0.2, 0.3, 0.0), latents_std=(0.5, 1.0, 1.5, 2.0))
    encoders = clip(), clip(tf.CLIPTextModelWithProjection)
    scheduler = d.EulerDiscreteScheduler(**SD_BETAS)
    return d.StableDiffusionXLPipeline(
        codec, *encoders, tokenizer(), tokenizer(), model, scheduler
    ), {}


def sd3():
    model = d.SD3Transformer2DModel(
        sample_size=16,
        in_channels=4,
        out_channels=4,
        num_layers=1,
        attention_head_dim=8,
        num_attention_heads=2,
        joint_attention_dim=16,
        caption_projection_dim=16,
        pooled_projection_dim=16,
    )
    encoders = [(clip(tf.CLIPTextModelWithProjection), tokenizer()) for _ in range(2)]
    codec, scheduler = (
        vae(shift_factor=0.06, scaling_factor=1.5),
        d.FlowMatchEulerDiscreteScheduler(),
    )
    pipe = d.StableDiffusion3Pipeline(
        model, scheduler, codec, *encoders[0], *encoders[1], t5(), tokenizer()
    )
    return pipe, {"max_sequence_length": 8}


def flux(in_channels=16, **config):
    model = d.FluxTransformer2DModel(
        in_channels=in_channels,
        **config,
        num_layers=1,
        num_single_layers=1,
        attention_head_dim=16,
        num_attention_heads=1,
        joint_attention_dim=16,
        pooled_projection_dim=8,
        axes_dims_rope=(4, 4, 8),
    )
    codec, scheduler = (
        vae(shift_factor=0.11, scaling_factor=0.36),
        d.FlowMatchEulerDiscreteScheduler(),
    )
    pipe = d.FluxPipeline(scheduler, codec, clip(), tokenizer(), t5(), tokenizer(), model)
    return pipe, {"height": 32, "width": 48, "max_sequence_length": 8}


def flux2_vae():
    codec = vae(d.AutoencoderKLFlux2, latent_channels=4).eval()
    codec.bn.running_var.uniform_(1, 4)
    codec.bn.running_mean.normal_(0, 0.3)
    return codec


def flux2_transformer(**config):
    return d.Flux2Transformer2DModel(
        in_channels=16,
        num_layers=1,
        num_single_layers=1,
        attention_head_dim=16,
        num_attention_heads=1,
        joint_attention_dim=12,
        timestep_guidance_channels=8,
        axes_dims_rope=(4, 4, 4, 4),
        **config,
    )


def flux2():
    """FLUX.2 Klein. It reads its prompt from layers 9, 18 and 27, and draws 32×32 by default."""
    sizes = {"hidden_size": 4, "intermediate_size": 4, "head_dim": 2, "vocab_size": 5}
    heads = {"num_attention_heads": 1, "num_key_value_heads": 1}
    encoder = tf.Qwen3ForCausalLM(tf.Qwen3Config(num_hidden_layers=27, **sizes, **heads)).eval()
    words = tokenizer()
    words.chat_template = "{{ messages[0].content }}"
    scheduler, model = d.FlowMatchEulerDiscreteScheduler(), flux2_transformer(guidance_embeds=False)
    pipe = d.Flux2KleinPipeline(scheduler, flux2_vae(), encoder, words, model, is_distilled=True)
    pipe.default_sample_size = 16
    return pipe, {"height": 32, "width": 48, "max_sequence_length": 8, "guidance_scale": 1.0}


def ldm():
    model = d.UNet2DModel(
        sample_size=16,
        down_block_types=("DownBlock2D",),
        up_block_types=("UpBlock2D",),
        block_out_channels=(8,),
        norm_num_groups=2,
    )
    return d.LDMPipeline(vae(d.VQModel), model, d.DDIMScheduler(clip_sample=False)), {
        "batch_size": 2
    }


def dit():
    model = d.DiTTransformer2DModel(
        num_attention_heads=1, attention_head_dim=8, out_channels=8, num_layers=1, sample_size=16
    )
    return d.DiTPipeline(model.eval(), vae(), d.DPMSolverMultistepScheduler()), {
        "class_labels": [1, 2]
    }


def animatediff():
    adapter = d.MotionAdapter(
        block_out_channels=(8, 8),
        motion_layers_per_block=1,
        motion_norm_num_groups=2,
        motion_num_attention_heads=2,
    )
    scheduler = d.DDIMScheduler(clip_sample=False, **SD_BETAS)
    pipe = d.AnimateDiffPipeline(vae(), clip(), tokenizer(), unet(), adapter, scheduler)
    return pipe, {"prompt": ["a cat"] * 2, "num_frames": 4}  # as many frames as channels


def wan():
    stats = {"latents_mean": [0.1] * 4, "latents_std": [2.0] * 4}
    codec = d.AutoencoderKLWan(
        base_dim=3, z_dim=4, dim_mult=[1, 1, 1, 1], num_res_blocks=1, **stats
    )
    model = d.WanTransformer3DModel(
        num_attention_heads=1,
        attention_head_dim=12,
        in_channels=4,
        out_channels=4,
        text_dim=16,
        ffn_dim=8,
        num_layers=1,
    )
    scheduler = d.UniPCMultistepScheduler(prediction_type="flow_prediction", use_flow_sigmas=True)
    parts = {"vae": codec, "transformer": model, "scheduler": scheduler}
    pipe = d.WanPipeline(tokenizer(), t5(tf.UMT5EncoderModel, tf.UMT5Config), **parts)
    sizes = {"height": 32, "width": 32, "num_frames": 5, "max_sequence_length": 8}
    return pipe, {"prompt": ["a cat"] * 2, **sizes}


BUILDERS = {
    builder.__name__: builder
    for builder in (sd, sd_img2img, sd_inpaint, lcm, sdxl, sd3, flux, ldm, dit, animatediff, wan)
}
NEWER = {"flux2": flux2}  # not in the oldest diffusers


def build(name):
    """A pipeline, and arguments with which it makes two images or videos in five steps."""
    torch.manual_seed(0)
    pipe, arguments = (BUILDERS | NEWER)[name]()
    if not {"batch_size", "class_labels", "prompt"} & arguments.keys():
        arguments |= {"prompt": "a lighthouse", "num_images_per_prompt": 2}
    return quiet(pipe), {**arguments, "num_inference_steps": 5}

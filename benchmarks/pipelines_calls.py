"""Arguments with which stock pipelines run on generic parts."""

import inspect

import torch
from PIL import Image

HEIGHT, WIDTH = 64, 96
PHOTO = Image.linear_gradient("L").resize((WIDTH, HEIGHT)).convert("RGB")
MASK = Image.new("L", (WIDTH, HEIGHT))
MASK.paste(255, (4, 4, WIDTH - 4, HEIGHT - 4))
TEXT, POOLED, SEEN = torch.ones(1, 4, 16), torch.ones(1, 16), torch.ones(1, 4, dtype=torch.long)

# For each pipeline that has a parameter of this name.
COMMON = {
    "num_inference_steps": 3,
    "height": HEIGHT,
    "width": WIDTH,
    "num_frames": 9,
    "video_length": 9,
    "output_type": "np",
    "negative_prompt": None,
    "strength": 1.0,
    "use_resolution_binning": False,
    "intermediate_timesteps": None,
    "class_labels": [1],
    "max_area": HEIGHT * WIDTH,
    "_auto_resize": False,
    "image_crf": 0,
    "mask_image": MASK,
    "control_mask": MASK,
    "control_image": PHOTO,
    "control_video": [PHOTO] * 9,
    "control_mode": 0,
    "original_image": PHOTO,
    "processing_resolution": 0,
    "sample_audio": False,
    "chunk_partition": [1, 2],
    "enable_prompt_rewrite": False,
    "pag_scale": 0.0,
}

# For each pipeline whose name has this in it: arguments, and the config of its denoiser.
SPECIAL = {
    "Allegro": ({"num_frames": 24, "width": 64}, {}),
    "CogVideoXImage": ({}, {"in_channels": 32}),
    "CogView4Control": ({}, {"in_channels": 32}),
    "CosmosVideo": ({"num_frames": 17}, {"in_channels": 17}),
    "Cosmos2V": ({}, {"in_channels": 17}),
    "Cosmos2_5": ({}, {"in_channels": 17}),
    "DiT": ({}, {"in_channels": 4, "out_channels": 4}),
    "EasyAnimate": ({}, {"in_channels": 16}),
    "Ernie": ({"prompt_embeds": [TEXT[0]], "guidance_scale": 1.0}, {"text_in_dim": 16}),
    "FluxControlP": ({}, {"in_channels": 128}),
    "FluxControlI": ({}, {"in_channels": 128}),
    "Framepack": (
        {"latent_window_size": 2, "num_frames": 13, "image_embeds": TEXT, "guidance_scale": 1.0},
        {},
    ),
    "Helios": ({"num_latent_frames_per_chunk": 2, "num_frames": 10, "guidance_scale": 1.0}, {}),
    "HunyuanVideo15": ({"height": 16, "width": 24, "num_frames": 5}, {}),
    "Mochi": ({"height": 32, "width": 48, "num_frames": 7}, {}),
    "HunyuanDiT": ({}, {"patch_size": 2}),
    "HunyuanSkyreels": ({}, {"in_channels": 32}),
    "HunyuanVideoImage": ({}, {"image_condition_type": "token_replace"}),
    "Ideogram4": ({"guidance_schedule": [1.0] * 3}, {}),
    "ImageRefiner": ({"distilled_guidance_scale": 1.0}, {"in_channels": 16}),
    "KandinskyV22Controlnet": ({"hint": torch.ones(1, 3, HEIGHT, WIDTH)}, {}),
    "Krea2": ({"prompt_embeds": TEXT[:, :, None], "guidance_scale": 0.0}, {}),
    "BriaFiboP": ({"guidance_scale": 1.0}, {}),
    "LatentConsistency": ({}, {"time_cond_proj_dim": 4}),
    "LDM": ({}, {"in_channels": 4}),
    "LDMSuper": ({}, {"in_channels": 8}),
    "Lumina": ({}, {"in_channels": 4}),
    "LongCat": ({"prompt": "a cat", "guidance_scale": 1.0}, {}),
    "Marigold": ({"ensemble_size": 1}, {}),
    "PNDM": ({"num_inference_steps": 5}, {}),
    "StableCascade": ({"image_embeddings": torch.ones(1, 16, 2, 3)}, {"in_channels": 4}),
    "ForcingVideo": ({"overlap_history": 5, "base_num_frames": 9, "num_frames": 13}, {}),
    "VideoZero": ({"t0": 0, "t1": 1}, {}),
}


def special(cls, part):
    found = [both[part] for word, both in SPECIAL.items() if word in cls.__name__]
    return {name: value for one in found for name, value in one.items()}


def arguments_for(cls, given):
    """`given` is "image", "video" or None."""
    parameters = inspect.signature(cls.__call__).parameters
    arguments = {name: value for name, value in COMMON.items() if name in parameters}
    for name in parameters:
        if "ip_adapter" in name or "audio" in name:
            continue
        if "mask" in name and ("attention" in name or "embeds" in name):
            arguments[name] = SEEN
        elif "embeds" in name and ("prompt" in name or parameters[name].default is not None):
            arguments[name] = POOLED if "pooled" in name or "prompt" not in name else TEXT
        elif name == "image_embeds" and "image_encoder" in inspect.signature(cls).parameters:
            arguments[name] = TEXT
    if "prompt" in parameters:
        arguments["prompt"] = None if "prompt_embeds" in arguments else "a cat"
    arguments |= {"image": {"image": PHOTO}, "video": {"video": [PHOTO] * 9}, None: {}}[given]
    return arguments | {k: v for k, v in special(cls, 0).items() if k in parameters}

"""Hold a batch's class proportions: during the run, or afterwards from labels alone."""

import torch

from diffusers_vdelta import ClassTarget, class_weights, constrain, embedded_pipeline, resample


def is_flat(images: torch.Tensor) -> torch.Tensor:
    """1 for shoes and bags, whose top rows are dark. `ImageClassifier` adapts a real classifier."""
    return (images[:, :, :5].mean((1, 2, 3)) < 0.1).long()


pipe = embedded_pipeline()


def labels_of_a_batch() -> torch.Tensor:
    images = pipe(20, torch.manual_seed(0), num_inference_steps=25, output_type="np").images
    return is_flat(torch.tensor(images).permute(0, 3, 1, 2))


plain = labels_of_a_batch()
print("plain:", plain.bincount().tolist())
print("weights:", class_weights(plain, [0.3, 0.7], delta=0.05).unique().tolist())
print("resampled:", plain[resample(plain, [0.3, 0.7], delta=0.05)].bincount().tolist())

with constrain(pipe, ClassTarget([0.3, 0.7], is_flat, delta=0.05)):
    held = labels_of_a_batch()
print("held:", held.bincount().tolist(), "in the band:", [13 <= int(held.sum()) <= 15])

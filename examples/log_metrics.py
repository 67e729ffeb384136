"""Log V, V_δ and E_block in a generation script, without changing its images."""

import torch

from diffusers_vdelta import BlockTarget, VDeltaCallback, VDeltaScheduler, embedded_pipeline

pipe = embedded_pipeline()
target = BlockTarget.from_masses([[1, 3], [1, 3]])
callback = VDeltaCallback()
# DDPMPipeline has no callback argument; other pipelines also take callback_on_step_end=callback.
pipe.scheduler = VDeltaScheduler.wrap(pipe.scheduler, target, mode="observe", callback=callback)

pipe(batch_size=4, generator=torch.manual_seed(0), num_inference_steps=25)
callback.log.to_csv("metrics.csv")
callback.log.to_jsonl("metrics.jsonl")
callback.log.plot("metrics.png")
print("E_block of the last image:", callback.log.rows[-1]["E_block_after"])

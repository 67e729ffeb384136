"""What is known of a pipeline before it runs."""

import diffusers as d

from diffusers_vdelta import BlockTarget, constrain, describe_pipeline
from diffusers_vdelta._diffusers.parts import conventions_of
from tests.diffusers.pipelines.painter import Halver, painter
from tests.support import picture


def test_a_subclass_has_the_conventions_of_its_stock_parent():
    class FluxStyled(d.StableDiffusionPipeline):
        def __call__(self, *args, **kwargs):
            result = super().__call__(*args, **kwargs)
            self.profiler.step()
            return result

    found = conventions_of(object.__new__(FluxStyled))
    assert (found.statistics, found.upcasts) == ("scaling_factor", None)


def test_components_can_be_named():
    pipe = painter()
    pipe.sampler, pipe.movq = pipe.scheduler, Halver(latent_channels=5)
    describe_pipeline(type(pipe), vae="movq", scheduler="sampler")
    with constrain(pipe, BlockTarget.from_image(picture()), mode="observe"):
        assert pipe.sampler._vdelta_options.codec.vae is pipe.movq
        assert type(pipe.scheduler) is d.FlowMatchEulerDiscreteScheduler

"""One run: how Π_δ is applied to a noisy sample. Here schedulers, pipelines and targets meet.

Every run:
    options     the arguments of `wrap`
    run         `Run`, which follows the schedule and keeps the log. Start here
    steer       its rule for a target on each image: project the clean estimate
    classes     its rule for class proportions: resample the batch
    view        what the target sees of the sample, and how a change gets back into it
    decoder     that for latents, on a budget of VAE calls
    prior       the move of the noise, towards a picture that fits
    guide       the gradient through the denoiser, if that is asked for

Under `constrain`:
    call        one call of the pipeline: start its runs, check them, and end it
    start       the starting noise of a run of few steps
    pixel_pass  the last correction, on the returned pictures
    tries       sampling again what ends outside the band
"""

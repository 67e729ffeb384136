"""All that knows the habits of diffusers' schedulers, pipelines and VAEs. It knows of no target.

What a scheduler does:
    step          one call of `step`, read as x_t = α·x̂_0 + σ·ε. Start here
    schedulers    the table with a row for each scheduler
    formulas      what those rows are made of
    subclass      how a wrapped scheduler passes for the stock one

What picture a sample stands for:
    adapter       the whole map from a sample to the returned images. Start here
    parts         a pipeline's call, its components, and the table of each family's habits
    formats       which latents it will decode, and how it scales them
    layouts       where those lie in the sample
    vae           any autoencoder as two functions
    offload       calling a model that is offloaded, compiled or in half precision
    masks         inpainting
    conditioning  whether the samples of a batch can take each other's place

Whether that was right, under `constrain`:
    watch         what the call gives to its components
    returned      the pictures in its result
    check         comparing both with the adapter, and learning what it got wrong

Reaching into a call:
    invocation    making it again
    intercept     giving it another starting sample
    replay        asking what its denoiser would say to one
    tape          recording its graph between two steps

Loading:
    loading       letting a pipeline on the Hub name our schedulers
    embedded      the small model that ships in the package
"""

"""The coarse-grained Schrödinger bridge, beside projecting step by step."""

from common import panels, save, show

from diffusers_vdelta.toy import block_image, bridge, project_each_step

STEPS = 10
data = block_image(32)
problem = {"start": data, "delta": 0.02, "sigma": 1.5, "steps": STEPS}
paths = {
    "bridge": bridge(**problem, tolerance=1e-6),
    "step by step": project_each_step(**problem, tolerance=1e-6),
}

figure, (*images, costs, distances) = panels(1, 4)
for axis, style, (name, path) in zip(images, ("o-", "s--"), paths.items(), strict=True):
    show(axis, path.states[-1] * data.sum(), f"{name}, n = {STEPS}")
    costs.plot(range(1, STEPS + 1), path.costs.cumsum(0), style, markersize=4, label=name)
    distances.plot(range(1, STEPS + 1), path.V_delta, style, markersize=4)
    print(f"{name}: KL(P ‖ R) = {path.costs.sum():.3f} nats")
costs.set(title="KL(P ‖ R) so far", xlabel="step")
distances.set(title="V_δ after the blur alone", xlabel="step")
costs.legend()
save(figure, "bridge")

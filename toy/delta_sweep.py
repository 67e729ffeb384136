"""E_block and E_pix after 40 steps, against δ."""

import numpy as np
from common import noise, panels, pipeline, save

from diffusers_vdelta.toy import compare

deltas = np.geomspace(1e-4, 0.03, 9)
runs = [compare(pipeline(), noise(), delta=delta) for delta in deltas]

figure, axes = panels(1, 2)
for axis, metric in zip(axes, ("E_block", "E_pix"), strict=True):
    axis.semilogx(deltas, [run["proj"].curves[metric][-1] for run in runs], "o-", label="projected")
    axis.axhline(runs[0]["base"].curves[metric][-1], color="grey", label="plain")
    axis.set(title=metric, xlabel="δ")
axes[0].loglog(deltas, 16 * deltas, ":", label="mδ")
axes[0].legend()
save(figure, "delta_sweep")

"""FedAvg in NVIDIA FLARE's simulator, with its defaults and a process a site: flare_job.py FOLDER SITES

It runs in FLARE's own environment. FOLDER holds each site's lesson, and gets FLARE's workspace. FLARE's
source has no telemetry, but some of its listeners default to all interfaces: start it with `rigs.offline`.
"""

import sys
from pathlib import Path

import numpy as np
from nvflare.app_common.np.recipes.fedavg import NumpyFedAvgRecipe
from nvflare.recipe import SimEnv

if __name__ == "__main__":
    folder, sites = Path(sys.argv[1]), int(sys.argv[2])
    recipe = NumpyFedAvgRecipe(
        min_clients=sites,
        num_rounds=10_000,
        model=np.load(folder / "site-1.npz")["weights"].tolist(),
        train_script=str(Path(__file__).with_name("flare_site.py")),
        train_args=str(folder),
    )
    recipe.execute(SimEnv(num_clients=sites, num_threads=sites, workspace_root=str(folder / "workspace")))

from dask_jobqueue import SLURMCluster
from distributed import Client

from cedagp_jax import minimize
from cedagp_jax.problems import KINETICS

fit = KINETICS["gas_oil"]
# A job for each evaluation under way. Add your site's `queue` and `account`.
with SLURMCluster(cores=1, memory="2GB", walltime="04:00:00") as cluster, Client(cluster) as client:
    cluster.adapt(minimum_jobs=1, maximum_jobs=8)
    result = minimize(
        fit.fun,
        fit.bounds,
        max_evals=200,
        workers=client,
        asynchronous=True,
        batch_size=8,
        checkpoint="gas_oil.jsonl",
    )
print(result.x, result.fun)

"""Run a study's jobs on a dask.distributed cluster.

call            a job that is one function's call, such as a dataset's shard
client          on the user's machine: gives each job to a worker, and handles failures
payload         on the user's machine: packs jobs, plugins and input files, and submits them
worker_process  in a Dask worker: passes each job to a child process
job_process     that child process: unpacks the job and runs it
code_check      in both places: tells whether the worker has the client's code
"""

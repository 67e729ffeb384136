"""One run, the wrapper and `constrain`: where schedulers, pipelines and targets meet."""

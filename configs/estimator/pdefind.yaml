_target_: koopdict.PDEFind
sparse: true
search: null # null: with varpro only
criterion: significance # or pdefind
derivative: auto # or differences, weak
refine: null # null: fit an ODE to the measurements where that helps
validation_fraction: 0.0
max_steps: ${trainer.max_steps}
batch_size: ${oc.select:solver.batch_size,null}
seed: ${seed}

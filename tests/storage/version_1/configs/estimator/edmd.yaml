_target_: koopdict.EDMD
lag: ${oc.select:data.lag,1}
stride: ${oc.select:data.stride,1}
reversible: false
n_states: null # null: as the spectral gap says
validation_fraction: 0.2
max_steps: ${trainer.max_steps}
batch_size: ${oc.select:solver.batch_size,null}
seed: ${seed}

_target_: koopdict.Gaussians
n: 25
centres: null # null: spread over the data
bandwidth: null # null: the spacing of the centres
per_axis: null # null: with more than two variables
periodic: null # null: as the data says
trainable: true

_target_: koopdict.Gaussians
n: 25
centres: null # null: spread over the data
bandwidth: null # null: the spacing of the centres
per_axis: true # a bandwidth for each axis
periodic: null # null: as the data says
trainable: true

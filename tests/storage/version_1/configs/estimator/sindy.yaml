defaults: [pdefind, _self_]
_target_: koopdict.SINDy
inputs: ${oc.select:data.inputs,null}

defaults: [pdefind, _self_]
_target_: koopdict.SINDy
inputs: ${oc.select:data.inputs,null}
order: 1 # 2: equations for second derivatives; or by state, as {y: 2}
hidden: null # names for states that were not measured

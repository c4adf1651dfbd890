defaults: [pdefind, _self_]
_target_: koopdict.SINDy
hidden: null # names for states that were not measured

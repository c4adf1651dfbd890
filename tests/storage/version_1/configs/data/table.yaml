_target_: koopdict.data.tables.read_table
path: null # a file, glob, folder or list; each file is a trajectory
join: false # true: the files are consecutive parts of one trajectory
key: null # the array or sheet to read
time: null
dt: null
columns: null # null: all but the time and the targets
targets: null # columns that hold measured left-hand sides
inputs: null # columns that drive the system and get no equation
periodic: false # true: the columns are angles in radians
lag: 1 # in samples
stride: 1
decimal: null # point or comma, where a file leaves it open
encoding: null
header: null # the row of the column names; 0: none
dayfirst: null

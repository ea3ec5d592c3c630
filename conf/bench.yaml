only: null   # filter, arm, guard, cloud, loop or learner, or a list of them; null runs all
calls: 5000  # timed calls for each contender in the filter, arm, guard and cloud sections
seed: 0
loop_seconds: 10  # how long each loop runs against the emulator
frames: 10000     # over which the cloud section watches the memory
samples: 50000    # for the learner section

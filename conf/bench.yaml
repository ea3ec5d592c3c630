only: null   # filter, arm, guard, loop or learner, or a list of them; null runs all
calls: 5000  # timed calls for each contender in the filter, arm and guard sections
seed: 0
loop_seconds: 10  # how long each loop runs against the emulator
samples: 50000    # for the learner section

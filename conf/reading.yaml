command: null         # position: the robot takes target positions; velocity; null: as the names say
# Which columns to read, where their names do not say: numbers from 0 (3, 1:7, [1,4]), names, or 'vel_*'.
columns:
  time: null          # or two: [seconds,nanoseconds] or [the command's,the velocity's]
  command: null
  velocity: null
  position: null
  trial: null
units:                # where the names do not say
  time: null          # s, ms, us or ns
  velocity: null      # rad/s, deg/s, rpm, m/s or mm/s
  position: null      # rad, deg, m or mm; or the radians in one unit, for all joints or for each
  command: null       # if it differs from the measurement's
topics:               # in a ROS bag
  command: null
  velocity: null
  position: null
sheet: null           # of a workbook; null: each that holds a log
join: false           # lay the files side by side and number their columns on
joints: null          # only these joints, by number or name: [3,5]
start: null           # leave out what comes before, in seconds from the first row
end: null             # leave out what comes after
rate_hz: null         # the rate of evenly sampled rows, in place of a time column or of a data set's nominal rate
command_offset: null  # seconds to add to the command's clock
max_gap: null         # a longer pause, in seconds, starts a new stretch; null: from the rate
glitches: drop        # or keep: single samples that no motion explains; they are named either way
origin: null          # own: the command is what you sent; controller: it is the robot's ramp of that

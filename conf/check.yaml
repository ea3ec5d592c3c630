defaults:
  - robot: ur
  - scenario: null
  - _self_

seconds: 2.0  # for which the link is watched

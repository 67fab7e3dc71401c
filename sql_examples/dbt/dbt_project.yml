name: duckcube_example
profile: duckcube_example

flags:
  send_anonymous_usage_stats: false

models:
  duckcube_example:
    # A view over cube_fit would fit again at each read, and one over approx_count needs duckcube to be read.
    +materialized: table

vars:
  months: 2  # of generated orders; raise it to see new data arrive

-- A dashboard's ordinary SQL, answered from the model. render() gives the model's plain name.
FROM approx_query($${{ weekly_revenue() }}$$, '{{ ref("orders_cube").render() }}', bounds := true)
